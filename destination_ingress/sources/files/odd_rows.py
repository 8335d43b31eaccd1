"""Rows that fit below the header and still are no records, such as units or totals."""

import re
from collections.abc import Iterator, Sequence

from destination_ingress.sources.files.base import FileOptions, Findings, bad_line
from destination_ingress.sources.files.cells import TEXT, Columns, as_typed, escaped

_TOTAL = re.compile(r"(?i)(grand )?(totals?|totale|totaal|sum|summe|gesamt):?")
_AMOUNT = re.compile(r"[-0-9.,]*")
_SUM = re.compile(r"(?:[A-Z]{3})?[-+()$€£¥%'’\s0-9.,]*(?:[A-Z]{3})?")
_RULE = re.compile(r"(:?--+:?)?")
_CUT_AMOUNT = re.compile(r"-|-?[0-9]+[.,]")
_DECIMALS = re.compile(r"-?[0-9]+(?:[.,]([0-9]+))?")
_DIGITS_ALIKE = str.maketrans("012345678", "9" * 9)
_AMOUNTS_THAT_SET_A_FORM = 20  # Fewer may have the same number of decimals by chance.
_SHORTEST_FORM = len("23:59:59")


def refuse_a_row_of_units(block: Columns) -> None:
    """It has words only above columns of numbers, and nothing above the others."""
    columns = (text.replace(TEXT, b"").decode().split("\n") for text in block.texts)
    named = [cells for cells in columns if cells[0]]
    if 0 < len(named) < len(block.texts) and all(
        not any(map(str.isdigit, head)) and any(rest) and all(map(_AMOUNT.fullmatch, rest))
        for head, *rest in named
    ):
        raise bad_line(
            block.lines[0],
            "looks like a row of units below the header. Delete it, or give --header-line to have "
            "it loaded as a row",
        )


def without_headers(
    blocks: Iterator[Columns], header: list[str], findings: Findings
) -> Iterator[Columns]:
    """Leaves out dashes below the header, and the header again where files were joined."""
    names = {name.lower() for name in header if name}
    signs = {mark + escaped(name).lower() for name in header if name for mark in (b"", TEXT)}
    repeats: list[int] = []
    for number, block in enumerate(blocks):
        odd = []
        firsts = [as_typed(text.partition(b"\n")[0]) for text in block.texts if number == 0]
        if firsts and all(map(_RULE.fullmatch, firsts)) and firsts.count("") <= header.count(""):
            findings.notes.append(f"Line {block.lines[0]} only underlines the header.")
            odd.append(block.lines[0])
        # Looking at two columns spares looking at every row, and a column of ids has no name in it.
        has_ids = header[0] and block.texts[0].replace(b"\n", b"0").isdigit()
        if (
            len(names) > 1
            and not has_ids
            and not signs.isdisjoint(b"\n".join(block.texts[:2]).lower().split(b"\n"))
        ):
            again = [line for line, row in block.rows() if _is_header(line, row, header, names)]
            repeats, odd = repeats + again, odd + again
        if odd:
            left_out = set(odd)
            block = Columns.of(row for row in block.rows() if row[0] not in left_out)
        if block.lines:
            yield block
    if repeats:
        findings.warnings.append(
            f"Line {repeats[0]} repeats the header, as where files were joined, and is left out"
            f"{f' with {len(repeats) - 1:,} more like it' * (len(repeats) > 1)}. To load such "
            "lines as rows, name the columns with --columns and give the first row's --header-line."
        )


def _is_header(line: int, row: Sequence[bytes], header: list[str], names: set[str]) -> bool:
    # A joined file can bring its BOM along, which also keeps a quote from opening the cell.
    cells = [as_typed(cell).strip('\ufeff" ').lower() for cell in row]
    if cells == [name.strip('"').lower() for name in header]:
        return True
    if (shared := len(names.intersection(cells))) > 1 and 2 * shared > len(set(cells) - {""}):
        raise bad_line(
            line,
            "looks like the header of a joined file, with other columns or in another order. Give "
            "the files one by one, as in `load a.csv b.csv --table NAME`. If it is a row, name the "
            "columns with --columns and give the first row's --header-line",
        )
    return False


def minding_totals(
    blocks: Iterator[Columns], options: FileOptions, findings: Findings
) -> Iterator[Columns]:
    """A spreadsheet's last row often sums the others, and would pass for one more record."""
    if not (last := next(blocks, None)):
        return
    lines = list(last.lines[-3:])
    for block in blocks:
        yield last
        last, lines = block, [*lines, *block.lines[-3:]][-3:]
    kind = _kind_of_last_row([as_typed(text.rpartition(b"\n")[2]) for text in last.texts], lines)
    if not kind or options.totals == "keep":
        yield last
    elif options.totals == "drop":
        findings.notes.append(f"Line {lines[-1]} is {kind}, and is left out.")
        if len(last.lines) > 1:
            yield Columns.of(last.rows()[:-1])
    else:
        raise bad_line(lines[-1], f"looks like {kind}. Give --totals drop or --totals keep")


def _kind_of_last_row(cells: list[str], last_lines: list[int]) -> str | None:
    """None if it looks like a record."""
    label, *others = list(filter(None, cells)) or [""]
    if _TOTAL.fullmatch(label) and others and all(map(_SUM.fullmatch, others)):
        return "a row of totals"
    if len(last_lines) > 2 and len(cells) > 2 and " " in cells[0] and not others:
        before, above, line = last_lines
        if before + 1 == above < line - 1:  # Only this row is set apart.
            return "a note below the table"
    return None


def looks_cut(cell: str, above: list[str]) -> bool:
    """Whether it is only the start of the form that all the cells above it have."""
    if not (cell and above):
        return False
    if {each.lower() for each in above} <= {"true", "false"}:
        return "tru".startswith(cell.lower()) or "fals".startswith(cell.lower())
    amounts = list(filter(None, map(_DECIMALS.fullmatch, above)))
    if len(amounts) == len(above):
        if amount := _DECIMALS.fullmatch(cell):
            decimals = {len(each[1] or "") for each in amounts}
            has_a_form = len(decimals) == 1 and len(above) >= _AMOUNTS_THAT_SET_A_FORM
            return has_a_form and len(amount[1] or "") < decimals.pop()
        return bool(_CUT_AMOUNT.fullmatch(cell))
    form, *other_forms = {each.translate(_DIGITS_ALIKE) for each in above}
    is_like_a_date = not other_forms and len(form) >= _SHORTEST_FORM and form[0] == "9"
    return is_like_a_date and form[:-1].startswith(cell.translate(_DIGITS_ALIKE))

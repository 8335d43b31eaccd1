"""Rows that have the right number of cells and still are no records, such as units or totals."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import compress

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import FileOptions, Findings, bad_line, unpacked
from destination_ingress.sources.files.csv_cells import Cells

_TOTAL = re.compile(r"(?i)(grand )?(totals?|totale|totaal|sum|summe|gesamt):?")
_AMOUNT = re.compile(r"[-0-9.,]*")
_SUM = re.compile(r"(?:[A-Z]{3})?[-+()$€£¥%'’\s0-9.,]*(?:[A-Z]{3})?")
_RULE = re.compile(r":?--+:?")
_CUT_AMOUNT = re.compile(r"-|-?[0-9]+[.,]")
_DECIMALS = re.compile(r"-?[0-9]+(?:[.,]([0-9]+))?")
_DIGITS_ALIKE = str.maketrans("012345678", "9" * 9)
_CELLS_COMPARED = 200
_AMOUNTS_THAT_SET_A_FORM = 20  # Fewer may have the same number of decimals by chance.
_SHORTEST_FORM = len("23:59:59")


def refuse_a_row_of_units(block: Cells) -> None:
    """It has words only above columns of numbers, and nothing above the others."""
    named = [cells for cells in block.unpacked() if cells[0]]
    if 0 < len(named) < len(block.columns) and all(
        not any(map(str.isdigit, head)) and any(rest) and all(map(_AMOUNT.fullmatch, rest))
        for head, *rest in named
    ):
        raise bad_line(
            block.lines[0],
            "looks like a row of units below the header. Delete it, or give --header-line to have "
            "it loaded as a row",
        )


def without_headers(
    blocks: Iterator[Cells], header: Sequence[str], findings: Findings
) -> Iterator[Cells]:
    """Leaves out dashes below the header, and the header again where files were joined."""
    repeats, first_repeat = 0, 0
    for number, block in enumerate(blocks):
        if number == 0 and _starts_with_dashes(block, header):
            findings.notes.append(f"Line {block.lines[0]} only underlines the header.")
            block = Cells.of(block.lines[1:], (cells[1:] for cells in block.unpacked()))
        if lines := _lines_that_repeat(header, block):
            repeats, first_repeat = repeats + len(lines), first_repeat or min(lines)
            kept = [line not in lines for line in block.lines]
            columns = (list(compress(cells, kept)) for cells in block.unpacked())
            block = Cells.of(list(compress(block.lines, kept)), columns)
        if block.lines:
            yield block
    if repeats:
        findings.warnings.append(
            f"Line {first_repeat} repeats the header, as where files were joined, and is left out"
            f"{f' with {repeats - 1:,} more like it' * (repeats > 1)}. To load such lines as "
            "rows, name the columns with --columns and give the first row's --header-line."
        )


def _starts_with_dashes(block: Cells, header: Sequence[str]) -> bool:
    firsts = zip(header, (cells[0] for cells in block.unpacked()), strict=True)
    return all(_RULE.fullmatch(cell) for name, cell in firsts if name or cell)


def _lines_that_repeat(header: Sequence[str], block: Cells) -> set[int]:
    others = zip(header[1:], block.columns[1:], strict=True)
    if sum(map(bool, header)) < 2 or not all(name in column for name, column in others):
        return set()
    # A joined file can bring its BOM along, which also keeps a quote from opening the cell.
    firsts = {header[0], f"\ufeff{header[0]}", f'\ufeff"{header[0]}"'}
    rows = zip(block.lines, *block.unpacked(), strict=True)
    return {line for line, first, *rest in rows if first in firsts and rest == header[1:]}


def minding_totals(
    blocks: Iterator[Cells], options: FileOptions, findings: Findings
) -> Iterator[Cells]:
    """A spreadsheet's last row often sums the others, and would pass for one more record."""
    last = next(blocks, None)
    if last is None:
        return
    for block in blocks:
        yield last
        last = block
    kind = _kind_of_last_row(last)
    if not kind or options.totals == "keep":
        yield last
    elif options.totals == "drop":
        findings.notes.append(f"Line {last.lines[-1]} is {kind}, and is left out.")
        if len(last.lines) > 1:
            yield Cells.of(last.lines[:-1], (cells[:-1] for cells in last.unpacked()))
    else:
        raise bad_line(last.lines[-1], f"looks like {kind}. Give --totals drop or --totals keep")


def _kind_of_last_row(block: Cells) -> str | None:
    """None if it looks like a record."""
    columns = block.unpacked()
    label, *others = [cells[-1] for cells in columns if cells[-1]] or [""]
    if _TOTAL.fullmatch(label) and others and all(map(_SUM.fullmatch, others)):
        return "a row of totals"
    if len(block.lines) > 2 and len(columns) > 2 and " " in columns[0][-1] and not others:
        before, above, line = block.lines[-3:]
        height = 1 + sum(cells[-2].count("\n") for cells in columns)
        if above + height < line and before + 1 == above:  # Only this row is set apart.
            return "a note below the table"
    return None


class LastCells:
    """The end of the last column, where a cut leaves the number of cells as it should be."""

    def __init__(self) -> None:
        self.line = 0
        self._cells: deque[str] = deque(maxlen=_CELLS_COMPARED)

    def observe(self, block: Cells) -> None:
        self.line = block.lines[-1]
        self._cells.extend(unpacked(block.columns[-1])[-_CELLS_COMPARED:])

    def refuse_a_cut(self, column: str) -> None:
        """For a last line with no line end. Alone, that is no proof: many files are saved so."""
        *above, cell = self._cells
        if cell and any(above) and _is_a_beginning(cell, list(filter(None, above))):
            raise bad_line(
                self.line,
                f"has no line end, and looks cut off in column {quoted(column)}. Fetch the file "
                "again. If the line is whole, end it with a line break or give the column's --type",
            )


def _is_a_beginning(cell: str, above: list[str]) -> bool:
    """Whether it is only the start of the form that all the cells above it have."""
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

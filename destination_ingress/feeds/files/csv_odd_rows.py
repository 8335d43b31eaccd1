"""Rows that have the right number of cells and still are no records: units, totals, a cut line."""

import re
from collections import deque
from collections.abc import Iterator

from connector_kit.errors import quoted
from destination_ingress.feeds.files.base import FileOptions, Findings, bad_line, unpacked
from destination_ingress.feeds.files.csv_cells import Cells

_TOTAL = re.compile(r"(?i)(grand )?(totals?|totale|totaal|sum|summe|gesamt):?")
_AMOUNT = re.compile(r"[-0-9.,]*")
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
    first, *others = (cells[-1] for cells in last.unpacked())
    is_totals = _TOTAL.fullmatch(first) and any(others) and all(map(_AMOUNT.fullmatch, others))
    if not is_totals or options.totals == "keep":
        yield last
    elif options.totals == "drop":
        findings.notes.append(f"Line {last.lines[-1]} holds totals, and is left out.")
        if len(last.lines) > 1:
            yield Cells.of(last.lines[:-1], (cells[:-1] for cells in last.unpacked()))
    else:
        raise bad_line(
            last.lines[-1], "looks like a row of totals. Give --totals drop or --totals keep"
        )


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

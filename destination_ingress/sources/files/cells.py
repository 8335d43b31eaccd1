"""The cells of a CSV file or a sheet, many to a string.

A call for each cell would cost more than the rest of the load. So a cell is kept as the inside of
a JSON string, which holds no control character and leaves those free to mark where it ends.
"""

import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

NEXT_CELL = "\x10"
TEXT = "\x11"  # Starts a cell that is text however it reads, such as "" in quotes.


class RowText(NamedTuple):
    lines: Sequence[int]  # Where each row starts.
    text: str  # A row on each line.
    is_unended: bool = False  # The file ends here, with no line end.


class Columns(NamedTuple):
    lines: Sequence[int]
    texts: list[str]  # For each column, a cell on each line.

    @classmethod
    def of(cls, rows: Iterable[tuple[int, Sequence[str]]]) -> "Columns":
        lines, cells = tuple(zip(*rows, strict=True)) or ((), ())
        return cls(lines, list(map("\n".join, zip(*cells, strict=True))))

    def rows(self) -> list[tuple[int, Sequence[str]]]:
        cells = zip(*(text.split("\n") for text in self.texts), strict=True)
        return list(zip(self.lines, cells, strict=True))


def escaped(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)[1:-1]


def as_typed(cell: str) -> str:
    cell = cell.removeprefix(TEXT)
    return json.loads(f'"{cell}"') if "\\" in cell else cell

"""The cells of a CSV file or a sheet, many to a string of UTF-8.

A call for each cell would cost more than the rest of the load. So a cell is kept as the inside of
a JSON string, which holds no control character and leaves those free to mark where it ends.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec

NEXT_CELL = b"\x10"
TEXT = b"\x11"  # Starts a cell that is text however it reads, such as "" in quotes.
ERROR = "#N/A"  # Any error cell of a sheet. It keeps its row from passing for an empty one.


class RowText(NamedTuple):
    lines: Sequence[int]  # Where each row starts.
    text: bytes  # A row on each line.
    is_unended: bool = False  # The file ends here, with no line end.

    def rows(self) -> Iterable[tuple[int, bytes]]:
        return zip(self.lines, self.text.split(b"\n"), strict=True)


class Columns(NamedTuple):
    lines: Sequence[int]
    texts: list[bytes]  # For each column, a cell on each line.

    @classmethod
    def of(cls, rows: Iterable[tuple[int, Sequence[bytes]]]) -> "Columns":
        lines, cells = tuple(zip(*rows, strict=True)) or ((), ())
        return cls(lines, list(map(b"\n".join, zip(*cells, strict=True))))

    def rows(self) -> list[tuple[int, Sequence[bytes]]]:
        cells = zip(*(text.split(b"\n") for text in self.texts), strict=True)
        return list(zip(self.lines, cells, strict=True))


def escaped(text: str) -> bytes:
    return msgspec.json.encode(text)[1:-1]


def as_typed(cell: bytes) -> str:
    return msgspec.json.decode(b'"%b"' % cell.removeprefix(TEXT), type=str)

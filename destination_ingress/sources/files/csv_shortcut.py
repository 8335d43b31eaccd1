"""Turning regular CSV text into columns with NumPy, which spares making a string of each cell.

It takes only text in which each line is one whole row with no stray space. The `csv` module reads
everything else, and a test holds the two to the same result.
"""

import numpy as np
from numpy.typing import NDArray

_LINE_END, _QUOTE = b'\n"'
_LONGEST_TEXT = 2**20  # The arrays take some twenty times its size.
_DROPPED = b"\xff"  # No UTF-8 text has this byte.

Bytes = NDArray[np.uint8]
Offsets = NDArray[np.intp]


def regular_columns(text: str, delimiter: str, width: int) -> list[str] | None:
    """Each column as a text with a cell on each line, or None if the text is not regular."""
    if len(text) > _LONGEST_TEXT or not (text.endswith("\n") and delimiter.isascii()):
        return None
    data = np.frombuffer(bytearray(text, "utf-8"), np.uint8)
    is_line_end = data == _LINE_END
    ends = np.flatnonzero(is_line_end | (data == ord(delimiter)))
    quotes = np.flatnonzero(data == _QUOTE)
    if len(quotes):
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    rows = np.count_nonzero(is_line_end)
    if len(ends) != rows * width or not is_line_end[ends[width - 1 :: width]].all():
        return None
    starts = np.concatenate(([0], ends[:-1] + 1))
    data[ends] = _LINE_END
    # A row ends at its CR, if it has one. Any CR that is left is then irregular.
    ends -= (data[ends - 1] == ord("\r")) & is_line_end[ends]
    data[ends] = _LINE_END
    edges = np.concatenate((data[starts], data[ends - 1]))
    if ((edges == ord(" ")) | (edges == ord("\t"))).any() or (data == ord("\r")).any():
        return None
    if not _unquote(data, quotes):
        return None
    columns = _by_column(data, starts, ends + 1 - starts, width)
    return [column.replace(_DROPPED, b"")[:-1].decode() for column in columns]


def _unquote(data: Bytes, quotes: Offsets) -> bool:
    """Marks the quotes to drop. False if one neither bounds a cell nor is doubled inside one."""
    opening, closing = quotes[::2], quotes[1::2]
    before, after = data[opening - 1], data[closing + 1]  # Before the first byte is the last.
    neighbours = np.concatenate((before, after))
    data[closing] = data[opening[before != _QUOTE]] = ord(_DROPPED)
    return bool(((neighbours == _LINE_END) | (neighbours == _QUOTE)).all())


def _by_column(data: Bytes, starts: Offsets, lengths: Offsets, width: int) -> list[bytes]:
    starts, lengths = (each.reshape(-1, width).T.ravel() for each in (starts, lengths))
    new_ends = np.cumsum(lengths)
    sources = np.repeat(starts - new_ends + lengths, lengths)
    sources += np.arange(len(sources))
    moved = data.take(sources).tobytes()
    cuts = [0, *new_ends.reshape(width, -1)[:, -1].tolist()]
    return [moved[cuts[index] : cuts[index + 1]] for index in range(width)]

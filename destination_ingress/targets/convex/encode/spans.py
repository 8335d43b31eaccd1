"""Many pieces of one text, each known by its offsets, and handled all at once by NumPy."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[Any]  # Offsets in a text, or indexes in a list.
Mask = NDArray[np.bool_]

CELL = 64  # The widest piece that `cells` holds. A text needs as much padding at its end.
_FIRST_BYTES = np.tri(CELL + 1, CELL, k=-1, dtype=np.uint8) * np.uint8(0xFF)  # Row n keeps n.


class Spans(NamedTuple):
    text: bytes
    starts: Integers
    ends: Integers

    @property
    def lengths(self) -> Integers:
        return self.ends - self.starts

    def only(self, indexes: Integers) -> "Spans":
        return Spans(self.text, self.starts.take(indexes), self.ends.take(indexes))

    def texts(self) -> list[bytes]:
        if self.lengths.max(initial=0) < CELL:  # NumPy cuts off the zeros, which JSON cannot hold.
            cells = self.cells()
            return list(cells.view(f"S{cells.shape[1]}").ravel().tolist())
        text = self.text
        return [text[a:b] for a, b in zip(self.starts.data, self.ends.data, strict=True)]

    def cells(self, width: int = 0) -> NDArray[np.uint8]:
        """A row of bytes for each piece. It ends in zeros, unless the piece is too long for it."""
        lengths = self.lengths
        width = width or min(CELL, (int(lengths.max(initial=0)) // 8 + 1) * 8)
        windows = np.ndarray(len(self.text) - width, f"V{width}", self.text, strides=(1,))
        cells: NDArray[np.uint8] = windows[self.starts].view(np.uint8).reshape(-1, width)
        cells &= _FIRST_BYTES[:, :width].take(lengths, axis=0, mode="clip")
        return cells


def rows_with(mask: Mask) -> Integers:
    """The row of each True in a table. For narrow rows this is quicker than `any`."""
    rows: Integers = where(mask.ravel()) // mask.shape[1]
    return rows


def where(mask: Mask) -> Integers:
    return mask.nonzero()[0]

"""Many pieces of one text, each known by its offsets, and handled all at once by NumPy."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[Any]  # Offsets in a text, or indexes in a list.
Mask = NDArray[np.bool_]
T = TypeVar("T")

CELL = 64  # The widest piece that `cells` holds. A text needs as much padding at its end.
_FIRST_BYTES = np.tri(CELL + 1, CELL, k=-1, dtype=np.uint8) * np.uint8(0xFF)  # Row n keeps n.
_MIXERS = np.uint64(0x9E3779B97F4A7C15) ** np.arange(1, CELL // 8 + 2, dtype=np.uint64)
_SLOT_BITS = 16


class Coded(NamedTuple, Generic[T]):
    """A long list with few distinct values. Its item `n` is `values[codes[n]]`."""

    values: list[T]
    codes: Integers

    def each(self, function: Callable[[T], object], dtype: type = bool) -> NDArray[Any]:
        """Its result for every item, from one call for each value."""
        return np.array(list(map(function, self.values)), dtype).take(self.codes)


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

    def paired_with(self, others: Coded[T]) -> Coded[tuple[T, bytes]]:
        """Each of the others with its piece's text. Python sees only a sample of each such pair.

        Pairs are hashed into slots, and the last in a slot is its sample. One that differs from
        that, or is too long to tell, is its own sample.
        """
        cells, kinds = self.cells(), others.codes
        words, indexes = cells.view(np.uint64), np.arange(len(cells))
        hashes = words @ _MIXERS[: words.shape[1]] + kinds.view(np.uint64) * _MIXERS[-1]
        slots = (hashes >> 64 - _SLOT_BITS).view(np.intp)
        table = np.empty(2**_SLOT_BITS, np.intp)
        table[slots] = indexes
        sample = table.take(slots)
        differs = (kinds.take(sample) != kinds) | (cells[:, -1] > 0)
        differs[rows_with(words.take(sample, axis=0) != words)] = True
        sample[differs] = indexes[differs]
        samples = where(sample == indexes)
        pairs = zip(kinds[samples].tolist(), self.only(samples).texts(), strict=True)
        distinct: dict[tuple[int, bytes], int] = {}
        codes = np.empty(len(cells), np.intp)
        codes[samples] = [distinct.setdefault(pair, len(distinct)) for pair in pairs]
        return Coded([(others.values[kind], text) for kind, text in distinct], codes.take(sample))


def rows_with(mask: Mask) -> Integers:
    """The row of each True in a table. For narrow rows this is quicker than `any`."""
    rows: Integers = where(mask.ravel()) // mask.shape[1]
    return rows


def where(mask: Mask) -> Integers:
    return mask.nonzero()[0]

"""Picks out the records that may need the full treatment, without parsing any.

A whole block of records is scanned at once, as an array of bytes. A false alarm only costs time.
A miss would store a wrong value, so a property test compares the two paths.
"""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from destination_ingress.plan import values
from destination_ingress.plan.fields import STRIPPED
from destination_ingress.plan.naming import MAX_FIELD_NAME
from destination_ingress.records import Json
from destination_ingress.records.json_text import MAX_EXACT_INTEGER, mask_escapes

NEVER_PASSES = b"null"  # Stands in for a record that is known to need the full treatment.

Offsets = NDArray[np.intp]
_CASE_BIT = 0x20  # Setting it turns "E" into "e", and square brackets into braces.
_NUMBER = re.compile(rb"-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_LONGEST_ORDINARY_NUMBER = 32
_PADDING = b" " * 16  # So that looking a few bytes ahead never runs off the end.
_STRIPPED_TAIL = STRIPPED.partition("_")[2].encode()  # What follows its first underscore.


def suspects(documents: list[Json]) -> set[int]:
    """The indexes of the documents, each strict JSON, that may not go as they are."""
    lengths = np.fromiter(map(len, documents), np.intp, len(documents))
    if (too_long := lengths > values.ALWAYS_FITS_BYTES).any():
        return suspects(
            [NEVER_PASSES if long else d for d, long in zip(documents, too_long, strict=True)]
        )
    scan = _Scan(mask_escapes(b"\n".join([*documents, _PADDING])), lengths)
    found = [*scan.odd_names(), *scan.inexact_numbers(), *scan.odd_documents()]
    return set((scan.bounds.searchsorted(np.concatenate(found), "right") - 1).tolist())


class _Scan:
    """Each check yields offsets in the text, at which something is suspect."""

    def __init__(self, text: bytes, lengths: Offsets) -> None:
        self._text = text
        self._lengths = lengths
        self._bytes = np.frombuffer(text, np.uint8)
        self._folded = self._bytes | _CASE_BIT
        self._quotes = _where(self._bytes == ord('"'))
        self.bounds = np.concatenate([[0], (lengths + 1).cumsum()])  # Each start, and the end.

    def odd_names(self) -> Iterator[Offsets]:
        """Starts from the bytes that a name must not have, which are far fewer than the names."""
        data = self._bytes
        is_odd = (data > ord("~")) | (data == ord("\\")) if b"\\" in self._text else data > ord("~")
        yield self._in_names(_where(is_odd[1:] > is_odd[:-1]) + 1)  # One for each stretch.

        is_mark = (
            (data == ord("_")) | (data == ord("$")) if b"$" in self._text else data == ord("_")
        )
        marks = _where(is_mark)
        yield self._in_names(marks[data.take(marks - 1) == ord('"')])

        for step, byte in enumerate(_STRIPPED_TAIL, 1):
            if marks.size:
                marks = marks[data[step:].take(marks) == byte]
        yield self._in_names(marks)

        if (self._lengths > MAX_FIELD_NAME).any():
            opens, closes = self._quotes[::2], self._quotes[1::2]
            yield self._in_names(closes[closes - opens > MAX_FIELD_NAME + 1])

    def inexact_numbers(self) -> Iterator[Offsets]:
        """A float64 keeps any number of up to 15 characters, unless its exponent is huge."""
        data = self._bytes
        numeric = data - ord("-") <= ord("9") - ord("-")  # Smaller bytes wrap around.
        long = numeric
        for width in (1, 2, 4, 8):
            long = long[:-width] & long[width:]
        if long.any():
            starts = self._outside_strings(_where(long[1:] > long[:-1]) + 1)
            yield np.array([at for at in starts.tolist() if not self._is_exact(at)], np.intp)

        exponents = self._outside_strings(_where(numeric[:-1] & (self._folded[1:] == ord("e"))) + 2)
        is_signed = data.take(exponents) < ord("0")
        yield exponents[numeric.take(exponents + is_signed + 2)]

    def odd_documents(self) -> Iterator[Offsets]:
        starts = self.bounds[:-1]
        yield starts[self._bytes.take(starts) != ord("{")]

        # Too many fields or elements take as many commas, and at least twice as many bytes.
        if (self._lengths > 2 * values.MAX_TOP_FIELDS).any():
            commas = self._outside_strings(_where(self._bytes == ord(",")))
            yield starts[self._per_document(commas) >= values.MAX_TOP_FIELDS]

        is_opening = self._folded == ord("{")
        if (self._per_document(_where(is_opening)) > values.MAX_DEPTH).any():
            brackets = self._outside_strings(_where(is_opening | (self._folded == ord("}"))))
            depths = np.cumsum(np.where(is_opening.take(brackets), 1, -1))
            yield brackets[depths > values.MAX_DEPTH]

    def _in_names(self, offsets: Offsets) -> Offsets:
        """Of offsets in strings, those whose string may be followed by a colon."""
        follower = self._bytes[1:].take(self._quotes.take(self._quotes.searchsorted(offsets)))
        in_names: Offsets = offsets[(follower == ord(":")) | (follower <= ord(" "))]
        return in_names

    def _outside_strings(self, offsets: Offsets) -> Offsets:
        outside: Offsets = offsets[np.searchsorted(self._quotes, offsets) % 2 == 0]
        return outside

    def _per_document(self, offsets: Offsets) -> Offsets:
        return np.diff(offsets.searchsorted(self.bounds))

    def _is_exact(self, offset: int) -> bool:
        number = _NUMBER.match(self._text, offset)
        if not number or len(text := number[0]) > _LONGEST_ORDINARY_NUMBER:
            return False
        if number.lastindex is None:
            return abs(int(text)) <= MAX_EXACT_INTEGER
        return type(values.float_if_exact(text.decode())) is float


def _where(mask: NDArray[np.bool_]) -> Offsets:
    return mask.nonzero()[0]

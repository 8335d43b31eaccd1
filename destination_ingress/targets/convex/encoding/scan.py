"""Finds the names, numbers and containers in a block of JSON objects, without parsing any.

The objects are joined into one text, and NumPy looks at all of its bytes at once. Everything is
known by its offset in that text. Nothing here knows a rule of Convex.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from destination_ingress.records import Json
from destination_ingress.records.json_text import mask_escapes
from destination_ingress.targets.convex.encoding.spans import (
    CELL,
    NO_SPANS,
    Integers,
    Mask,
    Spans,
    rows_with,
    where,
)

SEPARATOR = b"\0"  # After each document. JSON cannot hold it.
_EIGHT_TRUES = 0x0101010101010101
_CASE_BIT = 0x20
_LEVEL = 2**40  # Beyond any offset.


class Scan:
    def __init__(self, documents: list[Json], lengths: Integers) -> None:
        self.text = SEPARATOR.join([*documents, b"#" * CELL])
        self.bytes = np.frombuffer(self.text, np.uint8)
        ends = (lengths + 1).cumsum() - 1
        self.documents = Spans(ends - lengths, ends)
        is_quote, quotes = self._unescaped_quotes()
        self._outside_strings = ~_between_pairs(is_quote)
        strings = Spans(quotes[::2], quotes[1::2] + 1)
        self.names = strings.only(self.byte_from(strings.ends) == ord(":"))  # With quotes.
        # In lower case, with braces for square brackets, and with zeros for strings.
        self._folded = (self.bytes | _CASE_BIT) * self._outside_strings.view(np.uint8)
        self.brackets = where(self._folded >= ord("{"))  # Only braces are this high.
        self._is_opening = self._folded.take(self.brackets) == ord("{")
        self.depths = (2 * self._is_opening - 1).cumsum()  # Just after each bracket.

    def documents_of(self, offsets: Integers) -> Integers:
        return self.documents.ends.searchsorted(offsets)

    def byte_from(self, offsets: Integers) -> Integers:
        """The first that is no white space."""
        found = self.bytes.take(offsets)
        return found if found.min(initial=255) > ord(" ") else self.bytes[self.skip_space(offsets)]

    def skip_space(self, offsets: Integers, step: int = 1) -> Integers:
        """The first byte from each offset on that is no white space. A step of -1 goes back."""
        if (is_space := self.bytes.take(offsets) <= ord(" ")).any():
            offsets = offsets + is_space * step
            if (is_space := self.bytes.take(offsets) <= ord(" ")).any():  # Rare, and slower.
                solid = where(self.bytes > ord(" "))
                offsets = solid[solid.searchsorted(offsets) - (step < 0) * is_space]
        return offsets

    def _unescaped_quotes(self) -> tuple[Mask, Integers]:
        quotes = where(is_quote := self.bytes == ord('"'))
        if b"\\" in self.text and (is_escaped := self.bytes.take(quotes - 1) == ord("\\")).any():
            if (self.bytes.take(quotes[is_escaped] - 2) == ord("\\")).any():  # Rare, and slower.
                is_escaped = np.frombuffer(mask_escapes(self.text), np.uint8)[quotes] != ord('"')
            is_quote[quotes[is_escaped]], quotes = False, quotes[~is_escaped]
        return is_quote, quotes

    # Names

    def names_like(self, prefixes: Iterable[bytes]) -> Spans:
        """At least those with one of these prefixes, with an escape, or beyond plain ASCII."""
        eights = np.ndarray(len(self.text) - 8, "<u8", self.text, offset=1, strides=(1,))
        heads = eights[self.names.starts]
        found = np.zeros(len(heads), bool)
        for prefix in {prefix[:8] for prefix in prefixes}:
            found |= heads & np.uint64(256 ** len(prefix) - 1) == int.from_bytes(prefix, "little")
        if not self.text.isascii() or b"\\" in self.text or b"\x7f" in self.text:
            cells = self.names.cells(self.text)
            found[rows_with((cells > ord("~")) | (cells == ord("\\")))] = True
            found |= cells[:, -1] > 0  # It is too long for its cell.
        return self.names.only(found)

    def value_bytes(self, names: Spans) -> Integers:
        """The first byte of each name's value."""
        return self.byte_from(self.skip_space(names.ends) + 1)

    def top_members(self, starts: Integers) -> Spans:
        """What to cut, to remove the top-level members that start here. Each holds a scalar.

        A cut runs to the next name, and so takes the comma after it. At an object's end it takes
        the comma before it.
        """
        closing = self.documents.ends.take(self.documents_of(starts)) - 1
        following = np.append(self.names.starts, len(self.text))
        ends = np.minimum(following.take(following.searchsorted(starts, "right")), closing)
        gaps = where(starts[1:] != ends[:-1])  # Neighbours go in one cut.
        starts, ends = np.append(starts[:1], starts[gaps + 1]), np.append(ends[gaps], ends[-1:])
        before = self.skip_space(starts - 1, -1)
        takes_comma = (self.bytes.take(ends) == ord("}")) & (self.bytes.take(before) == ord(","))
        return Spans(np.where(takes_comma, before, starts), ends)

    # Numbers

    def long_numbers(self) -> Spans:
        """Those with 16 characters or more before any exponent, which must not be long."""
        starts_16 = _are_within(self.bytes, "-", "9")
        starts_16 &= self._outside_strings
        if not (starts_16[: len(self.text) // 8 * 8].view("u8") == _EIGHT_TRUES).any():
            return NO_SPANS  # The usual case, and quicker.
        for width in (1, 2, 4, 8):  # Leaves True where 16 such characters begin.
            starts_16 = starts_16[:-width] & starts_16[width:]
        edges = where(starts_16[1:] != starts_16[:-1]) + 1
        ends = edges[1::2] + 15
        with_exponent = where(self._folded.take(ends) == ord("e"))
        ends[with_exponent] = self._after_two_digits(ends[with_exponent])
        return Spans(edges[::2], ends)

    def long_exponents(self) -> Integers:
        """Those of three digits or more."""
        letters = where(self._folded == ord("e"))
        exponents = letters[self._is_digit(letters - 1)]
        return exponents[self._is_digit(self._after_two_digits(exponents))]

    def constants(self) -> Spans:
        """NaN and the infinities, which some sources write although JSON has none."""
        nans = where((self.bytes == ord("N")) & self._outside_strings)[::2]
        infinities = where((self.bytes == ord("I")) & self._outside_strings)
        signs = self.bytes.take(infinities - 1) == ord("-")
        return Spans(np.append(nans, infinities - signs), np.append(nans + 3, infinities + 8))

    def _after_two_digits(self, exponents: Integers) -> Integers:
        ends: Integers = exponents + 2 + ~self._is_digit(exponents + 1)  # After a sign and a digit.
        ends += self._is_digit(ends)
        return ends

    def _is_digit(self, offsets: Integers) -> Mask:
        return _are_within(self.bytes.take(offsets), "0", "9")

    # Objects and arrays

    @cached_property
    def containers(self) -> Integers:
        """Where each object and array opens, level by level. So the documents come first."""
        return self._containers_by_level & (_LEVEL - 1)

    def containers_of(self, offsets: Integers) -> Integers:
        """The innermost around each offset: the last one to open before it, on its own level."""
        depths = self.depths.take(self.brackets.searchsorted(offsets) - 1)
        after: Integers = self._containers_by_level.searchsorted(depths * _LEVEL + offsets)
        return after - 1

    def container_sizes(self) -> Integers:
        """How many members or elements each has. An empty one counts as one."""
        commas = where((self.bytes == ord(",")) & self._outside_strings)
        between_brackets, is_inside = np.diff(commas.searchsorted(self.brackets)), self.depths > 0
        owners = self.containers_of(self.brackets[is_inside] + 1)
        return np.bincount(owners, between_brackets[is_inside[:-1]]) + 1

    def names_of(self, values: Integers, containers: Integers) -> Spans:
        """The name of each value in its container. That of an array's element is empty."""
        starts, ends = self.names.only(self.names.starts.searchsorted(values) - 1)
        in_array = self.bytes.take(self.containers.take(containers)) == ord("[")
        return Spans(starts, np.where(in_array, starts, ends))

    @cached_property
    def _containers_by_level(self) -> Integers:
        """Each as its depth and its offset in one number, so that one search finds both."""
        return np.sort((self.depths * _LEVEL + self.brackets).compress(self._is_opening))


def _are_within(codes: Integers, first: str, last: str) -> Mask:
    are_within: Mask = codes - ord(first) <= ord(last) - ord(first)  # Smaller bytes wrap around.
    return are_within


def _between_pairs(marks: Mask) -> Mask:
    """True from the first mark until the second, from the third until the fourth, and so on.

    This is `np.logical_xor.accumulate`, done on 64 marks at a time.
    """
    bits = np.packbits(marks, bitorder="little")
    words = np.concatenate([bits, np.zeros(-len(bits) % 8, np.uint8)]).view("<u8")
    for shift in (1, 2, 4, 8, 16, 32):
        words ^= words << shift
    words[1:] ^= -np.bitwise_xor.accumulate(words[:-1] >> 63)  # Flips a word that starts inside.
    return np.unpackbits(words.view(np.uint8), count=len(marks), bitorder="little").view(bool)

"""A block of JSON documents as tokens, which NumPy finds without parsing. It knows no rule.

A token is a mark with the text before it, which is a name, a scalar or nothing. It is known by its
index. With ^ for the mark before and after each document, {"a":[1,2]} has these:

    index         0   1    2   3   4   5   6   7
    text                  "a"      1   2
    mark          ^   {    :   [   ,   ]   }   ^
    container_of      1    1   3   3   1
"""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from destination_ingress.records import Json
from destination_ingress.records.json_text import mask_escapes
from destination_ingress.targets.convex.encode.spans import (
    CELL,
    Integers,
    Mask,
    Spans,
    rows_with,
    where,
)

EDGE = 0xFF  # The mark between documents. UTF-8 cannot hold it.
_HOLE = 0xFE  # Nor can it hold this.
_CASE_BIT = 0x20  # With it, square brackets are braces.
KINDS = (int, str, bool, type(None), dict, list)  # The first stands for any number.
_ENDS_A_SCALAR = np.isin(np.arange(256), list(b'"0123456789elNy'))
_KIND_BY_LAST_BYTE = np.zeros(256, np.intp)
_KIND_BY_LAST_BYTE[list(b'"el{[')] = range(1, len(KINDS))


class Tokens:
    def __init__(self, documents: list[Json]) -> None:
        self._sent = bytes([EDGE]).join([b"", *documents, b"#" * CELL])
        self._text, self._ends, self._has_space = _find_marks(self._sent)
        self._codes = np.frombuffer(self._text, np.uint8)
        self._edits: list[tuple[Integers, Integers, NDArray[np.object_]]] = []  # From, to and what.
        self.marks, self.last_bytes = self._codes.take(self._ends), self._codes.take(self._ends - 1)
        self._sizes = np.diff(self._ends, prepend=0).clip(max=255).astype(np.uint8)
        self.documents = where(self.marks == EDGE)[:-1] + 1  # The first token of each.
        self.opens = self.marks | _CASE_BIT == ord("{")
        self.brackets = where(self.opens | (self.marks | _CASE_BIT == ord("}")))
        self.depths = (2 * self.opens.take(self.brackets) - 1).cumsum()  # After each bracket.

    def spans(self, tokens: Integers) -> Spans:
        starts = self._ends.take(tokens - 1) + 1
        if self._has_space:
            starts += self._codes.take(starts) <= ord(" ")
        return Spans(self._text, starts, self._ends.take(tokens))

    def value_spans(self, values: Integers) -> Spans:
        """Of an opening bracket, all up to the one that closes it."""
        text, starts, _ = self.spans(values)
        return Spans(text, starts, self._ends.take(self._last_tokens(values)))

    @cached_property
    def document_of(self) -> Integers:
        sizes = np.diff(self.documents[1:], prepend=0, append=len(self.marks))
        return np.arange(len(sizes)).repeat(sizes)

    @cached_property
    def container_of(self) -> Integers:
        """The bracket that is open after each token, which is the last to open on its level.

        Levels are sorted as bytes, which is quick. That spoils only a document with over 255.
        """
        by_level = self.depths.astype(np.uint8).argsort(kind="stable")
        brackets, containers = self.brackets.take(by_level), np.zeros(len(by_level) + 1, np.intp)
        last_opened = np.maximum.accumulate(self.opens.take(brackets) * np.arange(len(brackets)))
        containers[by_level + 1] = brackets.take(last_opened)
        return containers.repeat(np.diff(self.brackets, prepend=0, append=len(self.marks)))

    @cached_property
    def names(self) -> Integers:
        """The token after each is its value: a scalar, or an opening bracket."""
        return where(self.marks == ord(":"))

    def are_top_level(self, tokens: Integers) -> Mask:
        sizes = np.diff(self.brackets, prepend=0, append=len(self.marks))
        is_top: Mask = np.append(False, self.depths == 1).repeat(sizes).take(tokens)
        return is_top

    def are_like(self, names: Integers, prefixes: Iterable[str]) -> Mask:
        """At least those with one of these prefixes, with an escape, or beyond plain ASCII."""
        cells = self.spans(names).cells()
        heads = cells.view("<u8")[:, 0] >> 8  # The seven bytes after the quote.
        found: Mask = cells[:, -1] > 0  # It is too long for its cell.
        for prefix in {prefix.encode()[:7] for prefix in prefixes}:
            found |= heads & np.uint64(256 ** len(prefix) - 1) == int.from_bytes(prefix, "little")
        found[rows_with((cells > ord("~")) | (cells == ord("\\")))] = True
        return found

    def kinds(self, values: Integers) -> Integers:
        """For each, the index in `KINDS` of its Python type."""
        ends = np.where(
            self.opens.take(values), self.marks.take(values), self.last_bytes.take(values)
        )
        return _KIND_BY_LAST_BYTE.take(ends)

    def are_values(self) -> Mask:
        """Which are scalars or opening brackets."""
        has_text = _ENDS_A_SCALAR.take(self.last_bytes)
        is_value: Mask = (has_text & (self.marks != ord(":"))) | self.opens
        return is_value

    def strings_among(self, texts: Collection[str]) -> Integers:
        sought = [f'"{text}"'.encode() for text in texts]
        # A token's size counts its mark, and may count a space.
        fits = [self._sizes - np.uint8(len(each) + 1) <= self._has_space for each in sought]
        found = where(np.logical_or.reduce(fits))
        cells = self.spans(found).cells(CELL).view(f"S{CELL}").ravel()
        return found.compress(np.logical_or.reduce([cells == each for each in sought]))

    def are_long_numbers(self) -> Mask:
        """At least NaN, the infinities and numbers as long as 1e400. Shorter ones are exact."""
        last = self.last_bytes
        is_long: Mask = last - ord("0") <= 9  # Smaller bytes wrap around.
        is_long &= self._sizes > len("1e400")
        is_long |= (last == ord("N")) | (last == ord("y"))  # As NaN and Infinity end.
        return is_long

    def replace(self, spans: Spans, texts: NDArray[np.object_]) -> None:
        self._edits.append((spans.starts, spans.ends, texts))

    def remove_members(self, names: Integers) -> None:
        """Each with its value and a comma. Neighbours go in one cut."""
        last = self._last_tokens(names + 1)
        is_apart = names[1:] != last[:-1] + 1
        before, last = names[np.append(True, is_apart)] - 1, last[np.append(is_apart, True)]
        leads = self.opens[before]  # Then the comma after it goes, and not the one before.
        ends = self._ends[last] + (leads & (self.marks[last] == ord(",")))
        self._edits.append((self._ends[before] + leads, ends, np.full(len(ends), b"", object)))

    def edited_documents(self) -> Spans | None:
        """None if they are all as they came."""
        text = self._spliced() if self._edits else self._text
        if text is self._sent:
            return None
        edges = where(np.frombuffer(text, np.uint8) == EDGE)
        return Spans(text, edges[:-1] + 1, edges[1:])

    def _last_tokens(self, values: Integers) -> Integers:
        """Those whose marks follow these values."""
        last = values.copy()
        if len(containers := where(self.opens.take(values))):
            levels = (self.depths + ~self.opens.take(self.brackets)).clip(0, 255).astype(np.uint8)
            pairs = self.brackets.take(levels.argsort(kind="stable")).reshape(-1, 2)
            closers = np.empty(len(self.marks), np.intp)
            closers[pairs[:, 0]] = pairs[:, 1]
            last[containers] = closers.take(values.take(containers)) + 1
        return last

    def _spliced(self) -> bytes:
        """Each edit shrinks to a hole, and one formatting fills them all."""
        starts, ends, texts = map(np.concatenate, zip(*self._edits, strict=True))
        order = starts.argsort(kind="stable")
        codes = self._codes.copy()
        codes[starts] = _HOLE
        bounds = np.stack([starts.take(order) + 1, ends.take(order)], axis=1).ravel()
        runs = np.diff(bounds, prepend=0, append=len(codes))
        with_holes: bytes = codes[(np.arange(len(runs)) & 1 == 0).repeat(runs)].tobytes()
        template = with_holes.replace(b"%", b"%%").replace(bytes([_HOLE]), b"%b")
        return template % tuple(texts.take(order).tolist())


def _find_marks(text: bytes) -> tuple[bytes, Integers, bool]:
    """The text, the offsets of its marks, and whether it has any space outside strings.

    One space after a comma or a colon is usual, and stays. If there is any other white space
    outside strings, the text comes back with none. Arrays are reused, as new memory is slow.
    """
    codes, is_bare = np.frombuffer(text, np.uint8), _outside_strings(text)
    is_mark, spare = codes == ord(","), codes == ord(":")
    is_mark |= spare
    is_space = np.less_equal(codes, ord(" "), out=spare)
    is_space &= is_bare
    if (has_space := bool(is_space.any())) and (is_space[1:] > is_mark[:-1]).any():
        return _find_marks(codes[~is_space].tobytes())
    folded = np.bitwise_or(codes, _CASE_BIT, out=spare.view(np.uint8))
    # Outside strings, only brackets and EDGE are that high.
    is_mark |= np.greater_equal(folded, ord("{"), out=spare)
    is_mark &= is_bare
    return text, where(is_mark), has_space


def _outside_strings(text: bytes) -> Mask:
    """As `np.logical_xor.accumulate` over the quotes would find, but 64 bytes at a time."""
    codes = np.frombuffer(text, np.uint8)
    is_quote = codes == ord('"')
    if b"\\" in text:
        escaped = where(is_quote[1:] & (codes[:-1] == ord("\\"))) + 1
        is_quote[escaped] = False
        if (codes[escaped - 2] == ord("\\")).any():  # That backslash may be escaped itself.
            is_quote = np.frombuffer(mask_escapes(text), np.uint8) == ord('"')
    bits = np.packbits(is_quote, bitorder="little")
    words = np.concatenate([bits, np.zeros(-len(bits) % 8, np.uint8)]).view("<u8")
    for shift in (1, 2, 4, 8, 16, 32):
        words ^= words << shift  # In the end a bit is the parity of its word's quotes up to it.
    words[1:] ^= -np.bitwise_xor.accumulate(words[:-1] >> 63)  # Flips a word that starts inside.
    return np.unpackbits(~words.view(np.uint8), count=len(codes), bitorder="little").view(bool)

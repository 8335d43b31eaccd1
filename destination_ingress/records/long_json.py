"""JSON of many megabytes, read a window at a time.

Parsed whole it would take up to twenty times its size. So a long array or object is cut at some of
its own commas. Each piece is then either a short run of its members, which an ordinary parser
reads, or one long member, which is cut in turn. Every function raises ValueError for bad JSON.
"""

import json
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import accumulate, chain, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from destination_ingress.records import json_text

WINDOW_BYTES = 2**18
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
# Possessive, or the matcher would remember each escape in order to go back to it.
_STRING = re.compile(rb'"(?:[^"\\\x00-\x1f]++|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*+"')
_NAME = re.compile(rb"(%b)[ \t\r\n]*:" % _STRING.pattern)
_SPACE = b" \t\r\n"


class Reader:
    """`parse` reads short JSON, and `long_text` is given a long string with its quotes."""

    def __init__(
        self, parse: Callable[[str], Any], long_text: Callable[[memoryview], object]
    ) -> None:
        self._parse = parse
        self._long_text = long_text

    def read(self, text: memoryview) -> Any:
        text = _stripped(text)
        if len(text) > WINDOW_BYTES:
            if bytes(text[:1]) == b"[":
                return LongArray(_pieces(text, b"[]"), self._elements)
            if bytes(text[:1]) == b"{":
                return dict(chain.from_iterable(map(self._members, _pieces(text, b"{}"))))
            if _STRING.fullmatch(text):
                return self._long_text(text)
            if bytes(text[:1]) == b'"':
                raise ValueError("A string is not valid.")
        return self._parse(str(text, "utf-8"))

    def _elements(self, piece: memoryview) -> Any:
        if len(piece) > WINDOW_BYTES:
            return [self.read(piece)]
        return self._parse(f"[{str(piece, 'utf-8')}]")

    def _members(self, piece: memoryview) -> Any:
        if len(piece) > WINDOW_BYTES:
            name, value = _member(piece)
            return [(name, self.read(value))]
        return self._parse(f"{{{str(piece, 'utf-8')}}}").items()


class LongArray(list[Any]):
    """Holds one piece's elements at a time. It is a `list` only so that jsonschema knows it."""

    def __init__(self, pieces: list[memoryview], parse: Callable[[memoryview], list[Any]]) -> None:
        self._pieces = pieces
        self._parse = parse
        self._latest: tuple[int, list[Any]] = (-1, [])

    def __iter__(self) -> Iterator[Any]:
        return chain.from_iterable(map(self._parse, self._pieces))

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[each] for each in chosen]
        piece = bisect_right(self._starts, chosen) - 1
        if self._latest[0] != piece:
            self._latest = piece, self._parse(self._pieces[piece])
        return self._latest[1][chosen - self._starts[piece]]

    def __eq__(self, other: object) -> bool:
        is_as_long = isinstance(other, list) and len(self) == len(other)
        return is_as_long and all(a == b for a, b in zip(self, other, strict=True))  # type: ignore[call-overload]

    def __lt__(self, other: object) -> bool:
        raise TypeError  # So that `uniqueItems` compares its elements, and not an empty list's.

    __gt__ = __lt__

    def __repr__(self) -> str:
        return f"(an array of {sum(map(len, self._pieces)):,} bytes)"

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(len(self._parse(piece)) for piece in self._pieces)]


def check(text: memoryview) -> None:
    """Raises RecursionError for nesting that no parser here could follow."""

    def visit(value: Any) -> None:
        if isinstance(value, LongArray | dict):
            for member in value.values() if isinstance(value, dict) else value:
                visit(member)

    if depth(text) > 2 + json_text.MAX_NESTING:  # A record's data is two levels into its message.
        raise RecursionError
    try:
        visit(Reader(json.JSONDecoder(parse_int=len, parse_float=len).decode, len).read(text))
    except json.JSONDecodeError:
        raise ValueError("Not valid JSON.") from None  # Its position is one within a piece.


def members(text: memoryview) -> dict[str, memoryview]:
    """The members of an object, each value as its own text."""
    found: dict[str, memoryview] = {}
    for piece in _pieces(_stripped(text), b"{}"):
        if len(piece) > WINDOW_BYTES:
            found.update([_member(piece)])
        else:
            short = json_text.members(f"{{{str(piece, 'utf-8')}}}")
            found |= {name: memoryview(value.encode()) for name, value in short.items()}
    return found


def depth(text: memoryview) -> int:
    return max((int(depths.max()) for _, depths, _ in _windows(text)), default=0)


def _pieces(text: memoryview, brackets: bytes) -> list[memoryview]:
    """Cut at each window's first and last comma, so a piece across windows has one member."""
    if bytes(text[:1]) + bytes(text[-1:]) != brackets:
        raise ValueError("A bracket is missing.")
    cuts = {0, len(text) - 1}
    for start, depths, is_comma in _windows(text):
        if (commas := np.flatnonzero(is_comma & (depths == 1))).size:
            cuts |= {start + int(commas[0]), start + int(commas[-1])}
    pieces = [_stripped(text[after + 1 : before]) for after, before in pairwise(sorted(cuts))]
    if len(pieces) > 1 and not all(pieces):
        raise ValueError("A comma has nothing beside it.")
    return pieces


def _windows(text: memoryview) -> Iterator[tuple[int, NDArray[np.int32], NDArray[np.bool_]]]:
    """Each window's offset, the depth after each byte, and which are commas outside strings."""
    level, starts_outside, starts_escaped = 0, True, False
    for start in range(0, len(text), WINDOW_BYTES):
        window = bytes(text[start : start + WINDOW_BYTES])
        window = json_text.mask_escapes(b"_" + window[1:] if starts_escaped else window)
        data = np.frombuffer(window, np.uint8)
        is_outside = np.logical_xor.accumulate(data == ord('"')) ^ starts_outside
        depths = level + np.cumsum(_STEPS[data] * is_outside, dtype=np.int32)
        yield start, depths, is_outside & (data == ord(","))
        level, starts_outside = int(depths[-1]), bool(is_outside[-1])
        starts_escaped = window.endswith(b"\\")


def _member(piece: memoryview) -> tuple[str, memoryview]:
    if not (name := _NAME.match(piece)):
        raise ValueError("A member has no name.")
    return json.loads(bytes(name[1]).decode()), _stripped(piece[name.end() :])


def _stripped(text: memoryview) -> memoryview:
    start, end = 0, len(text)
    while start < end and text[start] in _SPACE:
        start += 1
    while start < end and text[end - 1] in _SPACE:
        end -= 1
    return text[start:end]

"""JSON as sources really write it: with NaN, half surrogate pairs and numbers of any length."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Set
from itertools import accumulate
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Cause, Json, Record, Refused

MAX_NESTING = 500  # Safely inside what Python's parsers can recurse into.
MAX_EXACT_INTEGER = 2**53
LONG_BYTES = 2**21  # Longer JSON is never copied, decoded or parsed whole: see long_json.py.
_LONGEST_INT = 4000  # Python refuses to convert much longer ones, as that takes quadratic time.
_SPACE = re.compile(r"[ \t\r\n]*")
_MAYBE_NEGATIVE_ZERO = re.compile(rb"-0[\s,\]}]")
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_NOT_AN_OBJECT = Cause("not_an_object", "its data is not a JSON object")
split_object = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_skip_value = json.JSONDecoder(parse_int=len, parse_float=len).raw_decode


class DecimalText(str):
    """A number with a fraction or an exponent, or NaN or Infinity, as it was written."""


class IntegerText(str):
    """An integer too long for `int`, as it was written."""


class DataReader:
    """Parses records' data. `decimal` is given the text of each number that is no integer."""

    def __init__(
        self, decimal: Callable[[str], object], *, keeps_negative_zero: bool = False
    ) -> None:
        """Python reads `-0` as 0, and Convex as -0.0, which to it is another key than 0."""

        def integer(text: str) -> object:
            return decimal(text) if keeps_negative_zero and text == "-0" else _integer(text)

        self._keeps_negative_zero = keeps_negative_zero
        self._strict = msgspec.json.Decoder(float_hook=decimal).decode
        self._lenient = json.JSONDecoder(
            parse_float=decimal, parse_constant=decimal, parse_int=integer
        ).decode

    def read(self, record: Record) -> dict[str, Any]:
        if len(record.data) > 2 * MAX_NESTING:
            _refuse_if_too_deep(record.data)
        data = self.parse(record.data)
        if type(data) is not dict:
            raise Refused(_NOT_AN_OBJECT)
        return data

    def parse(self, text: Json) -> Any:
        try:
            if self._keeps_negative_zero and _MAYBE_NEGATIVE_ZERO.search(text):
                raise msgspec.DecodeError  # It has no hook for integers.
            return self._strict(text)
        except msgspec.DecodeError:
            return self._lenient(bytes(text).decode())

    def read_lazily(
        self, record: Record, long_text: Callable[[memoryview], object]
    ) -> dict[str, Any]:
        """As `read`, but a long array is parsed bit by bit, and `long_text` gets a long string."""
        if len(record.data) <= LONG_BYTES:
            return self.read(record)
        from destination_ingress.records import long_json

        _refuse_if_too_deep(record.data)
        data = long_json.Reader(self._lenient, long_text).read(memoryview(record.data))
        if type(data) is not dict:
            raise Refused(_NOT_AN_OBJECT)
        return data

    def read_only(self, record: Record, names: Set[str]) -> dict[str, Any]:
        """These top-level fields, at no cost in memory however large the others are."""
        fields: Mapping[str, Any]
        try:
            if record.strict:
                fields = split_object(record.data)
            else:
                from destination_ingress.records import long_json

                fields = long_json.members(memoryview(record.data))
            found = {name: str(text, "utf-8") for name, text in fields.items() if name in names}
        except (ValueError, RecursionError, msgspec.DecodeError):
            return {}
        return self.read(Record(record.stream, record.position, join_members(found).encode()))


def _refuse_if_too_deep(text: Json) -> None:
    if deeper_than(text, MAX_NESTING):
        raise Refused(
            Cause(
                "too_deep",
                f"it is nested beyond the limit of {MAX_NESTING} levels (Convex stores 16)",
            )
        )


def _integer(text: str) -> int | IntegerText:
    return int(text) if len(text) <= _LONGEST_INT else IntegerText(text)


exact_reader = DataReader(DecimalText)


def read_key_fields(record: Record, key: KeyPaths) -> dict[str, Any]:
    return exact_reader.read_only(record, {path[0] for path in key})


def key_values(data: dict[str, Any], key: KeyPaths) -> list[Any]:
    """The parts of a record's key. An absent part is None, since sources drop nulls."""
    values = []
    for path in key:
        value: Any = data
        for name in path:
            value = value.get(name) if type(value) is dict else None
        values.append(value)
    return values


def mask_escapes(text: bytes) -> bytes:
    """The same length of text, in which every quote opens or closes a string."""
    if b"\\" not in text:
        return text
    return text.replace(b"\\\\", b"\xff\xff").replace(b'\\"', b"\xff\xff")


def deeper_than(data: Json, levels: int) -> bool:
    if len(data) > LONG_BYTES:
        from destination_ingress.records import long_json

        return long_json.depth(memoryview(data)) > levels
    text = bytes(data)
    if text.count(b"{") + text.count(b"[") <= levels:
        return False
    outside_strings = b"".join(mask_escapes(text).split(b'"')[::2])
    steps = memoryview(outside_strings.translate(_STEPS, _NOT_BRACKETS)).cast("b")
    return levels + 1 in accumulate(steps)


def members(text: str) -> dict[str, str]:
    """The members of a JSON object, each value as its own text. Raises ValueError."""
    return dict(_members(text))


def _members(text: str) -> Iterator[tuple[str, str]]:
    def skip_space(index: int) -> int:
        return _SPACE.match(text, index).end()  # type: ignore[union-attr]

    def expect(token: str, index: int) -> int:
        if not text.startswith(token, index):
            raise json.JSONDecodeError(f"Expecting {token!r}", text, index)
        return skip_space(index + 1)

    index = expect("{", skip_space(0))
    more = not text.startswith("}", index)
    while more:
        expect('"', index)
        name, index = _skip_value(text, index)
        start = expect(":", skip_space(index))
        end = _skip_value(text, start)[1]
        yield name, text[start:end]
        index = skip_space(end)
        if more := text.startswith(",", index):
            index = skip_space(index + 1)
    if (index := expect("}", index)) != len(text):
        raise json.JSONDecodeError("Extra data", text, index)


def elements(text: str) -> list[str]:
    """The elements of a valid JSON array, each as its own text."""
    found = []
    index = text.index("[") + 1
    while text[index := _SPACE.match(text, index).end()] != "]":  # type: ignore[union-attr]
        if text[index] == ",":
            index += 1
        else:
            start, index = index, _skip_value(text, index)[1]
            found.append(text[start:index])
    return found


def join_members(texts: dict[str, str]) -> str:
    return "{" + ",".join(f"{json.dumps(name)}:{text}" for name, text in texts.items()) + "}"

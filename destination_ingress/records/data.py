"""A record's data, read as values: whole, bit by bit, or only its key."""

import json
import re
from collections.abc import Callable, Mapping, Set
from itertools import accumulate
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Cause, Json, Record, Refused
from destination_ingress.records.json_text import (
    LONG_BYTES,
    MAX_NESTING,
    DecimalText,
    IntegerText,
    join_members,
    mask_escapes,
    split_object,
)

_LONGEST_INT = 4000  # Python refuses to convert much longer ones, as that takes quadratic time.
_MAYBE_NEGATIVE_ZERO = re.compile(rb"-0[\s,\]}]")
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_NOT_AN_OBJECT = Cause("not_an_object", "its data is not a JSON object")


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

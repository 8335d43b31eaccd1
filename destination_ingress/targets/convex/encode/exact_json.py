"""JSON that is read and written again with every digit: a decimal stays unparsed, as `Raw`."""

import json
from collections.abc import Callable
from typing import Any

import msgspec
from msgspec import Raw

from destination_ingress.records.data import DataReader, deeper_than
from destination_ingress.records.json_text import MAX_NESTING, IntegerText

reader = DataReader(Raw, keeps_negative_zero=True)
_encode = msgspec.json.Encoder().encode
_NOT_JSON = ("NaN", "Infinity", "-Infinity")


def read_if_container(text: str) -> Any:
    """The object or array that a text holds, or None."""
    data = text.encode("utf-8", "surrogatepass")
    try:
        value = None if deeper_than(data, MAX_NESTING) else reader.parse(data)
    except ValueError:
        return None
    return value if type(value) in (dict, list) else None


def write(value: Any) -> bytes:
    try:
        return _encode(value)
    except (TypeError, UnicodeEncodeError):  # A very long integer, or half a surrogate pair.
        return _slowly(value, lambda word: word).encode()


def write_valid(value: Any, on_null: Callable[[], None]) -> str:
    """For an app to parse, so NaN and the infinities, which JSON lacks, become null."""

    def as_null(_word: str) -> str:
        on_null()
        return "null"

    text = write(value).decode()
    return _slowly(value, as_null) if "NaN" in text or "Infinity" in text else text


def _slowly(value: Any, not_json: Callable[[str], str]) -> str:
    if type(value) is dict:
        pairs = (f"{_slowly(n, not_json)}:{_slowly(v, not_json)}" for n, v in value.items())
        return "{" + ",".join(pairs) + "}"
    if type(value) is list:
        return "[" + ",".join(_slowly(item, not_json) for item in value) + "]"
    if type(value) is IntegerText:
        return str(value)
    try:
        text = _encode(value).decode()
    except UnicodeEncodeError:
        return json.dumps(value)
    return not_json(text) if text in _NOT_JSON else text

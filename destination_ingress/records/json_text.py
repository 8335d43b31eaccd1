"""JSON as sources really write it: with NaN, half surrogate pairs and numbers of any length."""

import json
import re
from collections.abc import Iterator

import msgspec

MAX_NESTING = 500  # Safely inside what Python's parsers can recurse into.
MAX_EXACT_INTEGER = 2**53
LONG_BYTES = 2**21  # Longer JSON is never copied, decoded or parsed whole: see long_json.py.
_SPACE = re.compile(r"[ \t\r\n]*")
split_object = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_skip_value = json.JSONDecoder(parse_int=len, parse_float=len).raw_decode


class DecimalText(str):
    """A number with a fraction or an exponent, or NaN or Infinity, as it was written."""


class IntegerText(str):
    """An integer too long for `int`, as it was written."""


def mask_escapes(text: bytes) -> bytes:
    """The same length of text, in which every quote opens or closes a string."""
    if b"\\" not in text:
        return text
    return text.replace(b"\\\\", b"\xff\xff").replace(b'\\"', b"\xff\xff")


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

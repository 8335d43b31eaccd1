"""Documents of every API, with the plain values that Convex's `json` format has.

There an int64 is its decimal string, bytes are base64 text, and NaN and the infinities are words.
"""

import math
import re
from typing import Any

import msgspec
from msgspec import Raw

from connector_kit.reading.progress import Step
from connector_kit.reading.routes import Routes
from connector_kit.reading.values import float64_of, int64_of

_SPECIAL_FLOATS = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}

# What stays as it is, and then what does not. A float has a point or an exponent.
_UP_TO_A_SPECIAL_VALUE = re.compile(
    rb"""
    ( (?: [^"{\d-]++ | "[^"\\]*+(?:\\.[^"\\]*+)*+" | -?\d++[.eE][-+.eE\d]*+ | \{(?!\s*"\$) )*+ )
    (?: (-?\d++) | \{ \s* "\$(bytes|float)" \s*:\s* ("[^"]*") \s* \} | (\{|\Z) )
    """,
    re.VERBOSE,
)
# Once digits are 0, what opens a value is ":" and what closes one is ",", an integer stands out.
_OUTLINE = bytes.maketrans(b"123456789[]}", b"000000000:,,")
_FIRST_INTEGER, _LATER_INTEGER = re.compile(rb":0++,"), re.compile(rb",0++,")


class PlainValues:
    def __init__(self, routes: Routes, *, nulls_special_floats: bool) -> None:
        self.nulls_special_floats = nulls_special_floats
        self._routes = routes

    def documents(self, step: Step) -> list[Raw] | list[bytes]:
        """Whatever needs no change stays the bytes that the server sent."""
        documents = [revision.value for revision in step.revisions]
        if not (step.from_data_sync or self._routes.is_tagged):
            return documents
        text = b"\n".join(documents)
        nulls = self.nulls_special_floats
        with self._routes.api.understood("a request for documents"):
            if step.from_data_sync:
                return plain_text(text, nulls_special_floats=nulls).split(b"\n")
            return [
                msgspec.json.encode(plain(msgspec.json.decode(line), nulls_special_floats=nulls))
                if b'"$' in line
                else line
                for line in text.split(b"\n")
            ]


def plain_text(export_json: bytes, *, nulls_special_floats: bool = False) -> bytes:
    """Works on the text, which is far quicker than parsing it and leaves the rest untouched."""

    def converted(match: re.Match[bytes]) -> bytes:
        unchanged, integer, tag, encoded, rest = match.groups()
        if integer:
            return b'%b"%b"' % (unchanged, integer)
        if tag == b"float":
            encoded = msgspec.json.encode(
                _float(msgspec.json.decode(encoded), nulls_special_floats)
            )
        return unchanged + (encoded if tag else rest)

    outline = export_json.translate(_OUTLINE, b"- \t")
    if b'"$' in outline or _FIRST_INTEGER.search(outline) or _LATER_INTEGER.search(outline):
        return _UP_TO_A_SPECIAL_VALUE.sub(converted, export_json)
    return export_json


def plain(value: Any, *, nulls_special_floats: bool = False) -> Any:
    """From `convex_json`. No field of a document can start with `$`, so such a key is a tag."""
    if isinstance(value, list):
        return [plain(item, nulls_special_floats=nulls_special_floats) for item in value]
    if not isinstance(value, dict):
        return value
    match value:
        case {"$int": str(encoded)} | {"$integer": str(encoded)}:
            return str(int64_of(encoded))
        case {"$float": str(encoded)}:
            return _float(encoded, nulls_special_floats)
        case {"$bytes": str(text)} | {"$id": str(text)}:
            return text
        # A map's keys can be any value, so it stays a list of pairs.
        case {"$set": list(items)} | {"$map": list(items)}:
            return plain(items, nulls_special_floats=nulls_special_floats)
    return {
        name: plain(item, nulls_special_floats=nulls_special_floats) for name, item in value.items()
    }


def _float(encoded: str, nulls_special_floats: bool) -> float | str | None:
    if math.isfinite(number := float64_of(encoded)):
        return number
    return None if nulls_special_floats else _SPECIAL_FLOATS[repr(number)]

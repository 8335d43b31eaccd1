"""The type-preserving `convex_json` of 2023, turned into the plain values of `format=json`."""

import math
import struct
from base64 import b64decode
from typing import Any

_SPECIAL_FLOATS = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


def plain(value: Any) -> Any:
    """No field of a document can start with `$`, so such a key is always an encoding."""
    if isinstance(value, list):
        return [plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value:
        case {"$int": str(encoded)} | {"$integer": str(encoded)}:
            return str(_unpack("<q", encoded))
        case {"$float": str(encoded)}:
            number = _unpack("<d", encoded)
            return number if math.isfinite(number) else _SPECIAL_FLOATS[repr(number)]
        case {"$bytes": str(text)} | {"$id": str(text)}:
            return text
        # A map's keys can be any value, so it stays a list of pairs.
        case {"$set": list(items)} | {"$map": list(items)}:
            return plain(items)
    return {name: plain(item) for name, item in value.items()}


def _unpack(layout: str, encoded: str) -> Any:
    packed = b64decode(encoded, validate=True)
    if len(packed) != 8:
        raise ValueError("A number must be 8 bytes long.")
    return struct.unpack(layout, packed)[0]

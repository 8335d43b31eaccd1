"""Convex's tagged values, as `convex_json` and `export_json` spell them."""

import math
import struct
from base64 import b64decode
from typing import Any

import msgspec
from msgspec import Raw


def as_export_json(document: Raw) -> bytes:
    """A document of `list_snapshot` in `convex_json`, as the data sync API would send it."""
    fields = _exported(msgspec.json.decode(document))
    kept = ("_id", "_creationTime")
    return msgspec.json.encode({k: v for k, v in fields.items() if k[:1] != "_" or k in kept})


def _exported(value: Any) -> Any:
    """No field of a document can start with `$`, so such a key is always a tag."""
    match value:
        case str() | float() | bool() | None:
            return value
        case int():  # An int64 is always tagged here.
            return float(value)
        case list():
            return [_exported(item) for item in value]
        case {"$int": str(encoded)} | {"$integer": str(encoded)}:
            return int64_of(encoded)
        case {"$float": str(encoded)}:
            return number if math.isfinite(number := float64_of(encoded)) else value
        case {"$id": str(text)}:
            return text
    return {name: _exported(item) for name, item in value.items()}


def int64_of(encoded: str) -> int:
    return int(_unpack("<q", encoded))


def float64_of(encoded: str) -> float:
    return float(_unpack("<d", encoded))


def _unpack(layout: str, encoded: str) -> Any:
    packed = b64decode(encoded, validate=True)
    if len(packed) != 8:
        raise ValueError("A number must be 8 bytes long.")
    return struct.unpack(layout, packed)[0]

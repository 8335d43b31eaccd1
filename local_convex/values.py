"""Convex values in Python, and their text in the database file.

A `float` is a float64 and an `int` is an int64. Sets and maps exist in the 2023 dialect only.
"""

import base64
import json
import struct
from dataclasses import dataclass
from typing import Any

from local_convex.errors import ConvexError
from local_convex.names import is_field_name

Document = dict[str, Any]
SYSTEM_FIELDS = ("_id", "_creationTime")


@dataclass(frozen=True)
class ConvexSet:
    items: list[Any]


@dataclass(frozen=True)
class ConvexMap:
    entries: list[tuple[Any, Any]]


def untagged(value: Any) -> Any:
    try:
        match value:
            case {"$integer": str(text), **rest} if not rest:
                return struct.unpack("<q", base64.b64decode(text, validate=True))[0]
            case {"$float": str(text), **rest} if not rest:
                return struct.unpack("<d", base64.b64decode(text, validate=True))[0]
            case {"$bytes": str(text), **rest} if not rest:
                return base64.b64decode(text, validate=True)
    except (ValueError, struct.error):
        raise ConvexError("InvalidValue", "A tagged value is malformed.") from None
    if isinstance(value, dict):
        return {name: untagged(item) for name, item in value.items()}
    return list(map(untagged, value)) if isinstance(value, list) else value


def checked(value: Any) -> Any:
    """A copy of a value that is stored without renaming, refused if Convex cannot hold it."""
    match value:
        case None | bool() | float() | str() | bytes():
            return value
        case int() if -(2**63) <= value < 2**63:
            return value
        case list() | tuple():
            return [checked(item) for item in value]
        case dict():
            for name in value:
                if not isinstance(name, str) or not is_field_name(name):
                    raise ConvexError("InvalidFieldName", f"{name!r} cannot name a field.")
            return {name: checked(item) for name, item in value.items()}
        case set() | frozenset():
            return ConvexSet(sorted(map(checked, value), key=to_text))
        case ConvexSet(items):
            return ConvexSet(checked(items))
        case ConvexMap(entries):
            return ConvexMap([(checked(key), checked(item)) for key, item in entries])
    raise ConvexError("InvalidValue", f"{value!r} is not a Convex value.")


def user_fields(document: Document) -> Document:
    return {name: value for name, value in document.items() if name not in SYSTEM_FIELDS}


def to_text(value: Any) -> str:
    """Printable ASCII that is equal exactly when the values are equal in type and content."""
    return _ENCODER.encode(value)


def from_text(text: str) -> Any:
    return _DECODER.decode(text)


def _tagged(value: Any) -> dict[str, Any]:
    match value:
        case bytes():
            return {"$bytes": base64.b64encode(value).decode()}
        case ConvexSet(items):
            return {"$set": items}
        case ConvexMap(entries):
            return {"$map": entries}
    raise TypeError(f"{type(value).__name__} is not a Convex value")


def _untagged(fields: dict[str, Any]) -> Any:
    # No field name starts with "$", so a tag cannot be mistaken for data.
    if "$bytes" in fields:
        return base64.b64decode(fields["$bytes"])
    if "$set" in fields:
        return ConvexSet(fields["$set"])
    if "$map" in fields:
        return ConvexMap([(key, item) for key, item in fields["$map"]])
    return fields


_ENCODER = json.JSONEncoder(default=_tagged, sort_keys=True, separators=(",", ":"))
_DECODER = json.JSONDecoder(object_hook=_untagged)

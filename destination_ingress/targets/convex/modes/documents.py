"""Documents in one form, so that those that Convex holds as equal have equal bytes.

A number that we send becomes a float64, so it is written as one. An export writes an int64 with no
point, which therefore differs, as do `true`, `1` and `"1"`, and `0` and `-0`.
"""

import json
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Json

JsonObject = dict[str, Any]
canonical = msgspec.json.Encoder(order="sorted").encode
_with_floats = json.JSONDecoder(parse_int=float).decode


def as_stored(bodies: Sequence[Json]) -> list[JsonObject]:
    """What Convex would hold for these payloads' bodies."""
    documents: list[JsonObject] = _with_floats(f"[{b','.join(bodies).decode()}]")
    return documents


def as_exported(rows: Sequence[bytes]) -> list[JsonObject]:
    """Rows that were read back, less the fields that Convex adds."""
    documents: list[JsonObject] = list(map(msgspec.json.decode, rows))
    for document in documents:
        document.pop("_id", None)
        document.pop("_creationTime", None)
    return documents


def digest(document: JsonObject) -> bytes:
    return blake2b(canonical(document), digest_size=16).digest()


def key_of(document: JsonObject, key: KeyPaths) -> bytes | None:
    """The key's parts as a JSON array. None if a part is absent, or there is no key."""
    parts = []
    try:
        for path in key:
            value: Any = document
            for name in path:
                value = value[name]
            parts.append(value)
    except (KeyError, TypeError):
        return None
    return canonical(parts) if parts else None


def key_document(key_text: bytes, key: KeyPaths) -> bytes:
    """The smallest document that has this key."""
    document: JsonObject = {}
    for path, value in zip(key, msgspec.json.decode(key_text), strict=True):
        parent = document
        for name in path[:-1]:
            parent = parent.setdefault(name, {})
        parent[path[-1]] = value
    return canonical(document)

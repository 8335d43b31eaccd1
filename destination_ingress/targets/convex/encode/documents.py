"""Documents in one form, so that those that Convex holds as equal have equal bytes.

It is the form of an export. A number that we send becomes a float64, so it is written as one. An
int64 has no point, and therefore differs, as do `true`, `1` and `"1"`, and `0` and `-0`.
"""

import json
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any

import msgspec

from connector_kit.reading.values import int64_of
from destination_ingress.records import Json

JsonObject = dict[str, Any]
canonical = msgspec.json.Encoder(order="sorted").encode
_with_floats = json.JSONDecoder(parse_int=float).decode
_with_int64 = json.JSONDecoder(
    parse_int=float,
    object_hook=lambda value: int64_of(value["$integer"]) if "$integer" in value else value,
).decode


def as_stored(bodies: Sequence[Json]) -> list[JsonObject]:
    """What Convex would hold for these payloads' bodies."""
    text = f"[{b','.join(bodies).decode()}]"
    documents: list[JsonObject] = (_with_int64 if '"$integer"' in text else _with_floats)(text)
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


def digests(documents: list[JsonObject], id_field: str | None) -> list[bytes]:
    """Without `id_field`, which differs from run to run."""
    if id_field:
        documents = [{n: v for n, v in each.items() if n != id_field} for each in documents]
    return list(map(digest, documents))

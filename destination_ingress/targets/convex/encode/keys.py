"""A document's key: its parts in the form of `documents`, and as text their `canonical` array."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import msgspec
from msgspec.structs import astuple

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Json
from destination_ingress.targets.convex.encode.conversions import tagged_int64
from destination_ingress.targets.convex.encode.documents import JsonObject, as_stored, canonical

Key = tuple[Any, ...]


def key_parts(document: JsonObject, paths: KeyPaths) -> Key:
    """Empty if a part is absent."""
    parts = []
    try:
        for path in paths:
            value: Any = document
            for name in path:
                value = value[name]
            parts.append(value)
    except (KeyError, TypeError):
        return ()
    return tuple(parts)


def key_of(document: JsonObject, paths: KeyPaths) -> bytes | None:
    """None if a part is absent or all are null, as in the app's own rows, or there is no key."""
    return _text(key_parts(document, paths))


def keys_in(bodies: Sequence[Json], paths: KeyPaths) -> list[Key]:
    """As `key_parts` of each, but where the parts are scalars nothing else is parsed."""
    if all(len(path) == 1 for path in paths):
        with suppress(msgspec.ValidationError):
            keys = list(map(astuple, map(_scalar_reader(paths), bodies)))
            if all(map(all, keys)):
                return keys
            # That reader takes an absent part for null, and -0 for 0.
            pairs = zip(keys, bodies, strict=True)
            return [k if all(k) else key_parts(as_stored([body])[0], paths) for k, body in pairs]
    return [key_parts(document, paths) for document in as_stored(bodies)]


def key_texts(bodies: Sequence[Json], paths: KeyPaths) -> list[bytes | None]:
    """As `key_of` each."""
    return list(map(_text, keys_in(bodies, paths)))


def key_document(key_text: bytes, paths: KeyPaths) -> bytes:
    """The body of the smallest document that has this key."""
    document: JsonObject = {}
    for path, value in zip(paths, msgspec.json.decode(key_text), strict=True):
        parent = document
        for name in path[:-1]:
            parent = parent.setdefault(name, {})
        parent[path[-1]] = as_sent(value)
    return canonical(document)


def lanes_of(keys: list[Key], lanes: int) -> list[int]:
    try:
        return [hash(key) % lanes for key in keys]
    except TypeError:  # A key holds an object or an array, and so takes the first lane.
        return [lanes_of([key], lanes)[0] for key in keys] if len(keys) > 1 else [0]


def finds_other_rows(last: Any) -> bool:
    """In a key's last part, Convex's look-up of "a" finds "a\\0" too, and {} finds {"": 1}."""
    return "\0" in last if type(last) is str else type(last) is dict and (not last or "" in last)


def _text(parts: Key) -> bytes | None:
    return canonical(parts) if parts.count(None) < len(parts) else None


@cache  # Most streams of a catalog have the same key.
def _scalar_reader(paths: KeyPaths) -> Callable[[Json], Any]:
    names = {f"part{index}": path[0] for index, path in enumerate(paths)}
    fields: Any = [(part, float | str | bool | None, None) for part in names]
    return msgspec.json.Decoder(msgspec.defstruct("Key", fields, rename=names, gc=False)).decode


def as_sent(value: Any) -> Any:
    if type(value) is dict:
        return {name: as_sent(member) for name, member in value.items()}
    if type(value) is list:
        return list(map(as_sent, value))
    return tagged_int64(value) if type(value) is int else value

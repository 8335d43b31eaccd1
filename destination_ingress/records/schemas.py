"""Reading the JSON Schemas of a catalog, which are often loose and sometimes malformed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

Schema = dict[str, Any]


def alternatives(schemas: Iterable[Any]) -> Iterator[Schema]:
    """Each schema and, through any unions, each of its members."""
    for schema in schemas:
        if isinstance(schema, dict):
            yield schema
            for keyword in ("anyOf", "oneOf", "allOf"):
                if isinstance(members := schema.get(keyword), list):
                    yield from alternatives(members)


def properties_of(schemas: Iterable[Schema]) -> dict[str, list[Any]]:
    listed = defaultdict(list)
    for schema in schemas:
        if isinstance(properties := schema.get("properties"), dict):
            for name, child in properties.items():
                listed[name].append(child)
    return dict(listed)


def items_of(schemas: Iterable[Schema]) -> list[Any]:
    return [item for schema in schemas for item in _as_list(schema.get("items") or [])]


def types_of(schema: Schema) -> list[Any]:
    """[None] when the schema names no type."""
    return _as_list(schema.get("type"))


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]

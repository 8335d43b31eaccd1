"""Reading the JSON Schemas of a catalog, which are often loose and sometimes malformed."""

from collections.abc import Iterable, Iterator
from typing import Any

Schema = dict[str, Any]
UNIONS = ("anyOf", "oneOf", "allOf")


def alternatives(schemas: Iterable[Any]) -> Iterator[Schema]:
    """Each schema and, through any unions, each of its members."""
    for schema in schemas:
        if isinstance(schema, dict):
            yield schema
            for keyword in UNIONS:
                if isinstance(members := schema.get(keyword), list):
                    yield from alternatives(members)


def properties_of(schemas: Iterable[Schema]) -> dict[str, list[Any]]:
    """Columns share a list where `read_json` has made their equal schemas one object."""
    listed: dict[str, list[Any]] = {}
    shared: dict[int, list[Any]] = {}
    for schema in schemas:
        if isinstance(properties := schema.get("properties"), dict):
            for name, child in properties.items():
                alone = shared.setdefault(id(child), [child])
                listed[name] = listed[name] + alone if name in listed else alone
    return listed


def items_of(schemas: Iterable[Schema]) -> list[Any]:
    return [item for schema in schemas for item in _as_list(schema.get("items") or [])]


def types_of(schema: Schema) -> list[Any]:
    """[None] when the schema names no type."""
    return _as_list(schema.get("type"))


def is_only_a_union(schema: Schema) -> bool:
    """Then its members, which `alternatives` yields too, say what it allows."""
    return "type" not in schema and any(schema.get(keyword) for keyword in UNIONS)


def kinds_of(schemas: Iterable[Schema]) -> set[str | None]:
    """The types that these alternatives allow. None stands for any type."""
    return {
        kind if isinstance(kind, str) else None
        for schema in schemas
        if not is_only_a_union(schema)
        for kind in types_of(schema)
    }


def holds_only_timestamps(schemas: Iterable[Schema]) -> bool:
    """Whether each of these alternatives, null apart, is a date or a date with a time."""
    formats = [schema.get("format") for schema in schemas if kinds_of([schema]) - {"null"}]
    return bool(formats) and all(name in ("date", "date-time") for name in formats)


def leaves_open(schemas: list[Any]) -> bool:
    """Whether one alternative describes a value's contents while another takes any."""
    here = list(alternatives(schemas))
    return len(here) > 1 and any(
        any(schema.get(keyword) for schema in here)
        and any(_takes_any(schema, kind, keyword) for schema in schemas)
        for kind, keyword in (("object", "properties"), ("array", "items"))
    )


def _takes_any(schema: Any, kind: str, keyword: str) -> bool:
    if not isinstance(schema, dict):
        return schema is True
    if schema.get(keyword) or not any(name in (kind, None) for name in types_of(schema)):
        return False
    return all(
        (all if union == "allOf" else any)(_takes_any(member, kind, keyword) for member in members)
        for union in UNIONS
        if isinstance(members := schema.get(union), list)
    )


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def advice_to_init(schema: Schema) -> str:
    """`init` types a database's table by the columns and rows that it has on that day."""
    advice = " If the table has changed since `init`, run that again, and deploy."
    return advice if schema.get("x-exact") else ""

"""What a file's columns should be, by the config, then the app's schema, then the table.

Left to its cells, a column's type could differ between two files: postcodes are text only while
one starts with a zero. In a key, "7" does not match 7.
"""

import json
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from destination_ingress.records.columns import ColumnType, Expected
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.tables import TableRecords
from destination_ingress.targets.convex.plan.table import TablePlan

_ROWS_LOOKED_AT = 20
_TYPES: dict[str, ColumnType] = {"string": "text", "number": "number", "boolean": "boolean"}
_JSON_TYPES: dict[type, str] = {str: "string", int: "number", float: "number", bool: "boolean"}
_OTHER = "other"
_AS_TYPED = ("string", "hash", "bytes", "omit")


def expected_columns(
    plan: TablePlan, names: Sequence[str], deployment: Deployment, records: TableRecords
) -> dict[str, Expected]:
    held, expected = _held_types(plan.table, deployment, records), {}
    record = records.get(plan.table)
    is_kept = record and deployment.row_count(plan.table)
    linked = dict(record.references) if record and is_kept else {}
    for name in names:
        field, is_key = plan.root.child(name), (name,) in plan.declared_key
        kinds = field.declared_kinds - {"null"}
        is_reference = "id" in field.declared.kinds or (field.rule and field.rule.references)
        if field.chosen in _AS_TYPED:
            expected[name] = Expected("text", "the config")
        elif (is_reference or (plan.root.stored_name(name),) in linked) and not kinds:
            # As a number, the key 1.10 would name the row of 1.1.
            is_array = "array" in field.declared.kinds
            expected[name] = Expected("json" if is_array else "text", "the reference")
        elif kind := _declared_type(kinds):
            allows_null = field.declared.is_optional or "null" in field.declared.kinds or is_key
            expected[name] = Expected(kind, "the app's schema.ts", allows_null)
        # An overwrite leaves no old value, so there only the key matters.
        elif not (field.chosen or kinds) and (is_key or not plan.stream.replaces_rows):
            kind = _TYPES.get(held(plan.root.stored_name(name)))
            if kind == "text" or (kind and not is_key):
                expected[name] = Expected(kind, "the table", is_binding=kind == "text")
    return expected


def column_types(plan: TablePlan) -> dict[str, str]:
    """The JSON types that a file's columns are sent with, by their stored names."""
    listed = plan.stream.schema.get("properties", {}) if plan.stream.origin == "file" else {}
    return {
        stored: _type_sent(plan.root.child(name).conversion, schema)
        for name, schema in listed.items()
        if (stored := plan.root.stored_name(name))
    }


def _type_sent(conversion: str | None, schema: dict[str, Any]) -> str:
    if conversion:
        return "number" if conversion == "epoch_ms" else _OTHER
    return str(schema.get("type", [_OTHER])[-1])


def types_after(held: dict[str, str], sent: dict[str, str]) -> list[tuple[str, str]]:
    """An empty column says nothing new, and one of another type leaves the table with both."""
    for name, kind in sent.items():
        found = {held.get(name, "null"), kind} - {"null"} or {"null"}
        held[name] = found.pop() if len(found) == 1 else _OTHER
    return sorted(held.items())


def _declared_type(kinds: frozenset[str]) -> ColumnType | None:
    """None where the app allows several, so that the cells decide."""
    if kinds and kinds <= {"array", "object", "record"}:
        return "json"
    return _TYPES.get("string" if kinds == {"bytes"} else "|".join(kinds))


def _held_types(
    table: str, deployment: Deployment, records: TableRecords
) -> Callable[[str | None], str]:
    """The JSON type of a stored field. Rows are read only for one that no run has recorded."""

    @cache
    def first_rows() -> list[dict[str, object]]:
        return list(map(json.loads, next(deployment.rows(table), [])[:_ROWS_LOOKED_AT]))

    @cache
    def recorded() -> dict[str, str]:
        return dict(record.column_types) if (record := records.get(table)) else {}

    def held(name: str | None) -> str:
        if not (name and records.are_kept and deployment.row_count(table)):
            return ""
        if name in recorded():
            return recorded()[name]
        record = records.get(table)
        if record and record.is_adopted and record.fields and name not in record.fields:
            return ""
        values = (row.get(name) for row in first_rows())
        kinds = {_JSON_TYPES.get(type(value), "") for value in values if value is not None}
        return kinds.pop() if len(kinds) == 1 else ""

    return held

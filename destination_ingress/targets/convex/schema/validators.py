"""Table definitions that admit the rows we write, in the form that `get_schema` answers with."""

import json
import re
from typing import Any, NamedTuple

from connector_kit.catalog import KeyPaths
from destination_ingress.records.schemas import (
    Schema,
    alternatives,
    is_only_a_union,
    kinds_of,
    properties_of,
    types_of,
)
from destination_ingress.targets.convex.plan.field import FieldPlan
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.plan.values import MAX_DEPTH

Validator = dict[str, Any]
INDEX = "by_primary_key"
ANY: Validator = {"type": "any"}
_NULL, _STRING, _NUMBER = ({"type": kind} for kind in ("null", "string", "number"))
_SCALARS = {
    "string": [_STRING],
    "boolean": [{"type": "boolean"}],
    "integer": [_NUMBER, _STRING],  # An integer beyond 2^53 is stored as its digits.
    "number": [_NUMBER, _STRING],
    "null": [],
}
_CONVERTED = {"number": "number", "epoch_ms": "number", "int64": "bigint", "bytes": "bytes"}
# Convex stores a name such as "order id", but v.object() can declare only identifiers.
_DECLARABLE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")


class Table(NamedTuple):
    name: str
    document: Validator
    key: list[str]  # The fields of its index. Empty if it has none.
    why_untyped: str = ""


def define_table(plan: TablePlan) -> Table:
    members = plan.root.members()
    index = [".".join(path) for path in plan.key]
    if odd := [name for name in members if not _DECLARABLE.fullmatch(name)]:
        why = (
            f"Convex cannot declare {json.dumps(odd)}. Set field_names to "
            '"identifiers", or give them a target in streams'
        )
        return Table(plan.table, ANY, index, why)
    if not plan.root.listed:
        return Table(plan.table, ANY, index, "the catalog lists no fields")
    drops_nulls = plan.root.drops_nulls
    fields = _Typing(drops_nulls, has_composite_key=len(plan.key) > 1).fields(members, plan.key)
    if len(plan.key) == 1 and len(plan.key[0]) == 1:  # Then it is never null or absent.
        (name,) = plan.key[0]
        options = _Typing(drops_nulls=False).options(members[name])
        fields[name] = {"fieldType": _union(options), "optional": False}
    if plan.id_field:  # Rows from before the option was set have none.
        fields[plan.id_field] = {"fieldType": _STRING, "optional": True}
    return Table(plan.table, {"type": "object", "value": fields}, index)


def schema_json(tables: list[Table]) -> str:
    described = [
        {
            "tableName": table.name,
            "indexes": [{"indexDescriptor": INDEX, "fields": table.key}] if table.key else [],
            "documentType": table.document,
        }
        for table in tables
    ]
    return json.dumps({"schemaValidation": True, "tables": described}, indent=2) + "\n"


class _Typing(NamedTuple):
    drops_nulls: bool
    has_composite_key: bool = False

    def fields(self, members: dict[str, FieldPlan], key: KeyPaths) -> dict[str, Any]:
        fields = {}
        for name, child in members.items():
            is_key = (name,) in key
            inner_key = tuple(path[1:] for path in key if path[0] == name and path[1:])
            # What lies within a key is stored as it came, and one part of several may be null.
            options = (_Typing(drops_nulls=False) if is_key else self).options(child, inner_key)
            if not self.drops_nulls or (is_key and self.has_composite_key):
                options.append(_NULL)
            fields[name] = {"fieldType": _union(options), "optional": True}
        return fields

    def options(self, place: FieldPlan, key: KeyPaths = ()) -> list[Validator]:
        """What a value there can be, other than null."""
        if place.conversion:
            return [{"type": _CONVERTED.get(place.conversion, "string")}]
        options = []
        for schema in place.schemas or [{}]:
            for kind in [] if is_only_a_union(schema) else types_of(schema):
                if kind == "object":
                    options.append(self._object(place, schema, key))
                elif kind == "array":
                    items = place.items if schema.get("items") else None
                    options.append({"type": "array", "value": self._element(items)})
                else:
                    options += _SCALARS.get(str(kind), [ANY])
        return options

    def _element(self, items: FieldPlan | None) -> Validator:
        if not items or len(items.path) > MAX_DEPTH:
            return ANY
        may_be_null = not self.drops_nulls or "null" in kinds_of(items.schemas)
        return _union(self.options(items) + [_NULL] * may_be_null)

    def _object(self, place: FieldPlan, schema: Schema, key: KeyPaths) -> Validator:
        members = place.members()
        # One member of a union may list fields while another takes any.
        lists_none = not properties_of(alternatives([schema]))
        is_open = schema.get("additionalProperties", lists_none) or not place.listed
        if place.listed and place.options.unlisted_fields == "drop":
            is_open = not place.drops_unlisted
        if is_open or len(place.path) >= MAX_DEPTH or not all(map(_DECLARABLE.fullmatch, members)):
            return ANY
        return {"type": "object", "value": self.fields(members, key)}


def _union(options: list[Validator]) -> Validator:
    distinct = [option for index, option in enumerate(options) if option not in options[:index]]
    if ANY in distinct or not distinct:
        return ANY
    return distinct[0] if len(distinct) == 1 else {"type": "union", "value": distinct}

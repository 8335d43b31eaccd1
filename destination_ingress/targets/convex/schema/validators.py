"""Table definitions that admit the rows we write, in the form that `get_schema` answers with."""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

from connector_kit.catalog import KeyPaths
from destination_ingress.records.paths import FieldPath
from destination_ingress.records.schemas import (
    Schema,
    alternatives,
    is_only_a_union,
    kinds_of,
    properties_of,
    types_of,
)
from destination_ingress.targets.convex.plan import references
from destination_ingress.targets.convex.plan.declared import Validator
from destination_ingress.targets.convex.plan.field import FieldPlan
from destination_ingress.targets.convex.plan.naming import is_identifier
from destination_ingress.targets.convex.plan.references import Reference
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.plan.values import MAX_DEPTH

Ids = dict[FieldPath, str]  # The table that each reference is to.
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
# Keywords of our own, for a stream and for a number that a float64 always holds.
_EXACT, _ALWAYS_FLOAT = "x-exact", "x-always-float64"
_MOST_INDEXES = 30  # Convex allows 32, with two of its own.


class Table(NamedTuple):
    name: str
    document: Validator
    indexes: dict[str, list[str]]
    why_untyped: str = ""
    is_exact: bool = False  # Its source guarantees its fields, their types and their nullability.
    may_refuse_fields: bool = False  # A record may have one that the catalog does not list.


def define_tables(plans: Collection[TablePlan]) -> list[Table]:
    tables = {plan.stream.id: plan.table for plan in plans}
    found = {
        plan.table: references.foreign_keys(plan.root, tables)
        | references.chosen_references(plan.root)
        for plan in plans
    }
    never_null = {plan.table: _required_fields(plan) for plan in plans}
    required = {
        plan.table: [
            Reference(path, table)
            for path, table in found[plan.table].items()
            if path[0] in never_null[plan.table]
        ]
        for plan in plans
    }
    # The rows of a cycle are stored without such a field at first.
    cycles = {table: group for group in references.cycles(required) for table in group}
    return [
        _define(
            plan,
            found[plan.table],
            never_null[plan.table],
            {each.path[0] for each in required[plan.table] if each.table in cycles[plan.table]},
        )
        for plan in plans
    ]


def _define(plan: TablePlan, ids: Ids, never_null: set[str], in_a_cycle: set[str]) -> Table:
    members, indexes = plan.root.members(), _indexes(plan, ids)
    # Convex stores a name such as "order id", but v.object() can declare only identifiers.
    if odd := [name for name in members if not is_identifier(name)]:
        why = (
            f"Convex cannot declare {json.dumps(odd)}. Set field_names to "
            '"identifiers", or give them a target in streams'
        )
        return Table(plan.table, ANY, indexes, why)
    if not plan.root.listed:
        return Table(plan.table, ANY, indexes, "the catalog lists no fields")
    is_exact = plan.stream.schema.get(_EXACT) is True
    typing = _Typing(plan.root.drops_nulls, ids, len(plan.key) > 1, is_exact)
    fields = typing.fields(members, plan.key)
    for name in never_null:
        inner = typing._replace(drops_nulls=False) if (name,) in plan.key else typing
        is_optional = name in in_a_cycle and (name,) not in plan.key
        options = inner.within(name).options(members[name])
        fields[name] = {"fieldType": _union(options), "optional": is_optional}
    if plan.id_field:  # Rows from before the option was set have none.
        fields[plan.id_field] = {"fieldType": _STRING, "optional": True}
    is_closed = is_exact or plan.stream.origin == "file" or plan.root.drops_unlisted
    document = {"type": "object", "value": fields}
    return Table(plan.table, document, indexes, is_exact=is_exact, may_refuse_fields=not is_closed)


def _required_fields(plan: TablePlan) -> set[str]:
    """Those that are never null or absent."""
    names = {plan.key[0][0]} if len(plan.key) == 1 and len(plan.key[0]) == 1 else set()
    if plan.stream.schema.get(_EXACT) is True and not plan.is_partial:
        members = plan.root.members().items()
        names |= {name for name, each in members if not kinds_of(each.schemas) & {"null", None}}
    return names


def _indexes(plan: TablePlan, ids: Ids) -> dict[str, list[str]]:
    """On the key, and on each reference. An index cannot look into an array."""
    indexes = {INDEX: list(map(".".join, plan.key))} if plan.key else {}
    for path in ids:
        place, fields = plan.root, [".".join(path)]
        for name in path:
            place = place.members().get(name, place) if "array" not in _kinds(place) else place
        if "array" in _kinds(place) or fields in indexes.values():
            continue
        if all(map(is_identifier, path)) and len(indexes) < _MOST_INDEXES:
            name = f"by_{'_'.join(path)}"[:60]
            is_taken = name in (*indexes, INDEX, "by_id", "by_creation_time")
            indexes[f"{name}_{len(indexes)}" if is_taken else name] = fields
    return indexes


def _kinds(place: FieldPlan) -> set[str | None]:
    return kinds_of(place.schemas)


def schema_json(tables: list[Table]) -> str:
    described = [
        {
            "tableName": table.name,
            "indexes": [{"indexDescriptor": n, "fields": f} for n, f in table.indexes.items()],
            "documentType": table.document,
        }
        for table in tables
    ]
    return json.dumps({"schemaValidation": True, "tables": described}, indent=2) + "\n"


class _Typing(NamedTuple):
    drops_nulls: bool
    ids: Ids  # By their path from here.
    has_composite_key: bool
    is_exact: bool

    def within(self, name: str) -> "_Typing":
        return self._replace(ids={p[1:]: to for p, to in self.ids.items() if p[:1] == (name,)})

    def fields(self, members: dict[str, FieldPlan], key: KeyPaths) -> dict[str, Any]:
        fields = {}
        for name, child in members.items():
            is_key = (name,) in key
            inner_key = tuple(path[1:] for path in key if path[0] == name and path[1:])
            # What lies within a key is stored as it came, and one part of several may be null.
            inner = self._replace(drops_nulls=False) if is_key else self
            options = inner.within(name).options(child, inner_key)
            if not self.drops_nulls or (is_key and self.has_composite_key):
                options.append(_NULL)
            fields[name] = {"fieldType": _union(options), "optional": True}
        return fields

    def options(self, place: FieldPlan, key: KeyPaths = ()) -> list[Validator]:
        """What a value there can be, other than null."""
        if table := self.ids.get(()):
            id = {"type": "id", "tableName": table}
            ids = _union([id, *[_NULL] * ("null" in _kinds(place.items))])
            return [{"type": "array", "value": ids} if "array" in _kinds(place) else id]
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
                elif kind in ("integer", "number") and schema.get(_ALWAYS_FLOAT):
                    options.append(_NUMBER)
                else:
                    options += _SCALARS.get(str(kind), [ANY])
        return options

    def _element(self, items: FieldPlan | None) -> Validator:
        if not items or len(items.path) > MAX_DEPTH:
            return ANY
        may_be_null = not (self.drops_nulls or self.is_exact) or "null" in _kinds(items)
        return _union(self.options(items) + [_NULL] * may_be_null)

    def _object(self, place: FieldPlan, schema: Schema, key: KeyPaths) -> Validator:
        members = place.members()
        # One member of a union may list fields while another takes any.
        lists_none = not properties_of(alternatives([schema]))
        is_open = schema.get("additionalProperties", lists_none) or not place.listed
        if place.listed and place.options.unlisted_fields == "drop":
            is_open = not place.drops_unlisted
        if is_open or len(place.path) >= MAX_DEPTH or not all(map(is_identifier, members)):
            return ANY
        return {"type": "object", "value": self.fields(members, key)}


def _union(options: list[Validator]) -> Validator:
    distinct = [option for index, option in enumerate(options) if option not in options[:index]]
    if ANY in distinct or not distinct:
        return ANY
    return distinct[0] if len(distinct) == 1 else {"type": "union", "value": distinct}

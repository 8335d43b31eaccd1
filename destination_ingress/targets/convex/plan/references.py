"""Which fields are references, and in what order their tables can be written."""

from collections.abc import Iterable, Iterator, Mapping
from enum import Enum, auto
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

from connector_kit.catalog import StreamId
from destination_ingress.records.paths import FieldPath
from destination_ingress.targets.convex.plan.declared import Validator, members_of
from destination_ingress.targets.convex.plan.field import FieldPlan

REFERENCES = "x-references"  # A keyword of our own, which names a stream and its namespace.


class Blank(Enum):
    """What a field can hold until its parent has been stored."""

    ABSENT = auto()
    NULL = auto()


class Reference(NamedTuple):
    path: FieldPath  # In stored names. It leads through arrays.
    table: str
    blank: Blank | None = Blank.ABSENT  # None if the field is required.


def chosen_references(root: FieldPlan) -> dict[FieldPath, str]:
    """By the config."""
    return {
        stored: rule.references
        for path, rule in root.rules.items()
        if rule.references
        if (stored := root.stored_path((path,) if path in root.listed else tuple(path.split("."))))
    }


def foreign_keys(root: FieldPlan, tables: Mapping[StreamId, str]) -> dict[FieldPath, str]:
    """By the source's catalog, where the other stream is one of `tables`."""
    return {
        (stored,): table
        for name, schemas in root.listed.items()
        for schema in schemas
        if isinstance(schema, dict) and isinstance(parent := schema.get(REFERENCES), dict)
        if (table := tables.get((parent.get("namespace"), parent.get("stream", ""))))
        if not root.child(name).chosen and (stored := root.stored_name(name))
    }


def declared_references(document: Validator | None) -> dict[FieldPath, str]:
    """The fields that can hold ids of one table, and nothing else but null."""
    found = {}
    for path in dict.fromkeys(_paths_of_ids(document, ())) if document else ():
        leaves = [each for each in _leaves(document, path) if each["type"] != "null"]
        if len({each.get("tableName") for each in leaves}) == 1:
            found[path] = leaves[0]["tableName"]
    return found


def is_declared(document: Validator | None, path: FieldPath) -> bool:
    """Whether the schema gives that field a type."""
    return any(each["type"] != "any" for each in _leaves(document, path))


def holds_one_value(document: Validator | None, path: FieldPath) -> bool:
    """Whether the schema rules out an array, there and on the way."""
    fields = (e["fieldType"] for n in range(len(path)) for e in _entries(document, path[: n + 1]))
    kinds = {member["type"] for member in members_of(fields)}
    return "id" in kinds and kinds.isdisjoint(("array", "any"))


def blank(document: Validator | None, path: FieldPath) -> Blank | None:
    entries = _entries(document, path)
    kinds = {member["type"] for each in entries for member in members_of([each["fieldType"]])}
    if "array" in kinds or all(each.get("optional") for each in entries):
        return Blank.ABSENT
    return Blank.NULL if kinds & {"null", "any"} else None


def cycles(references: Mapping[str, Iterable[Reference]]) -> list[list[str]]:
    """All the tables in groups, parents first. Tables that refer to each other share a group."""
    parents = {
        table: {each.table for each in own if each.table in references}
        for table, own in references.items()
    }
    ancestors = {table: _reachable(table, parents) for table in parents}
    groups = {
        table: tuple(t for t in parents if t == table or (t in above and table in ancestors[t]))
        for table, above in ancestors.items()
    }
    sorter = TopologicalSorter[tuple[str, ...]]()
    for table, group in groups.items():
        sorter.add(group, *(groups[each] for each in sorted(parents[table]) if each not in group))
    return list(map(list, sorter.static_order()))


def required(references: Mapping[str, Iterable[Reference]]) -> dict[str, list[Reference]]:
    return {table: [each for each in own if not each.blank] for table, own in references.items()}


def within(group: list[str], references: Mapping[str, Iterable[Reference]]) -> list[Reference]:
    """Those that make the group a cycle, if it is one."""
    return [each for table in group for each in references[table] if each.table in group]


def _reachable(table: str, parents: Mapping[str, set[str]]) -> set[str]:
    found, todo = set[str](), [table]
    while todo:
        new = parents[todo.pop()] - found
        found |= new
        todo += new
    return found


def _entries(document: Validator | None, path: FieldPath) -> list[dict[str, Any]]:
    """The field as each member of any union on the way declares it."""
    entries = [{"fieldType": document}] if document else []
    for name in path:
        here = members_of((each["fieldType"] for each in entries), through="array")
        entries = [v["value"][name] for v in here if v["type"] == "object" and name in v["value"]]
    return entries


def _leaves(document: Validator | None, path: FieldPath) -> Iterator[Validator]:
    return members_of((each["fieldType"] for each in _entries(document, path)), through="array")


def _paths_of_ids(validator: Validator, path: FieldPath) -> Iterator[FieldPath]:
    for member in members_of([validator], through="array"):
        if member["type"] == "id" and path != ("_id",):
            yield path
        elif member["type"] == "object":
            for name, entry in member["value"].items():
                yield from _paths_of_ids(entry["fieldType"], (*path, name))

"""A table's JSON Schema: its types, and which of its foreign keys are references."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import sqlalchemy as sa

from connector_kit.catalog import KeyPaths, stream_label
from connector_kit.errors import quoted
from destination_ingress.records.schemas import Schema
from destination_ingress.sources.sql.dialect import Dialect, nullable
from destination_ingress.sources.sql.tables import ForeignKey, Table


class Survey(NamedTuple):
    """A look at the rows themselves, for what the declared types and constraints leave open."""

    connection: sa.Connection
    dialect: Dialect

    def usual_columns(self, table: Table) -> set[str]:
        tests = {name: each.usual.is_odd() for name, each in table.columns.items() if each.usual}
        if not tests:
            return set()
        counts = (sa.func.count(sa.case((is_odd, 1))) for is_odd in tests.values())
        found = self.connection.execute(table.select().add_columns(*counts)).one()
        return {name for name, odd in zip(tests, found, strict=True) if not odd}

    def count_unmatched(self, table: Table, column: str, parent: Table, key: str) -> int:
        """A constraint can be unchecked, and a collation can let "abc" stand for "ABC"."""
        children, parents = table.clause.alias(), parent.clause.alias()
        ours, theirs = children.c[column], parents.c[key]
        spelling = self.dialect.spelling
        matches = (theirs == ours) & (spelling(theirs) == spelling(ours))
        joined = children.outerjoin(parents, matches)
        query = sa.select(sa.func.count(ours)).select_from(joined).where(theirs.is_(None))
        return self.connection.execute(query).scalar_one()


def json_schema(
    table: Table, chosen: Mapping[Table, KeyPaths], survey: Survey | None = None
) -> Schema:
    """`chosen` has the tables of the sync, each with the key that it is stored by."""
    usual = survey.usual_columns(table) if survey else set()
    properties = {}
    for name, column in table.columns.items():
        schema = column.usual.schema if column.usual and name in usual else column.schema
        schema = schema if name in table.required else nullable(schema)
        properties[name] = schema | _link(table, name, chosen, survey)
    return {
        "type": "object",
        "properties": properties,
        "required": list(properties),
        "additionalProperties": False,
        "x-exact": True,
    }


def _link(
    table: Table, column: str, chosen: Mapping[Table, KeyPaths], survey: Survey | None
) -> dict[str, Any]:
    found = [
        _parent(table, foreign_key, chosen, survey)
        for foreign_key in table.foreign_keys
        if column in foreign_key.columns and table in chosen
    ]
    parents = {each.id for each in found if isinstance(each, Table)}
    if len(parents) == 1:
        namespace, name = parents.pop()
        return {"x-references": {"stream": name, "namespace": namespace}}
    if parents:
        return {"x-not-a-reference": "it is a foreign key to several tables"}
    return {"x-not-a-reference": found[0]} if found else {}


def _parent(
    table: Table, foreign_key: ForeignKey, chosen: Mapping[Table, KeyPaths], survey: Survey | None
) -> Table | str:
    """The table that the key refers to, or else why it keeps its plain value."""
    label = stream_label(foreign_key.parent)
    if len(foreign_key.columns) > 1:
        return f"it is one of several columns of a foreign key to {label}"
    (column,) = foreign_key.columns
    if chosen[table] == ((column,),):
        return "it is the table's own key"
    if (parent := next((each for each in chosen if each.id == foreign_key.parent), None)) is None:
        return f"its parent {label} is left out"
    key = foreign_key.parent_columns[0]
    if chosen[parent] != ((key,),):
        return f"it refers to column {quoted(key)} of {label}, which is not that table's key"
    if survey and (count := survey.count_unmatched(table, column, parent, key)):
        return f"in {count:,} of its rows it is not exactly the key of a row of {label}"
    return parent

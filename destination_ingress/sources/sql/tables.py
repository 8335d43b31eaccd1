"""The tables and views of a schema, as the database describes them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import sqlalchemy as sa

from connector_kit.catalog import StreamId, stream_label
from destination_ingress.sources.sql.dialect import Column, Dialect


class ForeignKey(NamedTuple):
    columns: list[str]
    parent: StreamId
    parent_columns: list[str]


@dataclass(frozen=True, eq=False)
class Table:
    id: StreamId  # A table of the default schema has no namespace.
    clause: sa.TableClause
    columns: dict[str, Column]
    required: set[str]  # The columns that are never null.
    key: list[str]
    foreign_keys: list[ForeignKey]
    is_view: bool
    is_internal: bool
    problem: Exception | None  # Why the database does not describe it.

    @property
    def label(self) -> str:
        return f"table {stream_label(self.id)}"

    def select(self, *conditions: sa.ColumnElement[bool]) -> sa.Select[Any]:
        return sa.select().select_from(self.clause).where(*conditions)


def reflect(
    inspector: sa.Inspector, dialect: Dialect, schema: str, default_schema: str | None
) -> list[Table]:
    def stream_id(schema: str, name: str) -> StreamId:
        return (None if schema == default_schema else schema, name)

    connection = cast(sa.Connection, inspector.bind)
    internal = dialect.internal_tables(connection, schema)
    plain = set(inspector.get_table_names(schema))
    described = dialect.columns(inspector, schema)
    sound = [name for name, found in described.items() if isinstance(found, list)]
    # To SQLAlchemy, no names means all.
    keys = inspector.get_multi_pk_constraint(schema, sound) if sound else {}
    foreign_keys = dialect.foreign_keys(inspector, schema, sound) if sound else {}
    tables = []
    for name, found in sorted(described.items()):
        reflected, problem = (found, None) if isinstance(found, list) else ([], found)
        # They have no types, so that SQLAlchemy converts no value on the way.
        values = [
            sa.column(sa.quoted_name(c["name"], True), sa.types.NullType()) for c in reflected
        ]
        clause = sa.table(sa.quoted_name(name, True), *values, schema=sa.quoted_name(schema, True))
        key = keys[schema, name]["constrained_columns"] if (schema, name) in keys else []
        key = key and dialect.key(connection, clause, key)
        not_null = {each["name"] for each in reflected if not each["nullable"]}
        tables.append(
            Table(
                id=stream_id(schema, name),
                clause=clause,
                columns={
                    each["name"]: dialect.column(value, each)
                    for value, each in zip(values, reflected, strict=True)
                },
                # An outer join can put nulls in any column of a view.
                required=(not_null if name in plain else set()) | set(key if not key[1:] else ()),
                key=key,
                foreign_keys=[
                    ForeignKey(
                        each["constrained_columns"],
                        stream_id(each["referred_schema"] or schema, each["referred_table"]),
                        each["referred_columns"],
                    )
                    for each in foreign_keys.get((schema, name), [])
                ],
                is_view=name not in plain,
                is_internal=name in internal,
                problem=problem,
            )
        )
    return tables

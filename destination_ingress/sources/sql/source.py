"""A SQL database as a source: its tables are the streams, all read in one snapshot."""

import json
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from connector_kit.catalog import Stream, StreamId, parse_catalog
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records import Record, State
from destination_ingress.sources.base import Block, IteratorReading, Outcome, Reading
from destination_ingress.sources.catalog_builder import build_catalog
from destination_ingress.sources.sql.database import Database
from destination_ingress.sources.sql.positions import (
    Increment,
    Position,
    parse_positions,
    refuse_an_unfit_cursor,
    state_message,
)
from destination_ingress.sources.sql.schemas import Survey, json_schema
from destination_ingress.sources.sql.tables import Table, reflect

_BLOCK_BYTES = 2**18


class SqlSource:
    def __init__(self, url: str) -> None:
        self.streams: list[Stream] = []
        self._database = Database(url)
        self._tables: dict[StreamId, Table] = {}
        self._default_schema: str | None = None

    def catalog(
        self,
        *,
        streams: Sequence[str] = (),
        modes: Sequence[str] = (),
        keys: Sequence[str] = (),
        cursors: Sequence[str] = (),
        surveys: bool = False,
    ) -> dict[str, Any]:
        """A configured catalog. With `surveys`, a pass over the rows makes its types closer."""
        self._reflect(streams)
        offered = [table for table in self._tables.values() if streams or not table.is_internal]
        if not offered:
            raise ConfigError(
                f"The database shows this user no table in {quoted(self._default_schema or '')}. "
                "Check the URL and the user's rights, or give --stream SCHEMA.TABLE."
            )
        catalog = build_catalog(
            json.dumps({"streams": [_described(table) for table in offered]}),
            streams=[self._without_default_schema(name) for name in streams],
            modes=list(modes),
            keys=list(keys),
            cursors=list(cursors),
            overwrites=True,
        )
        chosen = {self._table_of(stream): stream.key for stream in parse_catalog(catalog)}
        with self._database.snapshot() if surveys else nullcontext() as connection:
            survey = None if connection is None else Survey(connection, self._database.dialect)
            for entry, table in zip(catalog["streams"], chosen, strict=True):
                with self._database.reading(table):
                    entry["stream"]["json_schema"] = json_schema(table, chosen, survey)
        return catalog

    def choose(self, catalog: Any) -> None:
        """No appended row is sent twice, so one that equals an earlier row is a new one."""
        self.streams = [replace(s, repeats_its_boundary=False) for s in parse_catalog(catalog)]

    def read(self, state: str | None = None) -> Reading:
        if any(stream.id not in self._tables for stream in self.streams):  # As with --catalog.
            self._reflect([f"{s.namespace}.{s.name}" for s in self.streams if s.namespace])
        tables = {stream: self._table_of(stream) for stream in self.streams}
        positions = parse_positions(state, list(filter(_has_a_cursor, self.streams)))
        return IteratorReading(self._blocks(_parents_first(tables), positions), Outcome.WHOLE)

    def _reflect(self, names: Sequence[str]) -> None:
        """The default schema, and each other that one of these names starts with."""
        dialect = self._database.dialect
        with self._database.inspector() as inspector:
            self._default_schema = default = dialect.default_schema(inspector)
            others = inspector.get_schema_names() if any("." in name for name in names) else []
            named = [s for s in others if any(name.strip().startswith(f"{s}.") for name in names)]
            self._tables = {
                table.id: table
                for schema in dict.fromkeys([default, *named])
                if schema
                for table in reflect(inspector, dialect, schema, default)
            }

    def _without_default_schema(self, name: str) -> str:
        is_a_table = (None, name) in self._tables
        return name if is_a_table else name.removeprefix(f"{self._default_schema}.")

    def _table_of(self, stream: Stream) -> Table:
        namespace = None if stream.namespace == self._default_schema else stream.namespace
        if (table := self._tables.get((namespace, stream.name))) is None:
            raise ConfigError(f"The database has no table {stream.label}. Check the catalog.")
        if table.problem:
            raise self._database.refusal(table, table.problem)
        if _has_a_cursor(stream):
            refuse_an_unfit_cursor(stream, table)
        return table

    def _blocks(
        self, tables: dict[Stream, Table], positions: dict[StreamId, Position]
    ) -> Iterator[Block]:
        database, dialect = self._database, self._database.dialect
        increments, count = {}, 0
        with database.snapshot() as connection:
            for table in tables.values():
                with database.reading(table):
                    if not table.is_view:
                        dialect.hold(connection, table.clause)
            for stream, table in tables.items():  # What is refused, is refused before any record.
                with database.reading(table):
                    connection.execute(table.clause.select().limit(0)).all()
                    if _has_a_cursor(stream):
                        saved = positions.get(stream.id)
                        increments[stream] = Increment(connection, dialect, table, stream, saved)
            for stream, table in tables.items():
                strict = not any(column.is_verbatim for column in table.columns.values())
                with database.reading(table):
                    if increment := increments.get(stream):
                        rows = increment.rows()
                    else:
                        rows = dialect.rows(connection, table.select(), table.columns)
                    records, size = [], 0
                    for row in rows:
                        count += 1
                        records.append(Record(stream, count, row, strict))
                        if (size := size + len(row)) >= _BLOCK_BYTES:
                            yield Block(records)
                            records, size = [], 0
                states = []
                if increment:  # Rows come in no order, so only the end of a table is a position.
                    count += 1
                    states = [State(count, stream.id, state_message(stream, increment.position))]
                yield Block(records, states)


def _has_a_cursor(stream: Stream) -> bool:
    return stream.sync_mode == "incremental"


def _described(table: Table) -> dict[str, Any]:
    namespace, name = table.id
    return {
        "name": name,
        "namespace": namespace,
        "json_schema": json_schema(table, {}),
        "supported_sync_modes": ["full_refresh", "incremental"],
        "source_defined_primary_key": [[column] for column in table.key],
    }


def _parents_first(tables: dict[Stream, Table]) -> dict[Stream, Table]:
    """As far as cycles allow, so that few references have to wait for their parent."""
    streams = {table.id: stream for stream, table in tables.items()}
    ordered: dict[Stream, Table] = {}
    entered = set()
    pending = list(reversed(tables))
    while pending:
        stream = pending[-1]
        if stream in entered:
            ordered.setdefault(pending.pop(), tables[stream])
        else:
            entered.add(stream)
            parents = (streams.get(key.parent) for key in tables[stream].foreign_keys)
            pending += [parent for parent in parents if parent and parent not in entered]
    return ordered

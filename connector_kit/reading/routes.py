"""The older export routes, which every server has, as served today and in 2023."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import msgspec
from msgspec import Raw

from connector_kit.catalog import StreamId, stream_label
from connector_kit.convex import not_convex
from connector_kit.errors import ConfigError
from connector_kit.http import HttpClient, HttpError
from connector_kit.reading.export_api import ExportApi, Fresh, selection, stuck
from connector_kit.reading.pages import Page, Revision
from connector_kit.reading.progress import Listing
from connector_kit.reading.queries import NoQuery, Queries

# One table that the server cannot describe fails `json_schemas` for all of them.
_NO_SCHEMAS = frozenset(
    {"NoSchemaForExport", "NoTableDefinitionForExport", "UnsupportedSchemaForExport"}
)
# A snapshot of a table that does not exist is empty, and still tells the server's time.
_NO_TABLE: StreamId = (None, "source_egress_clock")
_CURSORS_REMEMBERED = 64


class SnapshotHead(msgspec.Struct, rename="camel"):
    has_more: bool
    snapshot: int
    cursor: str | int | None = None


class DeltasHead(msgspec.Struct, rename="camel"):
    has_more: bool
    cursor: int


class _Table(msgspec.Struct):
    name: str
    columns: list[str]


class _Columns(msgspec.Struct, rename="camel"):
    by_component: dict[str, list[_Table]]


class _Header(msgspec.Struct, gc=False):
    id: str = msgspec.field(name="_id")
    ts: int = msgspec.field(name="_ts")
    table: str = msgspec.field(name="_table", default="")  # Not sent in 2023.
    component: str = msgspec.field(name="_component", default="")
    deleted: bool | None = msgspec.field(name="_deleted", default=None)


_decode_values = msgspec.json.Decoder(list[Raw]).decode
_decode_headers = msgspec.json.Decoder(list[_Header]).decode


def check_access(http: HttpClient) -> None:
    api = ExportApi(http)
    with api.explained():
        reply = api.get_if_served("test_streaming_export_connection")
    if reply is None:
        Routes(http)
    elif reply.body.strip() != b"null":
        raise not_convex(http.host, reply)


class Routes:
    """Making one asks the deployment what it holds and which dialect it speaks.

    Documents come in the lossy `json` format, unless `is_tagged` is asked for or is all that the
    server has. Then they come in `convex_json`.
    """

    def __init__(self, http: HttpClient, *, is_tagged: bool = False) -> None:
        self.api = ExportApi(http)
        self._is_of_2023 = False
        self._old_schemas: dict[StreamId, Any] | None = None
        self._tables_now = Fresh(self._columns)
        columns = self._columns()
        # An older server takes one table a request, and may not say whose a change is.
        self.is_current = columns is not None
        if columns is None:
            with self.api.explained():
                self._old_schemas = self._schemas_of_an_old_server()
            columns = {table: [] for table in self._old_schemas or ()}
        self.tables = columns  # With their field names, as far as the server knows them.
        self.is_tagged = is_tagged or self._is_of_2023

    def lacks(self, table: StreamId) -> bool:
        """Whether the table was known not to exist. Reading it would just yield nothing."""
        if self.is_current or self._old_schemas is not None:
            return table not in self.tables
        return table[0] is not None  # Components are newer than this server.

    def has_now(self, table: StreamId) -> bool:
        """A size above 0 proves it, and spares the server the replay of its log for a list."""
        with suppress(NoQuery):
            if table[0] is None and Queries(self.api).count(table[1]):
                return True
        return table in (self._tables_now.get() or ())

    def schemas(self) -> dict[StreamId, Any]:
        """The server's schema of each table; none at all if one table is beyond it."""
        if not self.is_current:
            if self._old_schemas is None:
                raise ConfigError(
                    "Convex cannot describe a table that is very wide or has unusual field names, "
                    "and this older server has no other way to list its tables. Declare that "
                    "table in schema.ts, or upgrade the deployment."
                )
            return self._old_schemas
        with self.api.explained():
            try:
                reply = self.api.get(
                    "json_schemas", deltaSchema="true", byComponent="true", format="json"
                )
            except HttpError as error:
                if error.reply.code in _NO_SCHEMAS:
                    return {}
                raise
        return {
            (component or None, name): schema
            for component, tables in self.api.parse(reply, dict[str, dict[str, Any]]).items()
            for name, schema in tables.items()
        }

    def now(self) -> int:
        """The server's time, which alone can say where a busy deployment's changes end."""
        # What a server of 2023 says of a missing table is not documented.
        probed = next(iter(self.tables), _NO_TABLE) if self._is_of_2023 else _NO_TABLE
        return self.snapshot_page(probed).head.snapshot

    @cached_property
    def earlier(self) -> int:
        """A time of the server's from before whatever is asked next."""
        return self.now()

    def snapshot(
        self, table: StreamId, start: Listing | int | None = None, *, ids_only: bool = False
    ) -> Iterator[Page[SnapshotHead]]:
        """The pages of the live tablet: from a place in a walk, at a time, or as it is now."""
        recent: deque[str] = deque(maxlen=_CURSORS_REMEMBERED)
        while True:
            if isinstance(start, Listing):
                recent.append(start.cursor)
            page = self.snapshot_page(table, start, ids_only=ids_only)
            head = page.head
            if head.has_more and (head.cursor in (None, "") or str(head.cursor) in recent):
                raise stuck(f"the snapshot of table {stream_label(table)}")
            yield page
            if not head.has_more:
                return
            start = Listing(head.snapshot, str(head.cursor))

    def snapshot_page(
        self, table: StreamId, start: Listing | int | None = None, *, ids_only: bool = False
    ) -> Page[SnapshotHead]:
        at, cursor = (start.snapshot, start.cursor) if isinstance(start, Listing) else (start, None)
        method, chosen = self._choose([table], ids_only, post=ids_only)
        arguments = {**chosen, "snapshot": at, "cursor": cursor}
        decode = partial(_revisions, table)
        with self.api.explained():
            page = self.api.page(method, "list_snapshot", arguments, SnapshotHead, decode)
        with self.api.understood("list_snapshot"):
            if at not in (None, page.head.snapshot):
                raise ValueError("The page is of another snapshot.")
        return page

    def deltas(
        self, tables: list[StreamId], after: int, until: int, *, ids_only: bool = False
    ) -> Iterator[Page[DeltasHead]]:
        """Pages that reach at least to `until`. More than one table needs `is_current`."""
        while True:
            page = self.deltas_page(tables, after, ids_only=ids_only)
            if page.head.has_more and page.head.cursor <= after:
                raise stuck("the list of changes")
            yield page
            after = page.head.cursor
            if not page.head.has_more or after >= until:
                return

    def deltas_page(
        self, tables: list[StreamId], after: int, *, ids_only: bool = False
    ) -> Page[DeltasHead]:
        method, chosen = self._choose(tables, ids_only, post=True)
        arguments = {**chosen, "cursor": after}
        decode = partial(_revisions, tables[0] if len(tables) == 1 else None)
        with self.api.explained():
            return self.api.page(method, "document_deltas", arguments, DeltasHead, decode)

    def _choose(
        self, tables: list[StreamId], ids_only: bool, *, post: bool
    ) -> tuple[str, dict[str, object]]:
        """The method and the arguments that select these tables."""
        format = "convex_json" if self.is_tagged else "json"
        if post and self.is_current:
            return "POST", {"format": format, "selection": selection(tables, ids_only=ids_only)}
        ((component, name),) = tables
        # Servers from before March 2026 ignore `tableName`, which is the spelling in the docs of
        # 2023. Both at once select everything.
        spelling = "tableName" if self._is_of_2023 else "table_name"
        return "GET", {"format": format, spelling: name, "component": component}

    def _columns(self) -> dict[StreamId, list[str]] | None:
        with self.api.explained():
            reply = self.api.get_if_served("get_table_column_names")
        if reply is None:
            return None
        return {
            (component or None, table.name): table.columns
            for component, tables in self.api.parse(reply, _Columns).by_component.items()
            for table in tables
        }

    def _schemas_of_an_old_server(self) -> dict[StreamId, Any] | None:
        format = "convex_json" if self._is_of_2023 else "json"
        try:
            reply = self.api.get("json_schemas", deltaSchema="true", format=format)
        except HttpError as error:
            if error.reply.code in _NO_SCHEMAS:
                return None
            # How a 2023 server words its refusal of the format is not documented.
            if not self._is_of_2023 and error.reply.status in (400, 422):
                self._is_of_2023 = True
                return self._schemas_of_an_old_server()
            raise
        schemas = self.api.parse(reply, dict[str, Any])
        return {(None, name): schema for name, schema in schemas.items()}


def _revisions(only_table: StreamId | None, array: bytes) -> list[Revision]:
    revisions = [
        Revision(header.ts, value, header.table, header.component, header.deleted, header.id)
        for header, value in zip(_decode_headers(array), _decode_values(array), strict=True)
    ]
    for revision in revisions:
        if not revision.table:
            if only_table is None:
                raise ValueError("A change names no table.")
            revision.component, revision.table = only_table[0] or "", only_table[1]
    return revisions

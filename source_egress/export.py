"""Convex's streaming export routes, as served today and in 2023."""

import json
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import msgspec

from connector_kit.catalog import StreamId, stream_label
from connector_kit.convex import explain_refusal, not_convex
from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.http import HttpClient, HttpError, Reply
from source_egress.pages import Page, changes_page, snapshot_page
from source_egress.state import Snapshot

T = TypeVar("T")

_POSITION_LOST = frozenset(
    {
        "InvalidListSnapshotCursor",
        "InvalidWindowToReadDocuments",
        "SnapshotTooNew",
        "SnapshotTooOld",
    }
)
# One table that the server cannot describe fails `json_schemas` for all of them.
_NO_SCHEMAS = frozenset(
    {"NoSchemaForExport", "NoTableDefinitionForExport", "UnsupportedSchemaForExport"}
)
# A snapshot of a table that does not exist is empty, and still tells the server's time.
_NO_TABLE: StreamId = (None, "source_egress_clock")
_CURSORS_REMEMBERED = 64


class PositionLost(ConfigError):
    """The server can no longer continue from a cursor. The message is its error code."""


class _Table(msgspec.Struct):
    name: str
    columns: list[str]


class _Columns(msgspec.Struct, rename="camel"):
    by_component: dict[str, list[_Table]]


def check_access(http: HttpClient) -> None:
    with _explained(http):
        reply = _get_if_served(http, "test_streaming_export_connection")
    if reply is None:
        Export(http)
    elif reply.body.strip() != b"null":
        raise not_convex(http.host, reply)


class Export:
    """Making one asks the deployment what it holds and which dialect it speaks."""

    def __init__(self, http: HttpClient) -> None:
        self._http = http
        self._format = "json"
        self._old_schemas: dict[StreamId, Any] | None = None
        # The field names of each table, as far as the server knows them.
        self.tables: dict[StreamId, list[str]]
        with _explained(http):
            reply = _get_if_served(http, "get_table_column_names")
            # An older server takes one table a request, and may not say whose a change is.
            self.is_current = reply is not None
            if reply is None:
                self._old_schemas = self._schemas_of_an_old_server()
                self.tables = {table: [] for table in self._old_schemas or ()}
            else:
                self.tables = {
                    (component or None, table.name): table.columns
                    for component, tables in self._parse(reply, _Columns).by_component.items()
                    for table in tables
                }

    def lacks(self, table: StreamId) -> bool:
        """Whether the table is known not to exist. Reading it would just yield nothing."""
        if self.is_current or self._old_schemas is not None:
            return table not in self.tables
        return table[0] is not None  # Components are newer than this server.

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
        with _explained(self._http):
            try:
                reply = self._get("json_schemas", deltaSchema="true", byComponent="true")
            except HttpError as error:
                if error.reply.code in _NO_SCHEMAS:
                    return {}
                raise
        return {
            (component or None, name): schema
            for component, tables in self._parse(reply, dict[str, dict[str, Any]]).items()
            for name, schema in tables.items()
        }

    def snapshot(self, table: StreamId, start: Snapshot | None = None) -> Iterator[Page]:
        recent = deque([start.cursor] if start else [], maxlen=_CURSORS_REMEMBERED)
        while True:
            page = self._snapshot_page(table, start)
            if not isinstance(page.reached, Snapshot):
                yield page
                return
            start = page.reached
            if not start.cursor or start.cursor in recent:
                raise _stuck(f"the snapshot of table {stream_label(table)}")
            recent.append(start.cursor)
            yield page

    def changes(self, tables: list[StreamId], after: int) -> Iterator[Page]:
        """Every change up to now, at least. More than one table needs `is_current`."""
        end = None
        while True:
            page = self._changes_page(tables, after)
            if not page.has_more:
                yield page
                return
            if page.reached.timestamp <= after:
                raise _stuck("the list of changes")
            yield page
            after = page.reached.timestamp
            # A busy deployment always has more. Only its own clock can say where now is.
            if end is None:
                probed = _NO_TABLE if self.is_current else tables[0]
                end = self._snapshot_page(probed, None).reached.timestamp
            if after >= end:
                return

    def _snapshot_page(self, table: StreamId, start: Snapshot | None) -> Page:
        component, name = table
        with _explained(self._http):
            reply = self._get(
                "list_snapshot",
                tableName=name,
                component=component,
                snapshot=start and start.timestamp,
                cursor=start and start.cursor,
            )
        with self._understood("list_snapshot"):
            page = snapshot_page(reply.body, table, encoded=not self.is_current)
            if start and page.reached.timestamp != start.timestamp:
                raise ValueError("The page is of another snapshot.")
        return page

    def _changes_page(self, tables: list[StreamId], after: int) -> Page:
        only_table = tables[0] if len(tables) == 1 else None
        with _explained(self._http):
            if self.is_current:
                arguments = {"cursor": after, "format": "json", "selection": _selection(tables)}
                body = json.dumps(arguments).encode()
                reply = self._http.request("POST", "/api/document_deltas", body=body)
            else:
                ((_, name),) = tables
                reply = self._get("document_deltas", tableName=name, cursor=after)
        with self._understood("document_deltas"):
            return changes_page(reply.body, only_table, encoded=not self.is_current)

    def _schemas_of_an_old_server(self) -> dict[StreamId, Any] | None:
        try:
            reply = self._get("json_schemas", deltaSchema="true")
        except HttpError as error:
            if error.reply.code in _NO_SCHEMAS:
                return None
            # How a 2023 server words its refusal of the format is not documented.
            if self._format == "json" and error.reply.status in (400, 422):
                self._format = "convex_json"
                return self._schemas_of_an_old_server()
            raise
        return {(None, name): schema for name, schema in self._parse(reply, dict[str, Any]).items()}

    def _get(self, route: str, **arguments: object) -> Reply:
        params = {name: str(value) for name, value in arguments.items() if value is not None}
        return self._http.request("GET", f"/api/{route}", params={**params, "format": self._format})

    def _parse(self, reply: Reply, shape: type[T]) -> T:
        try:
            return msgspec.json.decode(reply.body, type=shape)
        except (ValueError, msgspec.DecodeError):
            raise not_convex(self._http.host, reply) from None

    @contextmanager
    def _understood(self, route: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, msgspec.DecodeError):  # Its text can quote a document.
            raise TransientError(
                f"Convex at {self._http.host} answered {route} with something other than the page "
                "asked for. Run the sync again, and if it persists, check any proxy in between."
            ) from None


def _get_if_served(http: HttpClient, route: str) -> Reply | None:
    try:
        return http.request("GET", f"/api/{route}")
    except HttpError as error:
        if error.reply.status == 404:
            return None
        raise


@contextmanager
def _explained(http: HttpClient) -> Iterator[None]:
    try:
        yield
    except HttpError as error:
        if error.reply.code in _POSITION_LOST:
            raise PositionLost(error.reply.code) from None
        raise explain_refusal(error, http.host) from None


def _selection(tables: list[StreamId]) -> Mapping[str, object]:
    components: dict[str, dict[str, object]] = {}
    for component, name in tables:
        selected = components.setdefault(component or "", {"_other": "excluded"})
        selected[name] = {"_other": "included"}
    return {"_other": "excluded", **components}


def _stuck(what: str) -> ConnectorError:
    return ConnectorError(
        f"Convex says that {what} goes on, but its cursor has stopped moving. Run the sync again "
        "to resume it. If that persists, check for a proxy that caches replies, or ask Convex."
    )

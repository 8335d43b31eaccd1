"""The rows of a table, by whichever route the deployment and the key allow."""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

from connector_kit.errors import ConfigError, TransientError, quoted
from connector_kit.http import HttpClient
from connector_kit.output import Output
from connector_kit.reading.change_log import ChangeLog, ChangesUnknown
from connector_kit.reading.export_api import ExportApi, NoExport
from connector_kit.reading.feed import ChangeFeed
from connector_kit.reading.guard import NeedsSnapshot
from connector_kit.reading.progress import PositionLost, Progress, TableReplaced
from connector_kit.reading.queries import ImportState, NoQuery, Queries, replaced_in_mid_read
from connector_kit.reading.routes import Routes
from connector_kit.reading.values import as_export_json


class TableReader:
    """Rows are JSON in Convex's lossless `export_json`, where 42 is an int64 and 42.0 a float.

    Each has `_id` and `_creationTime`. A missing table is empty, and no row of a running or failed
    import is ever seen. A key that cannot read gets a `ConfigError`.
    """

    def __init__(self, http: HttpClient, output: Output) -> None:
        self._http = http
        self._output = output
        self._api = ExportApi(http)
        self._queries = Queries(self._api)

    def rows(self, table: str, *, is_small: bool = False) -> Iterator[list[bytes]]:
        """Each row once, in short lists. A row that changes meanwhile comes in either version.

        A table that `is_small` starts no data sync, which Convex would list and audit. Raises
        `TransientError` if the table is replaced meanwhile.
        """
        if is_small or not self.has_export:
            with suppress(NoQuery):
                yield from filter(None, self._queries.rows(table))
                return
        if not self.has_export:
            raise _unreadable(table)
        if self._routes and self._routes.lacks((None, table)) and self._size(table) != 0:
            del self._routes  # The table is newer than their list.
        assert self._routes
        yield from self._exported_rows(self._routes, table, uses_data_sync=not is_small)

    def count(self, table: str) -> int:
        size = self._size(table)
        return sum(map(len, self.rows(table))) if size is None else size

    def columns(self, table: str) -> set[str] | None:
        """The top-level fields that any row had when first asked. None if Convex cannot say."""
        names = self._routes.tables.get((None, table), ()) if self._routes else ()
        # A very wide or varied table shows only these two, as an empty one does.
        return set(names) - {"_id", "_creationTime"} or None

    def now(self) -> int | None:
        """The server's time, for `changes`. None where the plan has no export."""
        return self._routes.now() if self._routes and self._routes.is_current else None

    def changes(self, table: str, since: int | str) -> ChangeLog:
        if not (self._routes and self._routes.is_current):
            raise ChangesUnknown
        return ChangeLog(self._routes, table, since)

    def newest_row(self, table: str) -> bytes | None:
        """On SQLite this loads the whole table and stalls the app, so it is for hosted plans."""
        try:
            return next(iter(self._queries.newest_rows(table, 1)), None)
        except NoQuery:
            raise _unreadable(table) from None

    def newest_first(self, table: str) -> Iterator[bytes]:
        """Of a small table. A row may come twice."""
        try:
            yield from self._queries.newest_first(table)
        except NoQuery:
            rows = [row for page in self.rows(table, is_small=True) for row in page]
            yield from sorted(rows, key=lambda row: -json.loads(row)["_creationTime"])

    @cached_property
    def can_follow_imports(self) -> bool:
        """It takes the permission deployment:backups:view."""
        try:
            self._queries.latest_imports()
        except (NoQuery, ConfigError):
            return False
        return True

    def import_state(self, import_id: str) -> ImportState:
        try:
            return self._queries.import_state(import_id)
        except NoQuery:
            raise TransientError("Convex would not tell how an import went. Try again.") from None

    @property
    def has_export(self) -> bool:
        return self._routes is not None

    @cached_property
    def _routes(self) -> Routes | None:
        """Kept, since the server replays its log to list the tables."""
        try:
            return Routes(self._http, is_tagged=True)
        except NoExport:
            return None

    def _size(self, table: str) -> int | None:
        try:
            return self._queries.count(table)
        except NoQuery:
            return None

    def _exported_rows(
        self, routes: Routes, table: str, *, uses_data_sync: bool = True
    ) -> Iterator[list[bytes]]:
        progress = Progress((None, table), rows_once=True)
        if routes.lacks(progress.table):
            return
        feed = ChangeFeed(routes, self._output, uses_data_sync=uses_data_sync)
        was_listed = False
        try:
            for step in feed.advance(progress):
                was_listed |= bool(step.position and step.position.listing)
                if step.from_data_sync:
                    yield [bytes(row.value) for row in step.revisions]
                elif step.revisions:
                    with self._api.understood("list_snapshot"):
                        rows = [as_export_json(row.value) for row in step.revisions]
                    yield rows
            if was_listed:  # `list_snapshot` goes on with a tablet that has been replaced.
                feed.guard.check(progress)
        except (TableReplaced, NeedsSnapshot):
            raise replaced_in_mid_read(table) from None
        except PositionLost as lost:
            raise TransientError(
                f"Convex lost its place in table {quoted(table)} ({lost.message}). Run the sync "
                "again."
            ) from None


def _unreadable(table: str) -> ConfigError:
    return ConfigError(
        f"Convex did not let this key read table {quoted(table)}. Reading needs a deploy key with "
        "the permission deployment:data:view. Create one that has it."
    )

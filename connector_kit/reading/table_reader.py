"""The rows of a table, by whichever route the deployment and the key allow."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from connector_kit.errors import ConfigError, TransientError, quoted
from connector_kit.http import HttpClient
from connector_kit.output import Output
from connector_kit.reading.export_api import ExportApi, NoExport
from connector_kit.reading.feed import ChangeFeed
from connector_kit.reading.guard import NeedsSnapshot
from connector_kit.reading.progress import PositionLost, Progress, TableReplaced
from connector_kit.reading.queries import NoQuery, Queries, replaced_in_mid_read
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

    def rows(self, table: str) -> Iterator[list[bytes]]:
        """Each row once, in short lists. A row that changes meanwhile comes in either version.

        Raises `TransientError` if the table is replaced meanwhile.
        """
        try:
            routes = Routes(self._http, is_tagged=True)
        except NoExport:
            try:
                yield from filter(None, self._queries.rows(table))
            except NoQuery:
                raise _unreadable(table) from None
        else:
            yield from self._exported_rows(routes, table)

    def first_rows(self, table: str, count: int) -> list[bytes]:
        """Up to `count` rows for the price of one page; the newest, if the server can say."""
        with suppress(NoQuery):
            return self._queries.newest_rows(table, count)
        try:
            routes = Routes(self._http, is_tagged=True)
        except NoExport:
            raise _unreadable(table) from None
        if routes.lacks((None, table)):
            return []
        batches = routes.snapshot_page((None, table)).batches((None, table))
        first = islice((row for batch in batches for row in batch), count)
        with self._api.understood("list_snapshot"):
            return [as_export_json(row.value) for row in first]

    def small_table(self, table: str) -> list[bytes]:
        """All the rows. Unlike `rows`, it starts no sync, which Convex would list and audit."""
        with suppress(NoQuery):
            return [row for rows in self._queries.rows(table) for row in rows]
        try:
            routes = Routes(self._http, is_tagged=True)
        except NoExport:
            raise _unreadable(table) from None
        batches = self._exported_rows(routes, table, uses_data_sync=False)
        return [row for rows in batches for row in rows]

    def count(self, table: str) -> int:
        with suppress(NoQuery):
            return self._queries.count(table)
        return sum(map(len, self.rows(table)))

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

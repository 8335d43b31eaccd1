"""Which rows a table really held at one time, from `list_snapshot`, which sees no hidden row."""

from collections.abc import Iterable
from functools import cached_property

from connector_kit.catalog import StreamId
from connector_kit.reading.pages import Revision
from connector_kit.reading.routes import Routes
from connector_kit.scratch import Scratch

_SMALL_TABLE_ROWS = 1024  # One full page.


class Versions:
    """The commit time of each of any number of ids, kept in a temporary file."""

    def __init__(self) -> None:
        schema = "CREATE TABLE versions (id TEXT PRIMARY KEY, ts) WITHOUT ROWID"
        self._scratch = Scratch("a table's ids", schema, cache_kilobytes=256)

    def add(self, revisions: Iterable[Revision]) -> None:
        rows = ((revision.id, revision.ts) for revision in revisions)
        self._scratch.run_many("INSERT OR REPLACE INTO versions VALUES (?, ?)", rows)

    def get(self, id: str) -> int | None:
        found = self._scratch.run("SELECT ts FROM versions WHERE id = ?", id)
        return next((ts for (ts,) in found), None)


class LiveRows:
    """Reads only ids, and only as many pages as its callers need."""

    def __init__(self, routes: Routes, table: StreamId, at: int) -> None:
        self.at = at
        self._table = table
        self._unread = routes.snapshot(table, at, ids_only=True)
        self._rows_read = 0
        self._has_more = True
        self._oldest: Revision | None = None

    @property
    def is_small(self) -> bool:
        while self._has_more and self._rows_read < _SMALL_TABLE_ROWS:
            self._read_page()
        return not self._has_more

    def row_no_newer_than(self, timestamp: int) -> Revision | None:
        while self._oldest is None or self._oldest.ts > timestamp:
            if not self._has_more:
                return None
            self._read_page()
        return self._oldest

    def version(self, id: str) -> int | None:
        while (version := self._versions.get(id)) is None and self._has_more:
            self._read_page()
        return version

    @cached_property
    def _versions(self) -> Versions:
        return Versions()

    def _read_page(self) -> None:
        page = next(self._unread)
        for batch in page.batches(self._table):
            self._versions.add(batch)
            self._rows_read += len(batch)
            oldest = min(batch, key=lambda revision: revision.ts)
            if self._oldest is None or oldest.ts < self._oldest.ts:
                self._oldest = oldest
                oldest.value = oldest.value.copy()  # Else it would keep its page in memory.
        self._has_more = page.head.has_more

"""Which rows a table really held at one time, from `list_snapshot`, which sees no hidden row."""

import sqlite3
import weakref
from collections.abc import Iterable
from functools import cached_property

from connector_kit.catalog import StreamId
from connector_kit.reading.pages import Revision
from connector_kit.reading.routes import Routes


class Versions:
    """The commit time of each of any number of ids, kept in a temporary file."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._database.execute("CREATE TABLE versions (id TEXT PRIMARY KEY, ts) WITHOUT ROWID")

    def add(self, revisions: Iterable[Revision]) -> None:
        rows = ((revision.id, revision.ts) for revision in revisions)
        self._database.executemany("INSERT OR REPLACE INTO versions VALUES (?, ?)", rows)

    def get(self, id: str) -> int | None:
        row = self._database.execute("SELECT ts FROM versions WHERE id = ?", [id]).fetchone()
        return int(row[0]) if row else None


class LiveRows:
    """Reads only ids, and only as many pages as its callers need."""

    def __init__(self, routes: Routes, table: StreamId, at: int) -> None:
        self.at = at
        self._table = table
        self._unread = routes.snapshot(table, at, ids_only=True)
        self._pages_read = 0
        self._has_more = True
        self._oldest: Revision | None = None

    @property
    def fits_a_page(self) -> bool:
        if not self._pages_read:
            self._read_page()
        return self._pages_read == 1 and not self._has_more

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
            oldest = min(batch, key=lambda revision: revision.ts)
            if self._oldest is None or oldest.ts < self._oldest.ts:
                self._oldest = oldest
                oldest.value = oldest.value.copy()  # Else it would keep its page in memory.
        self._pages_read += 1
        self._has_more = page.head.has_more

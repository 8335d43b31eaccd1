"""A transaction's place in time: its commit time, the time that it reads at, and the log."""

import math
import sqlite3
from collections.abc import Callable
from functools import cached_property
from typing import Any

SECOND = 10**9
DAY = 86_400 * SECOND
_SYSTEM_TABLET = 0
_IDLE = 5 * SECOND


class Clock:
    """A deployment's time, in nanoseconds since 1970."""

    def __init__(self, source: Callable[[], int]) -> None:
        self.source = source
        self.ahead = 0
        self._creation_time = 0.0

    def __call__(self) -> int:
        return self.source() + self.ahead

    def next_creation_time(self, ts: int) -> float:
        """In milliseconds. It always rises, even while the source stands still."""
        self._creation_time = max(ts / 1e6, math.nextafter(self._creation_time, math.inf))
        return self._creation_time


class Timeline:
    def __init__(self, connection: sqlite3.Connection, clock: Clock) -> None:
        self.db = connection
        self.clock = clock
        self._ts: int | None = None

    @property
    def ts(self) -> int:
        """This commit's time in nanoseconds: later than any that was handed out before."""
        if self._ts is None:
            self._ts = max(self.clock(), self._one("SELECT clock FROM deployment") + 1)
            self.db.execute(
                "UPDATE deployment SET clock = :ts, first_ts = coalesce(first_ts, :ts)",
                {"ts": self._ts},
            )
        return self._ts

    @cached_property
    def now(self) -> int:
        """The time that reads see: the last commit's, moved on when the deployment is idle."""
        latest = int(self._one("SELECT clock FROM deployment"))
        return latest if latest and self.clock() - latest < _IDLE else self.ts

    @property
    def retained_from(self) -> int:
        return int(self._one("SELECT retained_from FROM deployment"))

    @property
    def first_ts(self) -> int:
        return int(self._one("SELECT coalesce(first_ts, clock) FROM deployment"))

    def expire_history(self) -> None:
        self.db.execute("UPDATE deployment SET retained_from = ?", (self.ts,))
        self.db.execute("DELETE FROM log WHERE revision NOT IN (SELECT revision FROM documents)")

    def commit(self) -> None:
        self.db.execute("COMMIT")

    def commit_and_continue(self) -> None:
        self.commit()
        self.db.execute("BEGIN IMMEDIATE")
        self._ts = None

    def log_system_row(self, row_id: str) -> None:
        """Convex's system tables share the log, so their rows use up room in a page of it."""
        self._log(_SYSTEM_TABLET, row_id, None, 0)

    def _log(self, tablet_id: int, document_id: str, body: str | None, size: int) -> int | None:
        # A commit keeps one revision of a document, the last.
        return self.db.execute(
            "INSERT OR REPLACE INTO log VALUES (NULL, ?, ?, ?, ?, ?)",
            (tablet_id, document_id, self.ts, body, size),
        ).lastrowid

    def _one(self, query: str, *arguments: object) -> Any:
        return self.db.execute(query, arguments).fetchone()[0]

"""The open file: its transactions, its time, and the indexes that are being built."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from local_convex.storage import database_file
from local_convex.storage.import_log import ImportEntry
from local_convex.storage.tablets import Tablet
from local_convex.storage.timeline import Clock
from local_convex.storage.transaction import Transaction


class Database:
    def __init__(self, path: Path, clock: Callable[[], int], backfill_polls: int) -> None:
        self.clock = clock  # Nanoseconds since 1970.
        self.backfill_polls = backfill_polls  # How often a new key index is found not ready.
        # Called, with no lock held, just before a clear or an import swaps its tables in.
        self.before_swap: Callable[[], object] | None = None
        self.imports: dict[str, ImportEntry] = {}  # By id, oldest first.
        self._time = Clock(lambda: self.clock())
        self._backfill_polls_seen: dict[int, int] = {}
        self._lock = threading.Lock()
        self._connection = database_file.connect(path)
        self.secret: bytes = self._connection.execute("SELECT secret FROM deployment").fetchone()[0]

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def transaction(self, *, read_only: bool = False) -> Iterator[Transaction]:
        with self._lock:
            self._connection.execute("BEGIN" if read_only else "BEGIN IMMEDIATE")
            try:
                tx = Transaction(self._connection, self._time)
                yield tx
                tx.commit()
            except BaseException:
                self._connection.rollback()
                raise

    def log_import(self, table: str, mode: str) -> ImportEntry:
        with self.transaction() as tx:
            entry = ImportEntry(table, mode, created_ms=tx.now / 1e6)
            self.imports[entry.id] = entry
        return entry

    def start_backfill(self, tablet: Tablet) -> None:
        self._backfill_polls_seen[tablet.id] = 0

    def poll_backfill(self, tablet: Tablet) -> bool:
        """Whether the key index is ready. Call it inside a transaction.

        Polls stand in for time. A request that the backfill refuses counts as one, so a client
        that waits and retries gets through, as it would with Convex.
        """
        seen = self._backfill_polls_seen.pop(tablet.id, None)
        if seen is None or seen >= self.backfill_polls:
            return True
        self._backfill_polls_seen[tablet.id] = seen + 1
        return False

"""Reads the log: a table as it once was, and the changes since."""

from collections.abc import Generator
from contextlib import closing
from typing import NamedTuple

from local_convex.storage.tablets import Tablet
from local_convex.storage.timeline import DAY
from local_convex.storage.transaction import Transaction


class Revision(NamedTuple):
    tablet: int
    id: str
    ts: int
    body: str | None  # None marks a delete.
    size: int


Revisions = Generator[Revision, None, None]


def has_left_retention(tx: Transaction, ts: int, retention_days: float) -> bool:
    """A deployment younger than its retention has lost nothing, so any time will do."""
    horizon = tx.now - int(retention_days * DAY)
    return ts < tx.retained_from or max(ts, tx.first_ts) < horizon


def documents_at(tx: Transaction, tablet: Tablet, ts: int, *, after_id: str) -> Revisions:
    """The documents that were live at `ts`, in id order."""
    # With max(), SQLite takes the other columns from the row that holds the maximum.
    return _revisions(
        tx,
        "SELECT tablet, id, max(ts), body, size FROM log INDEXED BY log_by_document"
        " WHERE tablet = ? AND id > ? AND ts <= ? GROUP BY id HAVING body IS NOT NULL ORDER BY id",
        (tablet.id, after_id, ts),
    )


def changes(tx: Transaction, *, after: int, only: Tablet | None = None) -> Revisions:
    """Oldest first. The rows of system tables are among them, unless `only` one is wanted."""
    return _revisions(
        tx,
        "SELECT tablet, id, ts, body, size FROM log INDEXED BY log_by_time"
        " WHERE ts > :after AND (:only IS NULL OR tablet = :only) ORDER BY ts, tablet, id",
        {"after": after, "only": only and only.id},
    )


def _revisions(
    tx: Transaction, query: str, arguments: tuple[object, ...] | dict[str, object]
) -> Revisions:
    # Rows are fetched as they are wanted, so a page costs only what it holds.
    with closing(tx.db.execute(query, arguments)) as rows:
        yield from map(Revision._make, rows)

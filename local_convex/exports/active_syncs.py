"""The progress record that each data sync keeps, and the list of them."""

import json
from typing import Any

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.exports import cursors
from local_convex.storage.transaction import Transaction

_PURPOSE = "active syncs 1"
_REWRITE_MS = 5_000
_ACTIVE_MS = 3 * 86_400_000
_LONGEST_PAGE = 100


def record(tx: Transaction, sync_id: str, status: dict[str, Any]) -> None:
    """Skips what Convex skips, so a listed record can be 5 s old, its `totalTables` included."""
    now_ms = tx.clock() // 10**6
    row = tx.db.execute("SELECT updated_ms, status FROM syncs WHERE id = ?", (sync_id,)).fetchone()
    if row and now_ms - row[0] < _REWRITE_MS:
        old = json.loads(row[1])
        sent_more = old["numDocumentsSynced"] != status["numDocumentsSynced"]
        if old["type"] == status["type"] and not (status["type"] == "upToDate" and sent_more):
            return
    tx.db.execute(
        "INSERT OR REPLACE INTO syncs VALUES (?, ?, ?, ?)",
        (sync_id, tx.ts, now_ms, json.dumps(status)),
    )
    tx.log_system_row(sync_id)


def listed(deployment: Deployment, *, limit: int, cursor: str | None) -> dict[str, Any]:
    if not 1 <= limit <= _LONGEST_PAGE:
        raise ConvexError("LimitOutOfRange", f"`limit` must be from 1 to {_LONGEST_PAGE}.")
    try:
        before = (
            2**63 - 1 if cursor is None else cursors.unseal(deployment.secret, _PURPOSE, cursor)
        )
    except ValueError:
        raise ConvexError("InvalidCursor", "This cursor did not come from this list.") from None
    with deployment.transaction(read_only=True) as tx:
        rows = tx.db.execute(
            "SELECT id, ts, updated_ms, status FROM syncs WHERE ts < ? AND updated_ms >= ?"
            " ORDER BY ts DESC LIMIT ?",
            (before, tx.clock() // 10**6 - _ACTIVE_MS, limit),
        ).fetchall()
    # A full page never looks ahead, so the last one can be empty.
    pagination: dict[str, Any] = {"hasMore": len(rows) == limit}
    if len(rows) == limit:
        pagination["nextCursor"] = cursors.seal(deployment.secret, _PURPOSE, rows[-1][1])
    syncs = [
        {"syncId": sync_id, "lastUpdated": updated_ms, "status": json.loads(status)}
        for sync_id, _, updated_ms, status in rows
    ]
    return {"syncs": syncs, "pagination": pagination}

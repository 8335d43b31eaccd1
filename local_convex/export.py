"""Streaming export: pages of a snapshot, and pages of the log."""

import json
from dataclasses import dataclass
from typing import Any

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.formats import Format, encode
from local_convex.selection import Selection
from local_convex.transaction import Revision, Tablet
from local_convex.values import Document, from_text

_DAY_NS = 86_400 * 10**9
_SNAPSHOT_RETENTION_NS = 5 * _DAY_NS
_LOG_RETENTION_NS = 14 * _DAY_NS


@dataclass(frozen=True, kw_only=True)
class View:
    """What a client asked to see, and how."""

    selection: Selection
    format: Format
    names_tables: bool

    def covers(self, tablet: Tablet) -> bool:
        return self.selection.columns_of(tablet) is not None

    def value(self, tablet: Tablet, revision: Revision, *, delta: bool) -> Document:
        value: Document = {}
        if self.names_tables:
            value |= {"_component": tablet.component, "_table": tablet.name}
        value["_ts"] = revision.ts
        if delta:
            value["_deleted"] = revision.body is None
        if revision.body is None:
            return value | {"_id": revision.id}
        columns = self.selection.columns_of(tablet)
        assert columns is not None
        value.update(encode(columns.filter(from_text(revision.body)), self.format))
        return value


def list_snapshot(
    deployment: Deployment, view: View, *, snapshot: int | None, cursor: str | None
) -> dict[str, Any]:
    first_tablet, after_id = (0, "") if cursor is None else _read_cursor(cursor)
    with deployment.transaction() as tx:
        if snapshot is None:
            snapshot = tx.ts
        elif snapshot > tx.ts:
            raise ConvexError("SnapshotTooNew", f"The snapshot {snapshot} is in the future.")
        elif snapshot < max(tx.retained_from, tx.ts - _SNAPSHOT_RETENTION_NS):
            raise ConvexError("SnapshotTooOld", f"The snapshot {snapshot} is no longer kept.")

        tablets = [t for t in tx.tablets_at(snapshot) if t.id >= first_tablet and view.covers(t)]
        values: list[Document] = []
        next_cursor = None
        if tablets:
            tablet, limit = tablets[0], deployment.snapshot_page_size
            start = after_id if tablet.id == first_tablet else ""
            page = tx.snapshot(tablet, ts=snapshot, after_id=start, limit=limit)
            values = [view.value(tablet, revision, delta=False) for revision in page]
            if len(page) == limit:
                next_cursor = _write_cursor(tablet, page[-1].id)
            elif len(tablets) > 1:
                next_cursor = _write_cursor(tablets[1], "")
    return {
        "values": values,
        "snapshot": snapshot,
        "cursor": next_cursor,
        "hasMore": next_cursor is not None,
    }


def document_deltas(deployment: Deployment, view: View, *, cursor: int | None) -> dict[str, Any]:
    if cursor is None:
        raise ConvexError("DocumentDeltasCursorRequired", "Pass a snapshot's time as the cursor.")
    with deployment.transaction() as tx:
        if cursor < max(tx.retained_from, tx.ts - _LOG_RETENTION_NS):
            raise ConvexError(
                "InvalidWindowToReadDocuments",
                f"The changes after {cursor} are no longer kept. Start from a new snapshot.",
            )
        cursor = min(cursor, tx.ts)
        # The page is cut from the whole log, at the end of a commit, and filtered afterwards.
        end = tx.time_of_log_row(deployment.delta_page_size, after=cursor) or tx.ts
        tablets = {tablet.id: tablet for tablet in tx.tablets() if view.covers(tablet)}
        return {
            "values": [
                view.value(tablets[revision.tablet], revision, delta=True)
                for revision in tx.log_between(cursor, end)
                if revision.tablet in tablets
            ],
            "cursor": end,
            "hasMore": tx.time_of_log_row(1, after=end) is not None,
        }


def _write_cursor(tablet: Tablet, document_id: str) -> str:
    return json.dumps({"tablet": str(tablet.id), "id": document_id}, separators=(",", ":"))


def _read_cursor(cursor: str) -> tuple[int, str]:
    try:
        match json.loads(cursor):
            case {"tablet": str(tablet), "id": str(document_id)} if document_id.isascii():
                return int(tablet), document_id
    except (ValueError, RecursionError):
        pass
    raise ConvexError("InvalidListSnapshotCursor", "This cursor did not come from list_snapshot.")

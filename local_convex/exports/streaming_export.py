"""Streaming export: pages of a snapshot, and pages of the log."""

import json
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError, Unclassified
from local_convex.exports.selection import Selection
from local_convex.storage import history
from local_convex.storage.formats import Format, encode
from local_convex.storage.history import Revision
from local_convex.storage.tablets import Tablet
from local_convex.storage.timeline import DAY
from local_convex.values import Document, from_text

_OLDEST_SNAPSHOT = 5 * DAY


@dataclass(frozen=True, kw_only=True)
class ExportOptions:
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
    deployment: Deployment, view: ExportOptions, *, snapshot: int | None, cursor: str | None
) -> dict[str, Any]:
    first_tablet, after_id = (0, "") if cursor is None else _read_cursor(cursor)
    with deployment.transaction() as tx:
        if snapshot is None:
            snapshot = tx.now
        elif snapshot > tx.now:
            raise ConvexError("SnapshotTooNew", f"The snapshot {snapshot} is in the future.")
        elif snapshot < max(tx.retained_from, tx.now - _OLDEST_SNAPSHOT):
            raise ConvexError("SnapshotTooOld", f"The snapshot {snapshot} is no longer kept.")
        elif history.has_left_retention(tx, snapshot, deployment.retention_days):
            raise Unclassified("the snapshot has left retention", status=503)

        tablets = [t for t in tx.tablets_at(snapshot) if t.id >= first_tablet and view.covers(t)]
        values: list[Document] = []
        next_cursor = None
        if tablets:
            tablet, limit = tablets[0], deployment.snapshot_page_size
            start = after_id if tablet.id == first_tablet else ""
            with closing(history.documents_at(tx, tablet, snapshot, after_id=start)) as rows:
                page = list(islice(rows, limit))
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


def document_deltas(
    deployment: Deployment, view: ExportOptions, *, cursor: int | None
) -> dict[str, Any]:
    if cursor is None:
        raise ConvexError("DocumentDeltasCursorRequired", "Pass a snapshot's time as the cursor.")
    with deployment.transaction() as tx:
        if history.has_left_retention(tx, cursor, deployment.retention_days):
            raise ConvexError(
                "InvalidWindowToReadDocuments",
                f"The changes after {cursor} are no longer kept. Start from a new snapshot.",
            )
        tablets = {t.id: t for t in tx.tablets(hidden_too=True) if view.covers(t)}
        values = []
        end = None
        # The page is cut from the whole log, at the end of a commit, and filtered afterwards.
        with closing(history.changes(tx, after=cursor)) as rows:
            for rows_read, revision in enumerate(rows, start=1):
                if end is not None and revision.ts > end:
                    return {"values": values, "cursor": end, "hasMore": True}
                if rows_read == deployment.delta_page_size:
                    end = revision.ts
                if revision.tablet in tablets:
                    values.append(view.value(tablets[revision.tablet], revision, delta=True))
        return {"values": values, "cursor": end or tx.ts, "hasMore": False}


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

"""The data sync API's paging: one cursor that walks tables and follows the log by turns."""

import hashlib
import uuid
from contextlib import closing
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError, Unclassified
from local_convex.exports import active_syncs, cursors
from local_convex.exports.selection import Selection
from local_convex.storage import history
from local_convex.storage.history import Revision
from local_convex.storage.tablets import Tablet
from local_convex.storage.timeline import SECOND
from local_convex.storage.transaction import Transaction

_PURPOSE = "data sync 1"
# A sync further behind than this catches up on the log before it walks any further.
_FRESHNESS = 30 * SECOND


@dataclass
class Position:
    """What a cursor holds."""

    sync_id: str
    ts: int
    finished: list[int] = field(default_factory=list)
    walking: int | None = None
    last_id: str = ""
    sent_of_table: int = 0
    sent: int = 0

    def tablets(self) -> set[int]:
        return {*self.finished} if self.walking is None else {*self.finished, self.walking}

    def aim_at(self, targets: dict[int, Tablet]) -> None:
        """Forgets the tablets that are gone, and starts on the next if none is being walked."""
        self.finished = [tablet for tablet in self.finished if tablet in targets]
        if self.walking not in targets:
            finished = set(self.finished)
            self.walking = next((tablet for tablet in targets if tablet not in finished), None)
            self.last_id, self.sent_of_table = "", 0


class Page(NamedTuple):
    status: dict[str, Any]
    truncates: list[tuple[str, str]]
    revisions: list[tuple[Tablet, Revision]]
    sync_id: str
    cursor: str


def read_cursor(deployment: Deployment, cursor: str) -> Position:
    try:
        return Position(**cursors.unseal(deployment.secret, _PURPOSE, cursor))
    except ValueError:
        raise bad_cursor("It is damaged, or another deployment made it") from None


def cursor_from_time(deployment: Deployment, selection: Selection, ts: int, id_prefix: str) -> str:
    with deployment.transaction() as tx:
        _check_time(deployment, tx, ts)
        finished = list(_targets(deployment, tx, selection))
    return _cursor(deployment, Position(f"{id_prefix}{uuid.uuid4()}", ts, finished))


def next_page(
    deployment: Deployment, selection: Selection, position: Position | None, id_prefix: str
) -> Page:
    with deployment.transaction() as tx:
        now = tx.now
        targets = _targets(deployment, tx, selection)
        position = position or Position(f"{id_prefix}{uuid.uuid4()}", now)
        _check_time(deployment, tx, position.ts)
        known = position.tablets()
        position.aim_at(targets)
        if position.walking is not None and now - position.ts < _FRESHNESS:
            revisions = _table_page(deployment, tx, position, targets[position.walking])
            position.aim_at(targets)
        else:
            revisions = _log_page(deployment, tx, position, targets)
        position.sent += len(revisions)

        status: dict[str, Any] = {"type": "snapshotting"}
        if position.walking is None:
            kind = "stale" if position.ts < now else "upToDate"
            status = {"type": kind, "snapshotTs": position.ts}
        progress = _progress(tx, position, targets)
        active_syncs.record(tx, position.sync_id, {"type": status["type"]} | progress)
    begun = [targets[tablet] for tablet in position.tablets() - known]
    return Page(
        status,
        sorted({(tablet.component, tablet.name) for tablet in begun}),
        [(targets[revision.tablet], revision) for revision in revisions],
        position.sync_id,
        _cursor(deployment, position),
    )


def bad_cursor(reason: str) -> ConvexError:
    return ConvexError("InvalidDataSyncCursor", f"The cursor is refused. {reason}.")


def _cursor(deployment: Deployment, position: Position) -> str:
    return cursors.seal(deployment.secret, _PURPOSE, asdict(position))


def _check_time(deployment: Deployment, tx: Transaction, ts: int) -> None:
    if ts > tx.now:
        raise bad_cursor("It is ahead of this deployment's time")
    if history.has_left_retention(tx, ts, deployment.retention_days):
        raise ConvexError(
            "DataSyncCursorExpired", "The changes since this cursor are gone. Start without one."
        )


def _targets(deployment: Deployment, tx: Transaction, selection: Selection) -> dict[int, Tablet]:
    """The selected tablets, hidden ones included, in the order in which they are walked."""
    if any(map(selection.columns_of, deployment.cleaned_up)):
        raise Unclassified("a hidden table of the selection was cleaned up since the last start")
    tablets = [tablet for tablet in tx.tablets(hidden_too=True) if selection.columns_of(tablet)]
    if deployment.sync_order == "random":
        tablets.sort(key=lambda t: hashlib.sha256(b"%d" % t.id + deployment.secret).digest())
    elif deployment.sync_order == "newest_first":
        tablets.reverse()
    return {tablet.id: tablet for tablet in tablets}


def _table_page(
    deployment: Deployment, tx: Transaction, position: Position, tablet: Tablet
) -> list[Revision]:
    page: list[Revision] = []
    size = 0
    with closing(history.documents_at(tx, tablet, position.ts, after_id=position.last_id)) as rows:
        for revision in rows:
            page.append(revision)
            size += revision.size
            if len(page) >= deployment.sync_page_size or size >= deployment.sync_page_bytes:
                position.last_id = revision.id
                position.sent_of_table += len(page)
                return page
    position.finished.append(tablet.id)
    position.walking = None
    return page


def _log_page(
    deployment: Deployment, tx: Transaction, position: Position, targets: dict[int, Tablet]
) -> list[Revision]:
    finished = set(position.finished)
    only = next(iter(targets.values())) if len(targets) == 1 else None
    page: list[Revision] = []
    size = whole_length = 0
    commit = whole_commit = None
    with closing(history.changes(tx, after=position.ts, only=only)) as rows:
        for rows_read, revision in enumerate(rows, start=1):
            full = False
            if revision.ts != commit:
                whole_commit, whole_length, commit = commit, len(page), revision.ts
                full = len(page) >= deployment.sync_page_size or size >= deployment.sync_page_bytes
            # A page ends on a whole commit, and takes its first however large that is.
            if whole_commit is not None and (full or rows_read >= deployment.sync_rows_read):
                position.ts = whole_commit
                return page[:whole_length]
            walked = revision.tablet == position.walking and revision.id <= position.last_id
            if walked or revision.tablet in finished:
                page.append(revision)
                size += revision.size
    position.ts = tx.now
    return page


def _progress(tx: Transaction, position: Position, targets: dict[int, Tablet]) -> dict[str, Any]:
    progress = {"totalTables": len(targets), "numDocumentsSynced": position.sent}
    if position.walking is None:
        return progress | {"syncedTs": position.ts}
    current = targets[position.walking]
    return progress | {
        "numTablesSynced": len(position.finished),
        "currentComponent": current.component,
        "currentTable": current.name,
        "numDocumentsInCurrentTable": position.sent_of_table,
        "totalDocumentsInCurrentTable": tx.count(current),
        "totalDocuments": sum(map(tx.count, targets.values())),
    }

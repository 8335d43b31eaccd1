"""Whether a table is still the one that was copied, and which of its changes the app can see."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property

from connector_kit.catalog import StreamId
from connector_kit.reading.live_rows import LiveRows, Versions
from connector_kit.reading.pages import ONE_RUN_BYTES, Page, Revision
from connector_kit.reading.progress import (
    CLOCK_BEHIND,
    PositionAhead,
    PositionLost,
    Progress,
    TableReplaced,
    Witness,
)
from connector_kit.reading.routes import DeltasHead, Routes

# An import commits 8,001 rows or 8 MiB at a time, and then the rest.
_IMPORT_SIZED_ROWS = 512
_MOST_BYTES_HELD = 2**20


class NeedsSnapshot(Exception):
    """No row of the copy is stale, but the log may lack some rows of the table."""


class Guard:
    def __init__(self, routes: Routes) -> None:
        self._routes = routes

    def recall(self, progress: Progress) -> None:
        """Raises again what an earlier read found."""
        match progress.position and progress.position.needs_refresh, progress.witness:
            case "ahead", _:
                raise PositionAhead(CLOCK_BEHIND)
            case "replaced", witness:
                # A witness that is back shows that the earlier read asked the wrong deployment.
                if not (witness and witness.id and self._is_in_the_log(progress.table, witness)):
                    raise TableReplaced
                progress.move(needs_refresh=None)

    def check(self, progress: Progress, live: LiveRows | None = None) -> bool:
        """Returns if the changes since the position will make the copy equal to the table: True
        if the witness showed that, and False if it took a look at the rows.

        Raises `TableReplaced` or `NeedsSnapshot` if they will not. Ask *after* fetching what is
        to be trusted: a tablet that lives now, and was once the live one, was so in between.
        """
        if progress.witness and progress.witness.id:
            match self._is_in_the_log(progress.table, progress.witness):
                case True:
                    return True
                case False:
                    raise TableReplaced
        self.check_rows(
            progress, live or LiveRows(self._routes, progress.table, self._routes.now())
        )
        return False

    def check_rows(self, progress: Progress, live: LiveRows) -> None:
        """As `check`, where no witness is in the log."""
        table, witness, since = progress.table, progress.witness, progress.reached.timestamp
        if witness:
            # No import outlasts retention, so no later tablet can hold so old a row.
            old = live.row_no_newer_than(witness.timestamp)
            if old and (witness.id or self._was_live(table, old, witness.timestamp)):
                progress.witness = witness if witness.id else Witness(old.id, old.ts)
                return
            self._account_for_each_row(progress, live)
        elif not live.is_small:
            raise NeedsSnapshot  # Which is quicker than looking through the rest.
        # An import that was running at the position wrote rows before it.
        if live.row_no_newer_than(since):
            raise NeedsSnapshot

    def _is_in_the_log(self, table: StreamId, witness: Witness) -> bool | None:
        """None if the log no longer goes back that far."""
        try:
            page = self._routes.deltas_page([table], witness.timestamp - 1, ids_only=True)
        except PositionLost:
            return None
        revisions = (revision for batch in page.batches(table) for revision in batch)
        return any((each.id, each.ts) == (witness.id, witness.timestamp) for each in revisions)

    def _was_live(self, table: StreamId, row: Revision, timestamp: int) -> bool:
        """False if an import had written the row by then, and had yet to take over the table."""
        # First, as a snapshot from before retention gets a 503 where this gets a clear answer.
        self._routes.deltas_page([table], timestamp, ids_only=True)
        try:
            return LiveRows(self._routes, table, timestamp).version(row.id) == row.ts
        except PositionLost:  # Over 5 days ago. Few reads meet an import, so it is not assumed.
            return True

    def _account_for_each_row(self, progress: Progress, live: LiveRows) -> None:
        """Every row at the position has to be in the table still, or have a delete."""
        table, since = progress.table, progress.reached.timestamp
        deleted = Versions()
        # First, as a snapshot from before retention gets a 503 where this gets a clear answer.
        for changes in self._routes.deltas([table], since, live.at, ids_only=True):
            for batch in changes.batches(table):
                deleted.add(revision for revision in batch if revision.deleted)
        was_empty = True
        try:
            for page in self._routes.snapshot(table, since, ids_only=True):
                for batch in page.batches(table):
                    was_empty = False
                    if not all(deleted.get(row.id) or live.version(row.id) for row in batch):
                        raise TableReplaced
        except PositionLost:  # Too long ago to list its rows, and none of them is left.
            raise TableReplaced from None
        if was_empty and not progress.reached.in_snapshot:
            progress.witness = None


class Sieve:
    """Takes the rows of hidden tablets out of `document_deltas`, which does not mark them.

    Nothing tells a small import from the app's own writes, so each write is looked up in the live
    table. That can mean a scan of it, which a large table is spared if no import can have written.
    """

    def __init__(
        self, live: LiveRows, may_have_hidden_rows: Callable[[], bool], *, has_hidden_tablet: bool
    ) -> None:
        self._live = live
        self._may_have_hidden_rows = may_have_hidden_rows
        self._suspects_an_import = has_hidden_tablet
        # Versions of rows that are not live. A later delete shows that they once were.
        self._held: dict[str, list[Revision]] = {}
        self._bytes_held = 0

    def sift(
        self, revisions: list[Revision], page: Page[DeltasHead]
    ) -> tuple[list[Revision], Sequence[Revision]]:
        """The revisions to send, and those of them that are surely of the live tablet."""
        writes = [revision for revision in revisions if not revision.deleted]
        if writes and not self._suspects_an_import:
            if not self._has_to_look:
                return revisions, revisions
            self._suspects_an_import = self._look_imported(writes, page)
        kept, sure = [], []
        for revision in revisions:
            # An import deletes nothing, so a delete is always of the live tablet.
            version = revision.ts if revision.deleted else self._live.version(revision.id)
            if version == revision.ts:
                kept += [*self._held.pop(revision.id, ()), revision]
                sure.append(revision)
            elif self._suspects_an_import:
                continue  # An earlier version of a live row could be from a failed restore.
            elif version is not None and version > revision.ts:
                kept.append(revision)
            elif version is None and self._bytes_held < _MOST_BYTES_HELD:
                revision.value = revision.value.copy()  # Else it would keep its page in memory.
                self._bytes_held += len(revision.value)
                self._held.setdefault(revision.id, []).append(revision)
        return kept, sure

    @cached_property
    def _has_to_look(self) -> bool:
        return self._live.is_small or self._may_have_hidden_rows()

    def _look_imported(self, writes: list[Revision], page: Page[DeltasHead]) -> bool:
        largest_commit = max(Counter(write.ts for write in writes).values())
        return (
            largest_commit >= _IMPORT_SIZED_ROWS
            # A larger page comes in several runs, so its commits cannot be counted beforehand.
            or page.size > ONE_RUN_BYTES
            # Only a restore can write a version that is newer than the live one.
            or any((self._live.version(write.id) or write.ts) < write.ts for write in writes)
        )

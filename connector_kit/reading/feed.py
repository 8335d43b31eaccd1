"""One feed of snapshots and changes, which picks the API for each table as it goes."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

from connector_kit.catalog import stream_label
from connector_kit.output import Output
from connector_kit.reading.delta_feed import DeltaFeed
from connector_kit.reading.guard import Guard, NeedsSnapshot, Sieve
from connector_kit.reading.imports import RecentImports
from connector_kit.reading.live_rows import LiveRows
from connector_kit.reading.progress import CLOCK_BEHIND, Position, PositionAhead, Progress, Step
from connector_kit.reading.queries import Queries
from connector_kit.reading.routes import Routes
from connector_kit.reading.sync_feed import HiddenOrMissingTablet, NewTablet, SyncFeed
from connector_kit.reading.sync_routes import SyncFailing, SyncNotServed, SyncUnusable

# Each starts the sync again, so a table that is replaced all the time could keep a read going.
_MOST_NEW_TABLETS = 3


class ChangeFeed:
    """Its methods raise `PositionLost` and `TableReplaced`. Threads may share it, a table each.

    Call `advance` for each table. Those that it leaves behind have their changes in the log that
    all tables share: take the time, call `sieve` for each, `walk_log` once, and then `confirm` for
    each that `needs_confirming`.
    """

    def __init__(self, routes: Routes, output: Output, *, uses_data_sync: bool = True) -> None:
        self.routes = routes
        self.guard = Guard(routes)
        self._output = output
        self._uses_data_sync = uses_data_sync and routes.is_current
        self._imports = RecentImports(Queries(routes.api), output)
        self._deltas = DeltaFeed(routes, self.guard)
        self._sync = SyncFeed(routes, self.guard, self._deltas)
        # Where the walk began, for each table that has rows and no witness in the log.
        self._unwitnessed: dict[Progress, Position] = {}

    def advance(self, progress: Progress) -> Iterator[Step]:
        """Finish the snapshot, and send the changes if the data sync API can."""
        self.guard.recall(progress)
        new_tablets = 0
        while True:
            position = progress.position
            in_snapshot = position is None or position.in_snapshot
            has_listing = position is not None and position.listing is not None
            if progress.rows_once and not in_snapshot:
                return
            try:
                if self._uses_data_sync and not progress.avoids_data_sync and not has_listing:
                    yield from (self._sync.snapshot if in_snapshot else self._sync.changes)(
                        progress
                    )
                    return
                _forget_sync(progress)
                if not in_snapshot:
                    return
                yield from self._deltas.snapshot(progress)
            except NeedsSnapshot:
                progress.move(in_snapshot=True, sync_cursor=None)
            except NewTablet:
                progress.met_a_new_tablet = True
                new_tablets += 1
                progress.avoids_data_sync = new_tablets >= _MOST_NEW_TABLETS
                _forget_sync(progress)
            except SyncUnusable as why:
                self._fall_back(progress, why)

    def is_behind(self, progress: Progress) -> bool:
        """After `advance`: whether the table's changes are left to `walk_log`."""
        return not progress.rows_once and progress.reached.sync_cursor is None

    def sieve(self, progress: Progress, until: int) -> Sieve | None:
        """What `walk_log` needs for this table. None if it has to `advance` again instead."""
        if progress.reached.timestamp > until:
            raise PositionAhead(CLOCK_BEHIND)
        live = LiveRows(self.routes, progress.table, until)
        with suppress(NeedsSnapshot):
            if not self.guard.check(progress, live) and progress.witness:
                progress.move()
                self._unwitnessed[progress] = progress.reached
            may_hide = progress.has_hidden_tablet or progress.met_a_new_tablet
            since = progress.reached.timestamp
            ask = partial(self._imports.may_have_hidden_rows, progress.table, since, until)
            return Sieve(live, ask, has_hidden_tablet=may_hide)
        progress.move(in_snapshot=True)
        return None

    def walk_log(self, sieves: Mapping[Progress, Sieve], until: int) -> Iterator[Step]:
        waiting = {each.table: each for each in sieves if each in self._unwitnessed}
        for step in self._deltas.changes(sieves, until):
            progress = waiting.get(step.table)
            if not (step.position and progress and self.needs_confirming(progress)):
                yield step

    def confirm(self, progress: Progress, now: int) -> Step:
        """A table that is replaced during the walk takes its unread deletes with it. A witness
        would tell the next read. Without one, the position is saved only after another look."""
        start = Progress(progress.table, self._unwitnessed[progress])
        with suppress(NeedsSnapshot):  # The next read will find that too.
            self.guard.check_rows(start, LiveRows(self.routes, progress.table, now))
        return progress.reach()

    def needs_confirming(self, progress: Progress) -> bool:
        start = self._unwitnessed.get(progress)
        return start is not None and start.witness == progress.witness

    def _fall_back(self, progress: Progress, why: SyncUnusable) -> None:
        progress.avoids_data_sync = True
        table = stream_label(progress.table)
        match why:
            case SyncNotServed():
                self._uses_data_sync = False
            case SyncFailing():
                self._output.info(
                    f"The data sync API keeps failing for table {table}, so it is read through "
                    "the slower, older routes. Restarting a self-hosted server may mend that."
                )
            case HiddenOrMissingTablet():
                progress.has_hidden_tablet = True
                self._output.info(
                    f"An import into table {table} is running, or failed in the last 14 days. To "
                    "leave its rows out, the table is read through the slower, older routes."
                )


def _forget_sync(progress: Progress) -> None:
    if progress.position:
        progress.move(sync_cursor=None)

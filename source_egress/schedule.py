"""The order of a read: several tables at a time, then one walk of the log for those left behind.

It all runs off the main thread, and hands over steps. So only one thread writes records.
"""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from connector_kit.bridge import Abandoned, Bridge, Put
from connector_kit.catalog import StreamId, stream_label
from connector_kit.output import Output
from connector_kit.reading.export_api import PositionInConflict
from connector_kit.reading.feed import ChangeFeed
from connector_kit.reading.guard import Sieve
from connector_kit.reading.progress import (
    PositionAhead,
    PositionLost,
    Progress,
    Step,
    TableReplaced,
)
from source_egress import stream_errors

# Each can hold three pages in memory.
_TABLES_AT_A_TIME = 4


@dataclass(frozen=True)
class Ended:
    table: StreamId
    error: stream_errors.StreamError | None = None


# An exception ends the whole read.
Event = Step | Ended | Exception


class Schedule:
    def __init__(
        self, feed: ChangeFeed, put: Put[Event], output: Output, *, continues_replaced: bool
    ) -> None:
        self._feed = feed
        self._put = put
        self._output = output
        self._continues_replaced = continues_replaced
        self._is_stopped = False
        self._behind: set[Progress] = set()
        self._sieves: dict[Progress, Sieve] = {}
        self._unconfirmed: list[Progress] = []

    def run(self, tables: list[Progress]) -> None:
        self._several_at_a_time(self._advance, tables)
        if not self._behind:
            return
        until = self._feed.routes.now()
        behind = [progress for progress in tables if progress in self._behind]
        self._several_at_a_time(lambda progress: self._join_the_walk(progress, until), behind)
        walking = [progress for progress in behind if progress in self._sieves]
        for group in [walking] if self._feed.routes.is_current else [[one] for one in walking]:
            self._walk(group, until)
        if self._unconfirmed:
            now = self._feed.routes.now()
            self._several_at_a_time(lambda each: self._confirm(each, now), self._unconfirmed)

    def _advance(self, progress: Progress) -> None:
        position, label = progress.position, stream_label(progress.table)
        if position is None or (position.in_snapshot and not position.needs_refresh):
            self._output.info(f"{'Resuming' if position else 'Taking'} the snapshot of {label}.")
        elif progress.rows_once and not position.in_snapshot:
            self._output.info(f"An earlier attempt of this job has read all of {label}.")
            self._put(progress.reach())
        self._send(self._feed.advance(progress))
        # A snapshot that is taken once the walk's end is fixed is later than that end.
        if self._feed.is_behind(progress) and progress not in self._behind:
            self._behind.add(progress)
        else:
            self._put(Ended(progress.table))

    def _join_the_walk(self, progress: Progress, until: int) -> None:
        if sieve := self._feed.sieve(progress, until):
            self._sieves[progress] = sieve
        else:
            self._advance(progress)

    def _walk(self, group: list[Progress], until: int) -> None:
        while group:
            try:
                self._send(self._feed.walk_log({each: self._sieves[each] for each in group}, until))
            except PositionLost as lost:
                if isinstance(lost, PositionInConflict) and len(group) > 1:
                    for progress in group:
                        self._walk([progress], until)
                    return
                # Only the oldest position is known to be lost, so the rest try again without it.
                oldest = min(progress.reached.timestamp for progress in group)
                error = stream_errors.position_lost(lost, in_snapshot=False)
                self._send(
                    Ended(each.table, error) for each in group if each.reached.timestamp == oldest
                )
                group = [progress for progress in group if progress.reached.timestamp > oldest]
            else:
                for progress in group:
                    if self._feed.needs_confirming(progress):
                        self._unconfirmed.append(progress)
                    else:
                        self._put(Ended(progress.table))
                return

    def _confirm(self, progress: Progress, now: int) -> None:
        self._send([self._feed.confirm(progress, now), Ended(progress.table)])

    def _alone(self, work: Callable[[Progress], None], progress: Progress) -> None:
        """An error of one table ends only its own stream."""
        try:
            work(progress)
        except PositionLost as lost:
            position = progress.position
            # Else the cursor is another deployment's, and correcting the URL is enough.
            if (
                isinstance(lost, PositionAhead)
                and position
                and position.timestamp > self._feed.routes.now()
            ):
                self._put(progress.reach(needs_refresh="ahead"))
            in_snapshot = position is None or position.in_snapshot
            self._put(
                Ended(progress.table, stream_errors.position_lost(lost, in_snapshot=in_snapshot))
            )
        except TableReplaced:
            if not self._continues_replaced:
                self._put(progress.reach(needs_refresh="replaced"))
                self._put(Ended(progress.table, stream_errors.REPLACED))
                return
            self._output.warn(
                f"Table {stream_label(progress.table)} was cleared or replaced. Its new rows are "
                "sent, and its old rows stay in the copy until you refresh the stream."
            )
            progress.position = progress.witness = None
            self._alone(self._advance, progress)

    def _several_at_a_time(self, work: Callable[[Progress], None], tables: list[Progress]) -> None:
        waiting = deque(tables)

        def next_table() -> Progress | None:
            with suppress(IndexError):
                return None if self._is_stopped else waiting.popleft()
            return None

        def worker(_put: Put[None]) -> None:
            try:
                while progress := next_table():
                    self._alone(work, progress)
            except Abandoned:
                self._is_stopped = True
            except Exception as error:
                self._is_stopped = True
                self._put(error)  # At once, as another worker may be waiting for a slow page.

        # A pool's threads would hold up the exit of a program that has given up on the read.
        for bridge in [Bridge(worker) for _ in range(min(_TABLES_AT_A_TIME, len(tables)))]:
            list(bridge)
        if self._is_stopped:
            raise Abandoned

    def _send(self, events: Iterable[Event]) -> None:
        for event in events:
            self._put(event)

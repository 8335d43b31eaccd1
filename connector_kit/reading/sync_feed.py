"""Snapshots and changes from the data sync API, for as long as it follows the live tablet alone.

That API mixes the rows of hidden tablets with live ones. But it announces each tablet that joins a
sync with a truncate. So a sync that began with the live tablet alone can be trusted until its next
truncate. That is never applied, and its page is dropped.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, pairwise

from connector_kit.bridge import Bridge, each_of
from connector_kit.catalog import StreamId, stream_label
from connector_kit.reading.delta_feed import DeltaFeed
from connector_kit.reading.export_api import stuck
from connector_kit.reading.guard import Guard, NeedsSnapshot
from connector_kit.reading.pages import Page, Revision
from connector_kit.reading.progress import Progress, Step, TableReplaced
from connector_kit.reading.routes import Routes
from connector_kit.reading.sync_routes import SyncHead, SyncRoutes, SyncUnusable

_CURSORS_REMEMBERED = 64


class NewTablet(Exception):
    """The table was cleared or replaced, or an import into it began."""


class HiddenOrMissingTablet(SyncUnusable):
    """The table has a hidden tablet, or has no live one."""


class SyncFeed:
    def __init__(self, routes: Routes, guard: Guard, older: DeltaFeed) -> None:
        self._routes = routes
        self._api = SyncRoutes(routes.api)
        self._guard = guard
        self._older = older

    def snapshot(self, progress: Progress) -> Iterator[Step]:
        table, is_retry = progress.table, progress.witness is not None
        if cursor := progress.position and progress.position.sync_cursor:
            yield from self._follow(progress, self._next_page(table, cursor), is_retry=True)
            return
        earlier = self._routes.earlier
        page = self._api.page(table, None)
        head = page.head
        # A page finishes at most one tablet, so a sync that is done at once needs no count.
        is_alone = head.timestamp is not None or self._api.tablets(head.sync_id) == 1
        if not (is_alone and head.starts_a_tablet(table) and self._routes.has_now(table)):
            raise HiddenOrMissingTablet
        yield from self._older.begin_snapshot(progress, head.timestamp or earlier)
        yield from self._follow(progress, page, is_first=True, is_retry=is_retry)

    def changes(self, progress: Progress) -> Iterator[Step]:
        table, position = progress.table, progress.reached
        cursor = position.sync_cursor or self._api.cursor_at(table, position.timestamp)
        page = self._next_page(table, cursor)
        if not position.sync_cursor:
            # The one tablet could be a hidden one, but only if the table itself has gone.
            if self._api.tablets(page.head.sync_id) != 1 or not self._routes.has_now(table):
                raise HiddenOrMissingTablet
            if progress.met_a_new_tablet and progress.witness:
                raise TableReplaced  # That tablet is the only one, so the copied one has gone.
            self._guard.check(progress)
        yield from self._follow(progress, page)

    def _follow(
        self,
        progress: Progress,
        first: Page[SyncHead],
        *,
        is_first: bool = False,
        is_retry: bool = False,
    ) -> Iterator[Step]:
        table = progress.table
        for page in self._pages_from(first, progress):
            head, before = page.head, progress.reached
            last_id, is_empty = before.last_id, True
            for batch in page.batches(table):
                is_empty = False
                if progress.rows_once:
                    batch = self._unsent(batch, last_id or "")
                    last_id = batch[-1].id if batch else last_id
                step = Step(table, batch, from_data_sync=True, in_snapshot=before.in_snapshot)
                yield from progress.send(step)
            if before.in_snapshot and head.timestamp and is_empty and not is_first:
                # Dropping the table ends its snapshot in just this way, and sends no truncate.
                with suppress(NeedsSnapshot):
                    self._guard.check(progress)
            is_first = False
            if is_retry and before.in_snapshot and head.timestamp and not progress.rows_once:
                yield from self._deletes(table, before.timestamp, head.timestamp)
            if head.timestamp is None:
                yield progress.reach(sync_cursor=head.pagination.next_cursor, last_id=last_id)
            elif progress.rows_once:
                # Changes were left out, so whoever goes on from here has to go back for them.
                yield progress.reach(in_snapshot=False, sync_cursor=None)
            else:
                cursor = head.pagination.next_cursor
                yield progress.reach(
                    in_snapshot=False, sync_cursor=cursor, timestamp=head.timestamp
                )

    def _deletes(self, table: StreamId, after: int, until: int) -> Iterator[Step]:
        """A snapshot leaves out the delete of a row that it has yet to reach. But an earlier
        attempt may have got further than its last saved position, and sent that row."""
        try:
            cursor = self._api.cursor_at(table, after) if after < until else None
            while cursor:
                page = self._next_page(table, cursor)
                for batch in page.batches(table):
                    deletes = [each for each in batch if each.deleted and each.ts <= until]
                    yield Step(table, deletes, from_data_sync=True)
                head = page.head
                if head.pagination.next_cursor == cursor:
                    raise stuck(f"the sync of table {stream_label(table)}")
                is_done = head.status.type == "upToDate" or (head.timestamp or 0) >= until
                cursor = None if is_done else head.pagination.next_cursor
        except (SyncUnusable, NewTablet):
            yield from self._older.deletes(table, after, until)

    def _pages_from(self, first: Page[SyncHead], progress: Progress) -> Iterable[Page[SyncHead]]:
        """The next page is fetched while this one is sent."""
        if _is_last(first.head, progress.rows_once):
            return [first]
        return Bridge(each_of(chain([first], self._pages_after(first.head, progress))))

    def _pages_after(self, head: SyncHead, progress: Progress) -> Iterator[Page[SyncHead]]:
        # Equal positions give different cursors, so a repeat can only be a replayed reply.
        recent: deque[str] = deque(maxlen=_CURSORS_REMEMBERED)
        end = None
        while not _is_last(head, progress.rows_once):
            if head.timestamp is not None:
                # A busy table may always have more. Only the server can say where now is.
                end = end or self._routes.now()
                if head.timestamp >= end:
                    return
            recent.append(head.pagination.next_cursor)
            page = self._next_page(progress.table, recent[-1])
            head = page.head
            if head.pagination.next_cursor in recent:
                raise stuck(f"the sync of table {stream_label(progress.table)}")
            yield page

    def _next_page(self, table: StreamId, cursor: str) -> Page[SyncHead]:
        page = self._api.page(table, cursor)
        if page.head.starts_a_tablet(table):
            raise NewTablet
        return page

    def _unsent(self, batch: list[Revision], last_id: str) -> list[Revision]:
        """A long snapshot alternates pages of further rows, in id order, with pages of changes
        to the rows so far."""
        further = [revision for revision in batch if revision.id > last_id]
        with self._routes.api.understood("v1/data/sync"):
            if further and any(row.id >= next_row.id for row, next_row in pairwise(batch)):
                raise ValueError("The rows are not in the order of their ids.")
        return further


def _is_last(head: SyncHead, rows_once: bool) -> bool:
    return head.status.type == "upToDate" or (rows_once and head.timestamp is not None)

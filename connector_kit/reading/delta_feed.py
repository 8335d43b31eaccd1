"""Snapshots from `list_snapshot`, and changes from `document_deltas`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from connector_kit.bridge import Bridge, each_of
from connector_kit.catalog import StreamId
from connector_kit.errors import ConnectorError
from connector_kit.reading.guard import Guard, NeedsSnapshot, Sieve
from connector_kit.reading.pages import Page, Revision, in_batches
from connector_kit.reading.progress import Listing, Progress, Step, TableReplaced
from connector_kit.reading.routes import DeltasHead, Routes

# Tables with no changes report their position this often, in pages; less often when they are many.
_PAGES_BETWEEN_QUIET_STEPS = 10


class DeltaFeed:
    def __init__(self, routes: Routes, guard: Guard) -> None:
        self._routes = routes
        self._guard = guard

    def snapshot(self, progress: Progress) -> Iterator[Step]:
        table = progress.table
        start = progress.position.listing if progress.position else None
        if start:
            # Once a snapshot has left retention it gets a 503, where this gets a clear answer.
            self._routes.deltas_page([table], start.snapshot, ids_only=True)
        for number, page in enumerate(Bridge(each_of(self._routes.snapshot(table, start)))):
            head = page.head
            if number == 0 and not start:
                yield from self.begin_snapshot(progress, head.snapshot)
            last_id = progress.reached.last_id
            for batch in page.batches(table):
                # Only a snapshot that the data sync API began has a last id.
                rows = [row for row in batch if row.id > last_id] if last_id else batch
                yield from progress.send(Step(table, rows, in_snapshot=True))
            listing = Listing(head.snapshot, str(head.cursor)) if head.has_more else None
            yield progress.reach(in_snapshot=head.has_more, listing=listing)

    def begin_snapshot(self, progress: Progress, timestamp: int) -> Iterator[Step]:
        """Call once a new snapshot's first page is fetched, by either API, and before sending it.

        An earlier attempt may have sent rows that are gone now. This one would never mention them.
        """
        if progress.position and progress.witness:
            since = progress.position.timestamp
            try:
                self._guard.check(progress)
            except NeedsSnapshot:
                if progress.rows_once:  # Going on from the last id would mix two tablets.
                    raise TableReplaced from None
                progress.witness = None  # It is of an earlier tablet.
            if progress.rows_once:
                timestamp = since
            else:
                yield from self.deletes(progress.table, since, timestamp)
        progress.start_snapshot(timestamp)

    def deletes(self, table: StreamId, after: int, until: int) -> Iterator[Step]:
        """They need no sieve, as an import deletes nothing."""
        for page in self._routes.deltas([table], after, until, ids_only=True):
            for batch in page.batches(table):
                yield Step(table, [each for each in batch if each.deleted and each.ts <= until])

    def changes(self, sieves: Mapping[Progress, Sieve], until: int) -> Iterator[Step]:
        """One walk for all the tables, since a page scans the log of the whole deployment."""
        tables = [progress.table for progress in sieves]
        after = min(progress.reached.timestamp for progress in sieves)
        quiet_pages = max(_PAGES_BETWEEN_QUIET_STEPS, len(tables))
        pages = Bridge(each_of(self._routes.deltas(tables, after, until)))
        try:
            for number, page in enumerate(pages, 1):
                yield from _changes_of(page, sieves, until)
                if number % quiet_pages == 0:
                    yield from (progress.reach() for progress in sieves)
        except ConnectorError:
            yield from (progress.reach() for progress in sieves)
            raise
        yield from (progress.reach() for progress in sieves)


def _changes_of(
    page: Page[DeltasHead], sieves: Mapping[Progress, Sieve], until: int
) -> Iterator[Step]:
    busy = set()
    for run in page.runs():
        by_table: dict[StreamId, list[Revision]] = defaultdict(list)
        for revision in run:
            by_table[revision.owner].append(revision)
        for progress, sieve in sieves.items():
            # The walk starts at the oldest position, so this table may have had some of the page.
            seen = progress.reached.timestamp
            if unseen := [r for r in by_table.get(progress.table, ()) if seen < r.ts <= until]:
                busy.add(progress)
                kept, sure = sieve.sift(unseen, page)
                for batch in in_batches(kept):
                    yield from progress.send(Step(progress.table, batch), surely_live=sure)
    for progress in sieves:
        progress.move(timestamp=max(progress.reached.timestamp, min(page.head.cursor, until)))
        if progress in busy:
            yield progress.reach()

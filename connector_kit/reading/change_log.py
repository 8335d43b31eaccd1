"""What has happened to a table since a known point, where the data sync API can tell."""

from collections.abc import Iterator
from contextlib import contextmanager

from connector_kit.reading.pages import Revision
from connector_kit.reading.progress import PositionLost
from connector_kit.reading.routes import Routes
from connector_kit.reading.sync_routes import SyncRoutes, SyncUnusable


class ChangesUnknown(Exception):
    """The point is too old, the server too old, or the table was replaced or imported into."""


class ChangeLog:
    """`since` is a time of the server's, or the `cursor` of a log that was read to its end."""

    cursor: str

    def __init__(self, routes: Routes, table: str, since: int | str) -> None:
        self._routes = routes
        self._table = (None, table)
        self._since = since

    def start(self) -> str:
        """The cursor of `since`."""
        if isinstance(self._since, str):
            return self._since
        with _if_known():
            return SyncRoutes(self._routes.api).cursor_at(self._table, self._since)

    def __iter__(self) -> Iterator[list[Revision]]:
        """Every change up to now, in short lists. Raises `ChangesUnknown`."""
        sync, table, cursor, now = SyncRoutes(self._routes.api), self._table, self.start(), 0
        with _if_known():
            while True:
                page = sync.page(table, cursor)
                head = page.head
                is_stuck = head.pagination.next_cursor == cursor and head.status.type != "upToDate"
                if head.timestamp is None or head.starts_a_tablet(table) or is_stuck:
                    raise ChangesUnknown
                yield from page.batches(table)
                self.cursor = cursor = head.pagination.next_cursor
                if head.status.type == "upToDate":
                    return
                now = now or self._routes.now()  # A busy deployment always has more.
                if head.timestamp >= now:
                    return


@contextmanager
def _if_known() -> Iterator[None]:
    try:
        yield
    except (SyncUnusable, PositionLost):
        raise ChangesUnknown from None

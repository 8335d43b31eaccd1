"""The data sync API, with one sync for each table."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import msgspec

from connector_kit.catalog import StreamId
from connector_kit.http import HttpError
from connector_kit.reading.export_api import ExportApi, Fresh, selection
from connector_kit.reading.pages import Page, Revision
from connector_kit.retry import RetriesExhausted

_SYNCS_A_PAGE = 100
# The list is latest first, and the sync in question has only just been called.
_MOST_PAGES_OF_SYNCS = 10


class SyncUnusable(Exception):
    """This table has to be read through the older routes."""


class SyncNotServed(SyncUnusable):
    """So has every other."""


class SyncFailing(SyncUnusable):
    """Once a hidden tablet is cleaned up, its table gets a 500 until the server restarts."""


class _Status(msgspec.Struct, rename="camel"):
    type: Literal["snapshotting", "stale", "upToDate"]
    snapshot_ts: int | None = None

    def __post_init__(self) -> None:
        if self.type != "snapshotting" and self.snapshot_ts is None:
            raise ValueError("The page has no time.")


class _Truncate(msgspec.Struct):
    component: str
    table: str


class _Pagination(msgspec.Struct, rename="camel"):
    next_cursor: str


class SyncHead(msgspec.Struct, rename="camel"):
    status: _Status
    truncates: list[_Truncate]
    sync_id: str
    pagination: _Pagination

    @property
    def timestamp(self) -> int | None:
        """The time that the sync has reached. None while a tablet is being walked."""
        return None if self.status.type == "snapshotting" else self.status.snapshot_ts

    def starts_a_tablet(self, table: StreamId) -> bool:
        return any((each.component or None, each.table) == table for each in self.truncates)


class _Tablets(msgspec.Struct, rename="camel"):
    total_tables: int


class _ActiveSync(msgspec.Struct, rename="camel"):
    sync_id: str
    status: _Tablets


class _MoreSyncs(msgspec.Struct, rename="camel"):
    next_cursor: str | None = None


class _ActiveSyncs(msgspec.Struct):
    syncs: list[_ActiveSync]
    pagination: _MoreSyncs


class _Converted(msgspec.Struct):
    cursor: str


class _Identified(msgspec.Struct, gc=False):
    id: str = msgspec.field(name="_id")


_decode_revisions = msgspec.json.Decoder(list[Revision]).decode
_decode_id = msgspec.json.Decoder(_Identified).decode


class SyncRoutes:
    def __init__(self, api: ExportApi) -> None:
        self._api = api
        self._latest_syncs = Fresh(lambda: self._active_syncs(None))

    def page(self, table: StreamId, cursor: str | None) -> Page[SyncHead]:
        arguments = {"cursor": cursor, "selection": selection([table])}
        with self._usable():
            return self._api.page("POST", "v1/data/sync", arguments, SyncHead, _revisions)

    def cursor_at(self, table: StreamId, timestamp: int) -> str:
        """A new sync of the changes after a time, in all the tablets that the table has now."""
        arguments = {"cursor": timestamp, "selection": selection([table])}
        try:
            with self._usable():
                reply = self._api.post("data_sync_cursor_from_deltas", arguments)
        except SyncNotServed:  # This route is a month younger, so other tables' syncs may go on.
            raise SyncUnusable from None
        return self._api.parse(reply, _Converted).cursor

    def tablets(self, sync_id: str) -> int | None:
        """How many tablets a new sync's first page saw, hidden ones too. None if not listed."""
        listed = self._latest_syncs.get()
        for _ in range(_MOST_PAGES_OF_SYNCS):
            for sync in listed.syncs:
                if sync.sync_id == sync_id:
                    return sync.status.total_tables
            if not listed.pagination.next_cursor:
                break
            listed = self._active_syncs(listed.pagination.next_cursor)
        return None

    def _active_syncs(self, cursor: str | None) -> _ActiveSyncs:
        with self._usable():
            route = "v1/data/list_active_syncs"
            reply = self._api.get(route, limit=_SYNCS_A_PAGE, cursor=cursor)
        return self._api.parse(reply, _ActiveSyncs)

    @contextmanager
    def _usable(self) -> Iterator[None]:
        with self._api.explained():
            try:
                yield
            except HttpError as error:
                if error.reply.status in (404, 405):
                    raise SyncNotServed from None
                raise
            except RetriesExhausted as error:
                if error.status == 500:
                    raise SyncFailing from None
                raise


def _revisions(array: bytes) -> list[Revision]:
    revisions = _decode_revisions(array)
    for revision in revisions:
        revision.id = _decode_id(revision.value).id
    return revisions

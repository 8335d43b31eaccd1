"""The queries behind Convex's command line. They work on every plan, and see no hidden row."""

from collections.abc import Iterator
from typing import Literal, TypeVar

import msgspec
from msgspec import Raw

from connector_kit.errors import TransientError, quoted
from connector_kit.http import HttpError
from connector_kit.reading.export_api import ExportApi, stuck

T = TypeVar("T")

_ROWS_A_PAGE = 4096  # A function may return 8,192. Convex also cuts a page at 5 MB.


class NoQuery(Exception):
    """The server lacks the query, or will not run it for this key."""


class _Outcome(msgspec.Struct):
    status: Literal["success", "error"]
    value: Raw = Raw(b"null")


class _Page(msgspec.Struct, rename="camel"):
    page: list[Raw]
    is_done: bool
    continue_cursor: str | None = None


class _Identified(msgspec.Struct):
    id: str = msgspec.field(name="_id")


class _ImportFormat(msgspec.Struct):
    table: str | None = None  # A zip can hold any table.


class ImportState(msgspec.Struct):
    state: str
    timestamp: int | None = None  # Of the swap.
    num_rows_written: int | None = None
    progress_message: str = ""
    error_message: str = ""  # It can quote rows.


class Import(msgspec.Struct):
    format: _ImportFormat
    state: ImportState
    created_ms: float = msgspec.field(name="_creationTime")


class Queries:
    def __init__(self, api: ExportApi) -> None:
        self._api = api
        self._rows_a_page = _ROWS_A_PAGE

    def count(self, table: str) -> int:
        return int(self._run("tableSize", {"tableName": table}, float))

    def latest_imports(self) -> list[Import]:
        return self._run("queryImport:list", {}, list[Import])

    def import_state(self, import_id: str) -> ImportState:
        return self._run("queryImport", {"importId": import_id}, Import).state

    def newest_rows(self, table: str, count: int) -> list[bytes]:
        page = self._page(table, "desc", None, count)
        return [bytes(row) for row in page.page]

    def newest_first(self, table: str) -> Iterator[bytes]:
        """In pages that grow, for a caller that will most likely stop early."""
        count, page = 16, _Page([], is_done=False)
        while not page.is_done:
            page = self._page(table, "desc", page.continue_cursor, count)
            yield from map(bytes, page.page)
            count *= 2

    def rows(self, table: str) -> Iterator[list[bytes]]:
        """Raises `NoQuery` only before the first rows. Each page is read at its own time."""
        page = self._page(table, "asc", None)
        oldest = self._ids(page)
        yield [bytes(row) for row in page.page]
        if page.is_done:
            return
        try:
            while not page.is_done:
                cursor = page.continue_cursor
                page = self._page(table, "asc", cursor)
                if not page.is_done and page.continue_cursor in (None, cursor):
                    raise stuck(f"table {quoted(table)}")
                yield [bytes(row) for row in page.page]
            oldest_now = self._ids(self._page(table, "asc", None))
        except NoQuery:  # A cursor is good for one tablet.
            raise replaced_in_mid_read(table) from None
        if oldest and oldest.isdisjoint(oldest_now):
            raise replaced_in_mid_read(table)

    def _page(self, table: str, order: str, cursor: str | None, most: int = _ROWS_A_PAGE) -> _Page:
        """A page can take longer than the second that a query has, and is then halved.

        Errors have no code. But the table's size needs the same permission, and takes no time.
        """
        count = first_count = min(most, self._rows_a_page)
        while True:
            options = {"cursor": cursor, "numItems": count}
            arguments = {"table": table, "order": order, "paginationOpts": options}
            try:
                page = self._run("tableData", arguments, _Page)
            except NoQuery:
                if count == 1:
                    raise
                if count == first_count:
                    self.count(table)
                count //= 2
            else:
                if count < first_count:
                    self._rows_a_page = count
                return page

    def _ids(self, page: _Page) -> set[str]:
        with self._api.understood("query"):
            return {msgspec.json.decode(row, type=_Identified).id for row in page.page}

    def _run(self, name: str, arguments: object, shape: type[T]) -> T:
        request = {"path": f"_system/cli/{name}", "args": arguments, "format": "export_json"}
        with self._api.explained():
            try:
                reply = self._api.post("query", request)
            except HttpError as error:
                if error.reply.status in (400, 404, 405):
                    raise NoQuery from None
                raise
        outcome = self._api.parse(reply, _Outcome)
        if outcome.status == "error":  # Its text can quote values, and has no code.
            raise NoQuery
        with self._api.understood("query"):
            return msgspec.json.decode(outcome.value, type=shape)


def replaced_in_mid_read(table: str) -> TransientError:
    return TransientError(
        f"Table {quoted(table)} was cleared or replaced while it was being read. Run the sync "
        "again once nothing else is importing into it."
    )

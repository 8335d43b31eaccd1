"""A server that holds one table, which it makes up page by page for the data sync API."""

import json
from collections.abc import Callable
from typing import Any

from benchmarks.records import compact
from benchmarks.server import NO_LINK, CountingServer, Model

TABLE = "stream_0"
NOW = 1_767_225_600_000_000_000
_PAGE_SIZE = 16_384
_ROW = b'{"component":"","table":"%b","ts":%d,"deleted":false,"value":%b}'
_SYSTEM_FIELDS = b'{"_creationTime":%d.5,"_id":"j57%029x",'


def sync_head(table: str, start: int, end: int, rows: int) -> dict[str, Any]:
    """All but the values of the page from row `start` to row `end` of a table's snapshot."""
    caught_up = {"type": "upToDate", "snapshotTs": NOW}
    return {
        "status": caught_up if end == rows else {"type": "snapshotting"},
        "truncates": [] if start else [{"component": "", "table": table}],
        "syncId": table,
        "pagination": {"hasMore": True, "nextCursor": str(end)},
    }


class ExportingServer(CountingServer):
    """It lists its tables, and a sync of each."""

    def __init__(self, tables: list[str], model: Model = NO_LINK) -> None:
        super().__init__(model)
        self._names = tables

    def answer(self, route: str, query: str, body: bytes) -> bytes:
        match route:
            case "get_table_column_names":
                tables = [{"name": name, "columns": ["_id"]} for name in self._names]
                return compact({"byComponent": {"": tables}})
            case "list_active_syncs":
                syncs = [{"syncId": name, "status": {"totalTables": 1}} for name in self._names]
                return compact({"syncs": syncs, "pagination": {}})
        return super().answer(route, query, body)


class TableServer(ExportingServer):
    """`fields` gives the JSON object of each row, by its number from 0."""

    def __init__(self, rows: int, fields: Callable[[int], bytes]) -> None:
        super().__init__([TABLE])
        self._rows = rows
        self._fields = fields

    def answer(self, route: str, query: str, body: bytes) -> bytes:
        match route:
            case "list_snapshot":  # It is asked only for the time.
                return compact({"values": [], "snapshot": NOW, "cursor": None, "hasMore": False})
            case "data_sync_cursor_from_deltas":  # Nothing changes after the last row.
                return compact({"cursor": str(self._rows)})
            case "sync":
                return self.sync_page(int(json.loads(body).get("cursor") or 0))
        return super().answer(route, query, body)

    def size_of(self, table: str) -> int:
        return self._rows if table == TABLE else 0

    def sync_page(self, start: int) -> bytes:
        end = min(start + _PAGE_SIZE, self._rows)
        head = sync_head(TABLE, start, end, self._rows)
        rows = b",".join(map(self._row, range(start, end)))
        return b'%b,"values":[%b]}' % (compact(head)[:-1], rows)

    def _row(self, number: int) -> bytes:
        """Each has a time of its own, as in a table that an app fills one mutation at a time."""
        written = NOW - 1_000_003 * (self._rows - number)
        system = _SYSTEM_FIELDS % (written // 10**6, number)
        return _ROW % (TABLE.encode(), written, system + self._fields(number)[1:])

"""Servers that export tables, and one that keeps the rows that it is sent."""

import json
from bisect import bisect_right
from collections import defaultdict
from typing import Any

from benchmarks.records import compact
from benchmarks.server import NO_LINK, CountingServer, Model, Row

NOW = 1_767_225_600_000_000_000
_PAGE_SIZE = 16_384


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

    def columns(self) -> dict[str, list[str]]:
        raise NotImplementedError

    def answer(self, route: str, query: str, body: bytes) -> bytes | None:
        match route:
            case "get_table_column_names":
                tables = [{"name": name, "columns": each} for name, each in self.columns().items()]
                return compact({"byComponent": {"": tables}})
            case "list_active_syncs":
                syncs = [{"syncId": name, "status": {"totalTables": 1}} for name in self.columns()]
                return compact({"syncs": syncs, "pagination": {}})
        return super().answer(route, query, body)


class TableServer(ExportingServer):
    """It holds its tables in memory and checks nothing, so it is far faster than `local-convex`.

    A sync's cursor is a place in its table's log, so a snapshot gives every version of a row. That
    is right as long as no row has changed before a table is read whole.
    """

    keeps_every_table = True

    def __init__(self, model: Model = NO_LINK) -> None:
        super().__init__(model)
        self._logs: defaultdict[str, list[Row]] = defaultdict(list)

    def note(self, table: str, row: Row) -> None:
        self._logs[table].append(row)

    def columns(self) -> dict[str, list[str]]:
        with self._lock:
            return {name: list(log[0].exported()) for name, log in self._logs.items() if log}

    def answer(self, route: str, query: str, body: bytes) -> bytes | None:
        if route == "list_snapshot":  # It is asked only for the time.
            return compact({"values": [], "snapshot": next(self._clock), "hasMore": False})
        if route not in ("sync", "data_sync_cursor_from_deltas"):
            return super().answer(route, query, body)
        asked = json.loads(body)
        (table,) = asked["selection"][""].keys() - {"_other"}
        if route == "sync":
            return self._page(table, asked.get("cursor"))
        start = bisect_right(self._logs[table], asked["cursor"], key=lambda row: row.written)
        return compact({"cursor": f"stale {start}"})

    def _page(self, table: str, cursor: str | None) -> bytes:
        phase, start = (cursor or "snapshotting 0").split()
        log = self._logs[table]
        rows = log[int(start) : int(start) + _PAGE_SIZE]
        end = int(start) + len(rows)
        head = sync_head(table, bool(cursor), end, len(log))
        if end == len(log):
            phase, head["status"]["snapshotTs"] = "stale", next(self._clock)
        elif phase == "stale":
            head["status"] = {"type": phase, "snapshotTs": rows[-1].written}
        head["pagination"]["nextCursor"] = f"{phase} {end}"
        owner = {"component": "", "table": table}
        values = [
            owner | {"ts": row.written, "deleted": not row.data, "value": row.exported()}
            for row in rows
        ]
        return compact(head | {"values": values})

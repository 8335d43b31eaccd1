"""A server that exports made-up tables through both of Convex's APIs.

Unlike `TableServer`, it makes one page's rows ahead and repeats them under new ids. So it takes
almost no processor time from the source that is being timed.
"""

import json
import random
import time
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qs

from benchmarks.records import compact, document
from benchmarks.server import Model
from benchmarks.table_server import NOW, ExportingServer, sync_head

_LISTED_A_PAGE = 1024
_SYNCED_A_PAGE = 16_384
_SYNCED_BYTES_A_PAGE = 64 * 2**20
_PAGE_MARK = "@" * 12  # In each id. A page puts its own number there, so that ids keep rising.


@dataclass(frozen=True, kw_only=True)
class Tables:
    """They all hold the same rows."""

    rows: int
    count: int = 1
    padding: int = 0  # Bytes more in each document.
    has_int64: bool = False
    seconds_per_row: float = 0.0
    round_trip: float = 0.0

    @property
    def names(self) -> list[str]:
        return [f"stream_{number}" for number in range(self.count)]


class PageServer(ExportingServer):
    def __init__(self, tables: Tables) -> None:
        super().__init__(Model(round_trip=tables.round_trip))
        self.requests: list[str] = []
        self._tables = tables
        self._synced: list[bytes] = []
        self._listed: list[bytes] = []
        rng, size = random.Random(1), 0
        while len(self._synced) < min(tables.rows, _SYNCED_A_PAGE) and size < _SYNCED_BYTES_A_PAGE:
            self._add_row(len(self._synced), rng)
            size += len(self._synced[-1])
        # That route has no limit in bytes, so its page can be longer than the rows made so far.
        self._listed = (self._listed * _LISTED_A_PAGE)[:_LISTED_A_PAGE]

    def columns(self) -> dict[str, list[str]]:
        return {name: ["_id"] for name in self._tables.names}

    def answer(self, route: str, query: str, body: bytes) -> bytes | None:
        self.requests.append(route)
        asked = json.loads(body) if body else {k: v[0] for k, v in parse_qs(query).items()}
        match route:
            case "json_schemas":
                schema = {"type": "object", "properties": {"_id": {"type": "string"}}}
                schemas = dict.fromkeys(self._tables.names, schema)
                return compact({"": schemas} if "byComponent" in asked else schemas)
            case "list_snapshot":
                return self._listed_page(asked)
            case "sync":
                return self._synced_page(asked)
        return super().answer(route, query, body)

    def _add_row(self, number: int, rng: random.Random) -> None:
        # Each row has a time of its own, as in a table that an app fills one mutation at a time.
        ts = NOW - 1_000_003_007 * number
        fields = {
            "_creationTime": 1767225600000.5 + number,
            "_id": f"j57{_PAGE_MARK}{number:017x}",
            **document(number, rng),
        }
        fields["note"] += " Lorem ipsum, dolor." * (self._tables.padding // 20)
        fields["id"] = number if self._tables.has_int64 else float(number)
        owner = {"component": "", "table": "stream_0", "ts": ts}
        self._synced.append(compact({**owner, "deleted": False, "value": fields}))
        fields["id"] = str(number) if self._tables.has_int64 else float(number)
        self._listed.append(compact({f"_{name}": value for name, value in owner.items()} | fields))

    def _listed_page(self, asked: dict[str, Any]) -> bytes:
        table = asked.get("table_name") or asked["tableName"]
        start = int(asked.get("cursor") or 0) if table in self._tables.names else self._tables.rows
        end = min(start + len(self._listed), self._tables.rows)
        cursor = str(end) if end < self._tables.rows else None
        head = {"snapshot": NOW, "cursor": cursor, "hasMore": cursor is not None}
        return self._page(head, table, self._listed[: end - start], start)

    def _synced_page(self, asked: dict[str, Any]) -> bytes:
        (table,) = asked["selection"][""].keys() - {"_other"}
        start = int(asked.get("cursor") or 0)
        end = min(start + len(self._synced), self._tables.rows)
        head = sync_head(table, start, end, self._tables.rows)
        return self._page(head, table, self._synced[: end - start], start)

    def _page(self, head: dict[str, Any], table: str, rows: list[bytes], start: int) -> bytes:
        time.sleep(len(rows) * self._tables.seconds_per_row)
        page = b'{"values":[%b],%b' % (b",".join(rows), compact(head)[1:])
        if table != "stream_0":
            page = page.replace(b'"stream_0"', compact(table))
        return page.replace(_PAGE_MARK.encode(), b"%012x" % start)

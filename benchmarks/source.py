"""The source's loads: a table's snapshot, beside the published source."""

import json
import random
from collections.abc import Sequence
from urllib.parse import parse_qs

from benchmarks.figures import Benchmark, Figure, Result, Trial
from benchmarks.measure import SOURCE, Run, measure
from benchmarks.records import catalog_entry, compact, document
from benchmarks.server import CountingServer

_TABLE = "stream_0"
_PAGE_SIZE = 1024
_SNAPSHOT = 1_767_225_600_000_000_000
_ROWS_TO_COMPARE = 300_000  # The published source needs about a minute for these.


class SnapshotServer(CountingServer):
    def __init__(self, total: int) -> None:
        super().__init__()
        self._total = total
        rng = random.Random(1)
        # Each row has a time of its own, as in a table that an app fills one mutation at a time.
        self._rows = [
            compact(
                {
                    "_component": "",
                    "_table": _TABLE,
                    "_ts": _SNAPSHOT - 1_000_003_007 * number,
                    "_creationTime": 1767225600000.5 + number,
                    "_id": f"j57{number:029x}",
                    **document(number, rng),
                }
            )
            for number in range(_PAGE_SIZE)
        ]

    def answer(self, route: str, query: str, body: bytes) -> bytes:
        match route:
            case "json_schemas":
                tables = {_TABLE: {"type": "object", "properties": {"_id": {"type": "string"}}}}
                return compact({"": tables} if "byComponent=true" in query else tables)
            case "get_table_column_names":
                return compact({"byComponent": {"": [{"name": _TABLE, "columns": ["_id"]}]}})
            case "list_snapshot":
                asked = json.loads(body) if body else {k: v[0] for k, v in parse_qs(query).items()}
                return self._page(int(asked.get("cursor") or 0))
        return super().answer(route, query, body)

    def _page(self, start: int) -> bytes:
        end = min(start + _PAGE_SIZE, self._total)
        cursor = str(end) if end < self._total else None
        rest = compact({"snapshot": _SNAPSHOT, "cursor": cursor, "hasMore": end < self._total})
        return b'{"values":[%b],%b' % (b",".join(self._rows[: end - start]), rest[1:])


def _read(program: Sequence[str], trial: Trial, rows: int) -> Run:
    fields = {name: dict[str, str]() for name in document(0, random.Random(0))}
    entry = catalog_entry(_TABLE, fields) | {"sync_mode": "full_refresh"}
    with SnapshotServer(rows) as server:
        flags = trial.flags(config=server.access, catalog={"streams": [entry]})
        run = measure([*program, "read", *flags], count=b'"RECORD"')
    run.expect(records=(run.counted, rows))
    return run


def _compared(trial: Trial) -> Result:
    rows = trial.scaled(_ROWS_TO_COMPARE)
    run = _read(SOURCE, trial, rows)
    if not trial.published_source:
        return Result(run, rows)
    ratio = _read([trial.published_source], trial, rows).seconds / run.seconds
    return Result(run, rows, [Figure("the published source", ratio, at_least=5)])


def _long(trial: Trial) -> Result:
    rows = trial.scaled(10 * _ROWS_TO_COMPARE)
    return Result(_read(SOURCE, trial, rows), rows)


BENCHMARKS = [
    Benchmark("source", "Snapshot", _compared),
    Benchmark("source-x10", "Ten times the snapshot", _long),
]

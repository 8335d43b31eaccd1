"""A nightly overwrite by merging, of a table in which one row in a hundred has changed."""

import random
from functools import partial

from benchmarks.figures import Benchmark, Figure, Result, Trial
from benchmarks.measure import DESTINATION, measure
from benchmarks.records import catalog_entry, compact, document, record_line, state_line
from benchmarks.table_server import TABLE, TableServer

_ROWS = 1_000_000
_CHANGED_EVERY = 100
_BYTES_GOAL_PERCENT = 1.5


class _Rows:
    """A thousand tidy records, used in turn with new ids, so that making a row costs little."""

    def __init__(self) -> None:
        rng = random.Random(1)
        self._rests = [compact(document(n, rng)).split(b",", 1)[1] for n in range(1000)]

    def last_night(self, number: int) -> bytes:
        """As Convex exports it, with the id a float."""
        return b'{"id":%d.0,%b' % (number, self._rests[number % len(self._rests)])

    def tonight(self, number: int) -> bytes:
        rest = self._rests[number % len(self._rests)]
        if number % _CHANGED_EVERY == 0:
            rest = rest.replace(b"by email", b"by post")
        return b'{"id":%d,%b' % (number, rest)


class _MeteredServer(TableServer):
    bytes_written = 0

    def answer(self, route: str, query: str, body: bytes) -> bytes:
        if route == "import_airbyte_records":
            with self._lock:
                self.bytes_written += len(body)
        return super().answer(route, query, body)


def _merge(trial: Trial, size: int) -> Result:
    count, rows = trial.scaled(size), _Rows()
    data_bytes = 0
    with (feed := trial.folder / "feed.jsonl").open("wb") as file:
        for data in map(rows.tonight, range(count)):
            data_bytes += len(data)
            file.write(record_line(TABLE, data))
        file.write(state_line(TABLE, count))
    entry = catalog_entry(TABLE, {}, "overwrite") | {"sync_mode": "full_refresh"}
    with _MeteredServer(count, rows.last_night) as server:
        config = {"target": server.target | {"overwrite_strategy": "merge"}}
        flags = trial.flags(config=config, catalog={"streams": [entry]})
        run = measure([*DESTINATION, "write", *flags], feed=feed)
    changed = len(range(0, count, _CHANGED_EVERY))
    run.expect(rows=(server.count, changed), states=(run.counted, 1))
    share = 100 * server.bytes_written / data_bytes
    return Result(
        run, count, [Figure("of the bytes sent", share, "%", at_most=_BYTES_GOAL_PERCENT)]
    )


BENCHMARKS = [
    Benchmark("merge", "1% changed", partial(_merge, size=_ROWS)),
    Benchmark("merge-x10", "Ten times the rows", partial(_merge, size=10 * _ROWS)),
]

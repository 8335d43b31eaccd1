"""`load` on a CSV file, beside `write` on the same records."""

import csv
import random
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.figures import Benchmark, Figure, Result, Trial
from benchmarks.measure import DESTINATION, Run, bring_into_memory, measure
from benchmarks.records import compact, document, record_line
from benchmarks.server import CountingServer

_ROWS = 1_000_000
_REPEATS = 10
_SPEED_GOAL = 0.5  # Times the speed of `write`.
_TABLE = "stream_0"


def _rows(count: int) -> Iterator[dict[str, Any]]:
    """The other loads' record, flattened. One cell needs quotes, and the postcodes are text."""
    rng = random.Random(1)
    for number in range(1, count + 1):
        row = document(number, rng)
        row["tags"] = ", ".join(row["tags"])
        address: dict[str, Any] = row.pop("address")
        yield row | address


def _write_csv(path: Path, rows: int) -> None:
    with path.open("w", encoding="utf-8", newline="") as table:
        writer = csv.writer(table)
        writer.writerow(next(_rows(1)))
        writer.writerows(row.values() for row in _rows(rows))


def _measure(trial: Trial, arguments: list[str], rows: int, feed: Path | None = None) -> Run:
    with CountingServer() as server:
        config = trial.flags(config={"target": server.target})
        run = measure([*DESTINATION, *arguments, *config], feed=feed)
    run.expect(rows=(server.count, rows))
    return run


def _load(trial: Trial, path: Path, rows: int) -> Run:
    bring_into_memory(path)
    return _measure(trial, ["load", str(path), "--table", _TABLE], rows)


def _beside_write(trial: Trial) -> Result:
    rows = trial.scaled(_ROWS)
    _write_csv(table := trial.folder / "rows.csv", rows)
    with (feed := trial.folder / "feed.jsonl").open("wb") as file:
        file.writelines(record_line(_TABLE, compact(row)) for row in _rows(rows))
    stream = {"stream": {"name": _TABLE}, "destination_sync_mode": "append"}
    written = _measure(trial, ["write", *trial.flags(catalog={"streams": [stream]})], rows, feed)
    run = _load(trial, table, rows)
    ratio = written.seconds / run.seconds
    return Result(run, rows, [Figure("the speed of `write`", ratio, at_least=_SPEED_GOAL)])


def _repeated(trial: Trial) -> Result:
    rows = trial.scaled(_ROWS)
    _write_csv(table := trial.folder / "rows.csv", rows)
    with table.open("rb") as once, (path := trial.folder / "repeated.csv").open("wb") as many:
        many.write(header := once.readline())
        for _ in range(_REPEATS):
            once.seek(len(header))
            shutil.copyfileobj(once, many)
    return Result(_load(trial, path, rows * _REPEATS), rows * _REPEATS)


BENCHMARKS = [
    Benchmark("csv", "`load`, CSV", _beside_write),
    Benchmark("csv-x10", "Ten times the rows", _repeated),
]

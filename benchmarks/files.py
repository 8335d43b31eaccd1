"""`load` on a CSV file, beside `write` on the same records."""

import csv
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.figures import Benchmark, Figure, Result, Trial, beside_the_release
from benchmarks.measure import DESTINATION, Run, bring_into_memory, measure
from benchmarks.records import compact, document, record_line
from benchmarks.server import CountingServer

_ROWS = 600_000
_SPEED_GOAL = 1  # Times the speed of `write`.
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


def _measure(trial: Trial, command: list[str], rows: int, feed: Path | None = None) -> Run:
    with CountingServer() as server:
        run = measure([*command, *trial.flags(config={"target": server.target})], feed=feed)
    run.expect(rows=(server.count, rows))
    return run


def _beside_write(trial: Trial) -> Result:
    rows = trial.scaled(_ROWS)
    _write_csv(table := trial.folder / "rows.csv", rows)
    with (feed := trial.folder / "feed.jsonl").open("wb") as file:
        file.writelines(record_line(_TABLE, compact(row)) for row in _rows(rows))
    stream = {"stream": {"name": _TABLE}, "destination_sync_mode": "append"}
    catalog = trial.flags(catalog={"streams": [stream]})
    written = _measure(trial, [*DESTINATION, "write", *catalog], rows, feed)
    bring_into_memory(table)
    load = ["load", str(table), "--table", _TABLE]
    run = _measure(trial, [*DESTINATION, *load], rows)
    figures = [Figure("the speed of `write`", written.seconds / run.seconds, at_least=_SPEED_GOAL)]
    if trial.released:
        figures.append(beside_the_release(run, _measure(trial, [*trial.released, *load], rows)))
    return Result(run, rows, figures)


BENCHMARKS = [Benchmark("csv", "`load`, CSV", _beside_write)]

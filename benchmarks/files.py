"""`load` on a CSV file, beside `write` on the same records. Exits with 1 if a goal is missed."""

import argparse
import csv
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.loads import Load, compact, document
from benchmarks.server import CountingServer

ROWS = 1_000_000
SPEED_GOAL = 0.5  # Times the speed of `write`.
MEMORY_GOAL_MEGABYTES = 250
_TABLE = "stream_0"


@dataclass(frozen=True)
class Run:
    rows: int
    seconds: float
    cpu_seconds: float
    peak_megabytes: float


def _row(number: int, rng: random.Random) -> dict[str, Any]:
    """The other loads' record, flattened. One cell needs quotes, and the postcodes are text."""
    row = document(number, rng)
    row["tags"] = ", ".join(row["tags"])
    address: dict[str, Any] = row.pop("address")
    return row | address


def write_inputs(folder: Path, rows: int) -> None:
    rng = random.Random(1)
    with (
        (folder / "rows.csv").open("w", encoding="utf-8", newline="") as table,
        (folder / "feed.jsonl").open("wb") as feed,
    ):
        writer = csv.writer(table)
        writer.writerow(_row(0, rng))
        for number in range(1, rows + 1):
            row = _row(number, rng)
            writer.writerow(row.values())
            record = {"stream": _TABLE, "data": row, "emitted_at": 1767225600000}
            feed.write(compact({"type": "RECORD", "record": record}) + b"\n")
    stream = {"stream": {"name": _TABLE}, "destination_sync_mode": "append"}
    (folder / "catalog.json").write_text(json.dumps({"streams": [stream]}))


def measure_write(folder: Path, rows: int) -> Run:
    arguments = ["write", "--catalog", str(folder / "catalog.json")]
    return _measure(arguments, folder / "feed.jsonl", rows)


def measure_load(folder: Path, rows: int, *, repeats: int = 1) -> Run:
    path = folder / "rows.csv"
    if repeats > 1:
        with path.open("rb") as once, (path := folder / "repeated.csv").open("wb") as many:
            many.write(header := once.readline())
            for _ in range(repeats):
                once.seek(len(header))
                shutil.copyfileobj(once, many)
    return _measure(["load", "-", "--table", _TABLE], path, rows * repeats)


def _measure(arguments: list[str], stdin: Path, rows: int) -> Run:
    """Fails unless every row arrives."""
    server = CountingServer(Load(name="file", title="File", records=rows))
    with server, stdin.open("rb") as file, tempfile.TemporaryFile() as log:
        os.fsync(file.fileno())  # So that writing it back to the disk is not timed.
        target = {"type": "convex", "deployment_url": server.url, "access_key": "benchmark-key"}
        (config := stdin.with_name("config.json")).write_text(json.dumps({"target": target}))
        command = [sys.executable, "main.py", *arguments, "--config", str(config)]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdin=file, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        server.shutdown()
        if status or server.count != rows:
            log.seek(0)
            raise SystemExit(f"{server.count} of {rows} rows arrived:\n{log.read().decode()}")
    return Run(rows, seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)


def run_file_loads(*, runs: int = 1, rows: int = ROWS, repeats: int = 10) -> bool:
    """Prints a table, and says whether every goal is met."""
    print("| Load | Rows | Seconds | CPU seconds | Peak MB | Times the speed of `write` | |")
    print("|---" * 7 + "|")
    results = []
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name), rows)
        for _ in range(runs):
            baseline = measure_write(folder, rows)
            _report("`write`, the same records", baseline)
            results.append(_report("`load`, CSV", measure_load(folder, rows), baseline))
        if repeats > 1:
            repeated = measure_load(folder, rows, repeats=repeats)
            results.append(_report(f"`load`, {repeats} times the rows", repeated))
    return all(results)


def _report(title: str, run: Run, baseline: Run | None = None) -> bool:
    ratio = baseline.seconds / run.seconds if baseline else None
    is_met = run.peak_megabytes < MEMORY_GOAL_MEGABYTES and (ratio is None or ratio >= SPEED_GOAL)
    print(
        f"| {title} | {run.rows:,} | {run.seconds:.1f} | {run.cpu_seconds:.1f} "
        f"| {run.peak_megabytes:.0f} | {f'{ratio:.2f}' if ratio else ''} "
        f"| {'met' if is_met else 'MISSED'} |",
        flush=True,
    )
    return is_met


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.files", description=__doc__)
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--repeats", type=int, default=10, help="of the rows, in the last load")
    options = parser.parse_args()
    sys.exit(not run_file_loads(runs=options.runs, rows=options.rows, repeats=options.repeats))


if __name__ == "__main__":
    main()

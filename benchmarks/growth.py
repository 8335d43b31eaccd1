"""Jobs that keep something for each row or table, at the usual size and at ten times it."""

import json
import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

from benchmarks.figures import MEMORY_GOAL_MEGABYTES, Benchmark, Figure, Result, Trial
from benchmarks.linked import parents_and_children
from benchmarks.measure import DESTINATION, Run, measure
from benchmarks.records import documents
from benchmarks.server import NO_LINK
from benchmarks.table_server import TableServer
from benchmarks.write import write_whole

_ROWS = 100_000
_TABLES = 500
_ROWS_A_TABLE = 20
_TIMES = 10
_TIME_GOAL = 12  # Linear, but for the machine's drift.
_CHANGED_EVERY = 100


def _two_nights(trial: Trial, rows: int) -> Run:
    """The first merges into an empty table, and in the second one row in a hundred has changed."""
    with TableServer() as server:
        first, second = (
            write_whole(trial, server.target, "overwrite", {"items": documents(rows, edited=when)})
            for when in (lambda _: False, lambda number: number % _CHANGED_EVERY == 0)
        )
    edited = sum(b'"edited":true' in (row.data or b"") for row in server.tables["items"].values())
    changed = rows // _CHANGED_EVERY
    second.expect(sent=(server.count, rows + changed), edited=(edited, changed))
    return replace(
        second,
        seconds=first.seconds + second.seconds,
        cpu_seconds=first.cpu_seconds + second.cpu_seconds,
        peak_megabytes=max(first.peak_megabytes, second.peak_megabytes),
    )


def _linked(trial: Trial, rows: int) -> Run:
    return parents_and_children(trial, rows, NO_LINK, is_linked=True)


def _resumed(trial: Trial, rows: int) -> Run:
    """The second load of a file. The first failed halfway."""
    with (path := trial.folder / "items.jsonl").open("wb") as file:
        file.writelines(row + b"\n" for row in documents(rows))
    with TableServer() as server:
        config = trial.flags(config={"target": server.target})
        load = [*DESTINATION, "load", str(path), "--table", "items", *config]
        server.refuses_from = rows // 2
        measure(load).expect(exit_code=1)
        server.refuses_from = rows
        run = measure(load)
    ids = {json.loads(row.data or b"")["id"] for row in server.tables["items"].values()}
    run.expect(rows=(server.count, rows), distinct=(len(ids), rows))
    return run


def _small_tables(trial: Trial, rows: int) -> Run:
    names = [f"table_{number}" for number in range(rows // _ROWS_A_TABLE)]
    values = ", ".join(f"({n}, 'name {n}', {n / 4})" for n in range(_ROWS_A_TABLE))
    make = "CREATE TABLE {0} (id INTEGER PRIMARY KEY, name TEXT, price REAL); INSERT INTO {0} "
    script = "".join(f"{make.format(name)} VALUES {values};" for name in names)
    with closing(sqlite3.connect(path := trial.folder / f"{rows}.db")) as database:
        database.executescript(f"BEGIN; {script} COMMIT;")
    with TableServer() as server:
        config = trial.flags(config={"target": server.target})
        run = measure([*DESTINATION, "sync", "--source", f"sqlite:///{path}", *config])
    run.expect(rows=({len(server.tables[name]) for name in names}, {_ROWS_A_TABLE}))
    return run


def _at_two_sizes(job: Callable[[Trial, int], Run], size: int, trial: Trial) -> Result:
    rows = trial.scaled(size)
    usual, run = job(trial, rows), job(trial, rows * _TIMES)
    growth = run.seconds / usual.seconds
    time = Figure(f"the {usual.seconds:.1f} s of a tenth", growth, at_most=_TIME_GOAL)
    peak = Figure("for a tenth", usual.peak_megabytes, " MB", at_most=MEMORY_GOAL_MEGABYTES)
    return Result(run, rows * _TIMES, [time, peak])


BENCHMARKS = [
    Benchmark("grow-merge", "Two nights' merges", partial(_at_two_sizes, _two_nights, _ROWS)),
    Benchmark("grow-linked", "Parents and children", partial(_at_two_sizes, _linked, _ROWS)),
    Benchmark("grow-resumed", "A resumed append", partial(_at_two_sizes, _resumed, _ROWS)),
    Benchmark(
        "grow-tables",
        f"`sync` of tables of {_ROWS_A_TABLE} rows",
        partial(_at_two_sizes, _small_tables, _TABLES * _ROWS_A_TABLE),
    ),
]

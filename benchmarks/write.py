"""A generated feed through `write`, beside the same feed through the baseline."""

import json
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

from benchmarks.figures import Benchmark, Figure, Result, Trial, beside_the_release
from benchmarks.measure import BASELINE, DESTINATION, Run, measure
from benchmarks.records import catalog_entry, complete_line, record_line, state_line
from benchmarks.server import NO_LINK, CountingServer, Model

_APP_WAIT_GOAL = 1  # Times as long as beside the baseline.


@dataclass(frozen=True, kw_only=True)
class WriteLoad:
    name: str
    title: str
    records: int
    data: Callable[[int, random.Random], bytes]  # Of the record with this number, from 1.
    catalog_entry: Callable[[str], dict[str, Any]]  # Of the stream with this name.
    streams: int = 1
    state_every: int = 10_000
    delete_every: int | None = None  # As `data` makes them.
    repeats: int = 1  # How many times the feed is sent.
    options: Mapping[str, Any] = field(default_factory=dict)  # Of the target.
    server: Model = NO_LINK
    has_receipts: bool = False  # They take a job, which a state file names.
    times_the_baseline: float | None = None  # The goals.
    times_the_release: float | None = None
    percent_of_the_limit: float | None = None

    def benchmark(self) -> Benchmark:
        return Benchmark(
            self.name,
            self.title,
            lambda trial: _run(replace(self, records=trial.scaled(self.records)), trial),
        )


def write_whole(
    trial: Trial,
    target: Mapping[str, Any],
    mode: str,
    streams: Mapping[str, Iterable[bytes]],
    program: Sequence[str] = DESTINATION,
) -> Run:
    """It has to succeed. Each stream has the key `id`, and the fields of its first row."""
    entries = []
    with (feed := trial.folder / "feed.jsonl").open("wb") as file:
        for name, rows in streams.items():
            first = next(rest := iter(rows))
            fields: dict[str, Any] = {field: {} for field in json.loads(first)}
            entry = catalog_entry(name, fields, mode)
            entries.append(entry | {"sync_mode": "full_refresh"} if mode == "overwrite" else entry)
            file.writelines(record_line(name, data) for data in chain([first], rest))
            file.write(complete_line(name))
    flags = trial.flags(config={"target": target}, catalog={"streams": entries})
    run = measure([*program, "write", *flags], feed=feed)
    run.expect()
    return run


def _run(load: WriteLoad, trial: Trial) -> Result:
    _write_feed(load, feed := trial.folder / "feed.jsonl")
    records = load.records * load.repeats
    # A delete reaches the server as two messages.
    deletes = load.records // load.delete_every * load.repeats if load.delete_every else 0
    run, server = _sync(DESTINATION, load, trial, feed, rows=records + deletes)
    figures = []
    if load.percent_of_the_limit:
        percent = 100 * records / run.seconds / load.server.rows_per_second
        figures.append(Figure("of its limit", percent, "%", at_least=load.percent_of_the_limit))
    if load.times_the_baseline or load.server.has_app:
        baseline, its_server = _sync(BASELINE, load, trial, feed, rows=records)
        ratio = baseline.seconds / run.seconds
        figures.append(Figure("the baseline", ratio, at_least=load.times_the_baseline))
        if load.server.has_app:
            ours, theirs = server.app_wait(), its_server.app_wait()
            label = f"the app's wait, {ours * 1000:.0f} ms against {theirs * 1000:.0f}"
            figures.append(Figure(label, ours / theirs, at_most=_APP_WAIT_GOAL))
    if trial.released and load.times_the_baseline:
        released, _ = _sync(trial.released, load, trial, feed, rows=records + deletes)
        figures.append(beside_the_release(run, released, load.times_the_release))
    return Result(run, records, figures)


def _write_feed(load: WriteLoad, path: Path) -> None:
    rng = random.Random(1)
    with path.open("wb") as feed:
        for number in range(1, load.records + 1):
            stream = f"stream_{number % load.streams}"
            feed.write(record_line(stream, load.data(number, rng)))
            if number % load.state_every == 0:
                feed.write(state_line(stream, number))


def _sync(
    program: Sequence[str], load: WriteLoad, trial: Trial, feed: Path, *, rows: int
) -> tuple[Run, CountingServer]:
    catalog = {"streams": [load.catalog_entry(f"stream_{n}") for n in range(load.streams)]}
    with CountingServer(load.server) as server:
        flags = trial.flags(config={"target": {**server.target, **load.options}}, catalog=catalog)
        flags += ["--save-state", str(trial.folder / "state.json")] * load.has_receipts
        run = measure([*program, "write", *flags], feed=feed, repeats=load.repeats)
    states = load.records // load.state_every * load.repeats
    run.expect(rows=(server.count, rows), states=(run.counted, states))
    return run, server

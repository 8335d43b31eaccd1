"""What a job costs that has little to do: a nightly merge, and a run of ten rows."""

import json
import random
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from benchmarks.figures import Benchmark, Figure, Result, Trial
from benchmarks.measure import DESTINATION, Run, measure
from benchmarks.records import compact, declared, documents
from benchmarks.server import LINK, NO_LINK, Model
from benchmarks.table_server import TableServer
from benchmarks.write import write_whole
from integration_tests.harness.convex import Convex

_MERGED_ROWS = 10_000
_BYTES_GOAL_PERCENT = 5
_METERED = ("/api/query", "/api/mutation", "data/sync", "list_snapshot", "document_deltas")
_SMALL_TABLE, _LARGE_TABLE = 1000, 1_000_000
_GUARDS_GOAL = 1.2  # No growth, but for the noise of so short a run.
_TEN_ROWS_GOAL = 1.3
_TRIES = 5  # Of a short run. The quickest counts.


def _kilobyte_rows(count: int, seed: int) -> list[dict[str, str]]:
    rng = random.Random(seed)
    return [
        {"id": str(uuid.UUID(int=rng.getrandbits(128))), "text": rng.randbytes(500).hex()}
        for _ in range(count)
    ]


def _second_night(trial: Trial, *, has_deltas: bool) -> Result:
    """Of the rows that change, a third are edited, a third are new and a third are gone."""
    rows = _kilobyte_rows(trial.scaled(_MERGED_ROWS), seed=1)
    third = max(1, len(rows) // 300)
    new = _kilobyte_rows(2 * third, seed=2)
    edited = [row | {"text": other["text"]} for row, other in zip(rows[:third], new, strict=False)]
    tonight = [*rows[2 * third :], *edited, *new[third:]]
    traffic: list[int] = []

    def count(request: Any, forward: Callable[[], Any]) -> Any:
        reply = forward()
        if has_deltas or request.path.endswith(_METERED):
            traffic.append(len(request.body) + len(reply[2]))
        return reply

    with Convex(trial.folder, export_enabled=has_deltas) as convex:
        target = {"type": "convex", **convex.access}
        if not has_deltas:
            convex.deployment.set_schema(declared("items", id="string", text="string"))
        write_whole(trial, target, "overwrite", {"items": map(compact, rows)})
        convex.server.fail_with("/api/", iter(lambda: count, None))
        run = write_whole(trial, target, "overwrite", {"items": map(compact, tonight)})
        is_right = convex.rows("items", by="id") == sorted(tonight, key=lambda row: row["id"])
        size = len(compact(convex.deployment.rows("items")))
    run.expect(holds_the_rows=(is_right, True))
    label = f"of the table's bytes {'read and sent' if has_deltas else 'metered'}"
    share = Figure(label, 100 * sum(traffic) / size, "%", at_most=_BYTES_GOAL_PERCENT)
    return Result(run, len(tonight), [share])


def _quickest(*jobs: Callable[[], Run]) -> list[Run]:
    """They take turns, so that the machine's drift meets each alike."""
    rounds = [[job() for job in jobs] for _ in range(_TRIES)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


def _upsert_ten(trial: Trial, server: TableServer, program: Sequence[str] = DESTINATION) -> Run:
    before = server.count
    run = write_whole(trial, server.target, "append_dedup", {"items": documents(10)}, program)
    run.expect(rows=(server.count - before, 10))
    return run


def _load_ten(trial: Trial, server: TableServer, program: Sequence[str]) -> Run:
    before, path = server.count, trial.folder / "items.csv"
    rows = map(json.loads, documents(10))
    path.write_text("id,name\n" + "".join(f"{row['id']},{row['name']}\n" for row in rows))
    config = trial.flags(config={"target": server.target})
    run = measure([*program, "load", str(path), "--table", "items", "--key", "id", *config])
    run.expect(rows=(server.count - before, 10))
    return run


def _guards(trial: Trial) -> Result:
    size = max(_SMALL_TABLE, trial.scaled(_LARGE_TABLE))
    with TableServer() as small, TableServer() as large:
        for server, rows in ((small, _SMALL_TABLE), (large, size)):
            filled = write_whole(trial, server.target, "append_dedup", {"items": documents(rows)})
            filled.expect(rows=(len(server.tables["items"]), rows))
        beside, run = _quickest(*(partial(_upsert_ten, trial, each) for each in (small, large)))
    label = f"the time with {size:,} rows in the table as with {_SMALL_TABLE:,}"
    return Result(run, 10, [Figure(label, run.seconds / beside.seconds, at_most=_GUARDS_GOAL)])


def _ten_rows(
    job: Callable[[Trial, TableServer, Sequence[str]], Run], model: Model, trial: Trial
) -> Result:
    with TableServer(model) as ours, TableServer(model) as theirs:
        jobs = [partial(job, trial, ours, DESTINATION)]
        jobs += [partial(job, trial, theirs, trial.released)] if trial.released else []
        run, *released = _quickest(*jobs)
    ratios = [run.seconds / each.seconds for each in released]
    figures = [Figure("the release's time", each, at_most=_TEN_ROWS_GOAL) for each in ratios]
    return Result(run, 10, figures)


BENCHMARKS = [
    Benchmark("night", "A merge, 1% changed", partial(_second_night, has_deltas=True)),
    Benchmark("night-free", "The same on the free plan", partial(_second_night, has_deltas=False)),
    Benchmark("guards", "Ten rows into a large table", _guards),
    Benchmark("ten", "`write` of ten rows", partial(_ten_rows, _upsert_ten, NO_LINK)),
    Benchmark("ten-load", "`load` of ten rows", partial(_ten_rows, _load_ten, NO_LINK)),
    Benchmark("ten-link", "`write` of ten rows, link", partial(_ten_rows, _upsert_ten, LINK)),
]

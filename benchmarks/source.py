"""The source's loads: beside the published source, beside a bare walk, and on large pages."""

import json
import random
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from http.client import HTTPConnection
from typing import Any

import msgspec

from benchmarks.figures import Benchmark, Figure, Result, Trial
from benchmarks.measure import SOURCE, measure
from benchmarks.records import catalog_entry, document
from benchmarks.source_server import PageServer, Tables
from benchmarks.table_server import NOW

_SNAPSHOT = Tables(rows=300_000)  # The published source needs about a minute for these.
_SLOW = Tables(rows=200_000, seconds_per_row=40e-6)
_LARGE = Tables(rows=1100, padding=500_000)
_QUIET = Tables(rows=1, count=200, round_trip=0.030)


class _Head(msgspec.Struct):
    status: dict[str, Any]
    pagination: dict[str, Any]


def _catalog(tables: Tables, mode: str) -> dict[str, Any]:
    fields = {name: dict[str, str]() for name in document(0, random.Random(0))}
    return {"streams": [catalog_entry(name, fields) | {"sync_mode": mode} for name in tables.names]}


def _read(
    tables: Tables,
    trial: Trial,
    mode: str = "full_refresh",
    program: Sequence[str] = SOURCE,
    **options: object,
) -> Result:
    tables = replace(tables, rows=trial.scaled(tables.rows))
    with PageServer(tables) as server:
        flags = trial.flags(config=server.access | options, catalog=_catalog(tables, mode))
        run = measure([*program, "read", *flags], count=b'"RECORD"')
    run.expect(records=(run.counted, tables.rows * tables.count))
    return Result(run, run.counted)


def _beside_the_published_source(trial: Trial) -> Result:
    result = _read(_SNAPSHOT, trial)
    if not trial.published_source:
        return result
    theirs = _read(_SNAPSHOT, trial, program=[trial.published_source])
    ratio = theirs.run.seconds / result.run.seconds
    return replace(result, figures=[Figure("the published source", ratio, at_least=10)])


def _beside_a_bare_walk(tables: Tables, trial: Trial) -> Result:
    result = _read(tables, trial, "incremental")
    ratio = result.run.seconds / _bare_walk_seconds(replace(tables, rows=result.records))
    return replace(result, figures=[Figure("the time of a bare walk", ratio, at_most=1.5)])


def _bare_walk_seconds(tables: Tables) -> float:
    """Fetches each page and finds its cursor. It starts no process and looks at no document."""
    request: dict[str, Any] = {"selection": {"": {tables.names[0]: {}}}}
    with PageServer(tables) as server:
        start = time.perf_counter()
        connection = HTTPConnection("127.0.0.1", server.server_port)
        while True:
            connection.request("POST", "/api/v1/data/sync", json.dumps(request))
            head = msgspec.json.decode(connection.getresponse().read(), type=_Head)
            if head.status["type"] == "upToDate":
                connection.close()
                return time.perf_counter() - start
            request["cursor"] = head.pagination["nextCursor"]


def _quiet(trial: Trial) -> Result:
    tables = replace(_QUIET, count=trial.scaled(_QUIET.count))
    caught_up = {"version": 2, "phase": "changes", "timestamp": str(NOW), "sync_cursor": "1"}
    state = [
        {"stream": {"stream_descriptor": {"name": name}, "stream_state": caught_up}}
        for name in tables.names
    ]
    with PageServer(tables) as server:
        catalog = _catalog(tables, "incremental")
        flags = trial.flags(config=server.access, catalog=catalog, state=state)
        run = measure([*SOURCE, "read", *flags], count=b'"COMPLETE"')
    run.expect(streams=(run.counted, tables.count))
    each = len(server.requests) / tables.count
    return Result(run, 0, [Figure("requests a stream", each, "", at_most=3)])


BENCHMARKS = [
    Benchmark("source", "Snapshot", _beside_the_published_source),
    Benchmark("source-x10", "Ten times the snapshot", partial(_read, Tables(rows=3_000_000))),
    Benchmark(
        "source-int64",
        "Snapshot, an int64 in each row",
        partial(_read, replace(_SNAPSHOT, has_int64=True)),
    ),
    Benchmark(
        "source-deltas",
        "Snapshot with `export_api: deltas`",
        partial(_read, _SNAPSHOT, export_api="deltas"),
    ),
    Benchmark(
        "source-latest",
        "1,000,000 rows with `latest_only`",
        partial(_read, Tables(rows=1_000_000), mode="incremental", latest_only=True),
    ),
    Benchmark("source-walk", "Server at 40 µs a document", partial(_beside_a_bare_walk, _SLOW)),
    Benchmark(
        "source-walk-2k",
        "The same with 2 KB documents",
        partial(_beside_a_bare_walk, replace(_SLOW, padding=1700)),
    ),
    Benchmark("source-quiet", "200 quiet streams, 30 ms away", _quiet),
    Benchmark(
        "source-large",
        "Four tables of 500 KB documents, in pages of 64 MiB",
        partial(_read, replace(_LARGE, rows=400, count=4)),
    ),
    Benchmark(
        "source-large-deltas",
        "500 KB documents with `export_api: deltas`, in a page of 512 MB",
        partial(_read, _LARGE, export_api="deltas"),
    ),
    Benchmark(
        "source-tables",
        "Eight tables, in the largest pages that are held in memory",
        partial(_read, Tables(rows=100_000, count=8, padding=40, has_int64=True)),
    ),
]

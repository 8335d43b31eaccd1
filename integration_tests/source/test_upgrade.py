"""States and records of version 1.

The files in released/ were written by the source and the local deployment of commit acdd70a, with
pages of 2: `snapshot` and `full_refresh`, then four writes, then `changes` and `last_snapshot`.
"""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from integration_tests.harness.convex import KEY
from integration_tests.harness.process import Result
from integration_tests.harness.server import Server
from integration_tests.source.reader import (
    QuickReader,
    copy_of,
    full_refresh,
    incremental,
    numbers,
    positions,
    rows,
)
from local_convex.app import create_app
from local_convex.deployment import Deployment

RELEASED = Path(__file__).with_name("released")
ITEMS = [incremental("items")]


def released(name):
    return Result(0, (RELEASED / f"{name}.jsonl").read_bytes())


def up_to_each_state(*results):
    lines = [line for result in results for line in result.stdout.splitlines(keepends=True)]
    ends = [n for n, line in enumerate(lines, 1) if json.loads(line)["type"] == "STATE"]
    return [Result(0, b"".join(lines[:end])) for end in ends]


def data_texts(result):
    lines = result.stdout.splitlines()
    return [line.partition(b'"data":')[2] for line in lines if line.startswith(b'{"type":"RECORD"')]


@pytest.fixture(params=[{}, {"export_api": "deltas"}], ids=["auto", "deltas"])
def source(request, tmp_path):
    then = int(positions(released("last_snapshot"), "items")[-1]["timestamp"])
    file = Path(shutil.copy(RELEASED / "deployment.db", tmp_path))
    deployment = Deployment(file, clock=lambda: then + 3600 * 10**9)
    with Server(create_app(deployment, key=KEY)) as server:
        access = {"deployment_url": server.url, "access_key": KEY}
        convex = SimpleNamespace(deployment=deployment, server=server, access=access)
        yield QuickReader(convex, **request.param)
    deployment.close()


def test_records_are_byte_for_byte_those_of_version_1(source):
    snapshot = source.read(ITEMS).ok()
    assert sorted(data_texts(snapshot)) == sorted(data_texts(released("last_snapshot")))
    changes = source.read(ITEMS, released("snapshot").states).ok()
    assert data_texts(changes) == data_texts(released("changes"))
    assert (len(data_texts(snapshot)), len(data_texts(changes))) == (7, 4)


def test_every_state_of_version_1_goes_on_and_repeats_no_record(source):
    starts = up_to_each_state(released("snapshot"), released("changes"))
    assert {positions(start, "items")[-1]["phase"] for start in starts} == {"snapshot", "changes"}
    for start in starts:
        rest = source.read(ITEMS, start.states).ok()
        assert copy_of(start, rest) == [2, 3, 4, 5, 10, 11, 12]
        assert set(data_texts(start)).isdisjoint(data_texts(rest))
        assert positions(rest, "items")[-1]["version"] == 2
        assert rows(source.read(ITEMS, rest.states).ok()) == []


def test_a_full_refresh_of_version_1_is_resumed(source):
    *unfinished, _ = up_to_each_state(released("full_refresh"))
    assert unfinished
    for start in unfinished:
        rest = source.read([full_refresh("items")], start.states).ok()
        assert sorted(numbers(start) + numbers(rest)) == [0, 1, 2, 3, 4, 5]


def test_a_table_replaced_since_a_state_of_version_1_asks_for_a_refresh(source):
    replacing = source.deployment.begin_import("items")
    replacing.add([{"n": -1.0}])
    replacing.finish()
    assert "cleared or replaced" in source.read(ITEMS, released("changes").states).config_error

"""The kit's way to read a table back, on every kind of deployment."""

import itertools
import json
import math
from itertools import repeat

import pytest

from connector_kit.convex import ConvexAccess, connect
from connector_kit.errors import ConfigError, TransientError
from connector_kit.output import Output
from connector_kit.reading.table_reader import TableReader
from connector_kit.retry import RetryPolicy
from integration_tests.harness.convex import Convex
from integration_tests.harness.server import answer

KINDS = {
    "data sync": {},
    "list_snapshot": {"vintage": "2026-02"},
    "free plan": {"export_enabled": False},
    "2023": {"dialect": "ingress"},
}


def reader_of(convex):
    output = Output(lambda _lines: None)
    policy = RetryPolicy(first_wait_seconds=0.001)
    access = ConvexAccess(**convex.access)
    return TableReader(connect(access, client="test-1.0.0", output=output, policy=policy), output)


@pytest.fixture(params=KINDS)
def any_convex(request, tmp_path):
    with Convex(tmp_path, **KINDS[request.param]) as convex:
        convex.deployment.sync_page_size = convex.deployment.snapshot_page_size = 3
        convex.deployment.query_page_bytes = 200
        yield convex


def fill(convex, count):
    return [convex.deployment.insert("t", {"n": float(n)}) for n in range(count)]


def numbers(batches):
    return sorted(json.loads(row)["n"] for batch in batches for row in batch)


def test_rows_come_once_each_with_their_types(any_convex):
    fields = {"int": 42, "float": 42.0, "zero": -0.0, "bytes": b"hi", "deep": [{"inf": math.inf}]}
    ids = [any_convex.deployment.insert("t", fields) for _ in range(7)]
    any_convex.deployment.insert("other", fields)
    reader = reader_of(any_convex)

    for rows in (
        [row for batch in reader.rows("t") for row in batch],
        [row for batch in reader.rows("t", is_small=True) for row in batch],
    ):
        documents = [json.loads(row) for row in rows]
        assert sorted(document.pop("_id") for document in documents) == sorted(ids)
        assert all(isinstance(document.pop("_creationTime"), float) for document in documents)
        assert {json.dumps(document, sort_keys=True) for document in documents} == {
            '{"bytes": {"$bytes": "aGk="}, "deep": [{"inf": {"$float": "AAAAAAAA8H8="}}], '
            '"float": 42.0, "int": 42, "zero": -0.0}'
        }
    assert reader.count("t") == 7


def test_a_missing_table_is_empty_even_while_an_import_fills_it(any_convex):
    any_convex.deployment.begin_import("t").add([{"n": 1.0}])
    reader = reader_of(any_convex)

    assert list(reader.rows("t")) == list(reader.rows("t", is_small=True)) == []
    assert reader.count("t") == 0


@pytest.mark.parametrize("order", ["oldest_first", "newest_first"])
@pytest.mark.parametrize("batches_before", [0, 1])
def test_a_failed_import_adds_no_row(any_convex, order, batches_before):
    any_convex.deployment.sync_order = order
    fill(any_convex, 20)
    rows = reader_of(any_convex).rows("t")
    batches = [next(rows) for _ in range(batches_before)]
    failing = any_convex.deployment.begin_import("t")
    failing.add([{"n": -1.0}] * 5)
    failing.fail()

    assert numbers([*batches, *rows]) == list(range(20))


@pytest.mark.parametrize("how", ["replace", "drop"])
def test_a_table_that_goes_in_mid_read_is_an_error(any_convex, how):
    fill(any_convex, 20)
    rows = reader_of(any_convex).rows("t")
    next(rows)
    if how == "drop":
        any_convex.deployment.drop_table("t")
    else:
        replacing = any_convex.deployment.begin_import("t")
        replacing.add([{"n": -1.0}] * 20)
        replacing.finish()

    with pytest.raises(TransientError, match="cleared or replaced"):
        list(rows)


def test_a_slow_read_of_a_busy_table_repeats_no_row(convex):
    convex.deployment.sync_page_size = 3
    ids = fill(convex, 20)
    batches = []
    for batch in reader_of(convex).rows("t"):
        if len(batches) < 3:
            for n, id in enumerate(ids):
                convex.deployment.replace(id, {"n": float(n), "touched": True})
            convex.deployment.pass_time(seconds=31)
            convex.deployment.insert("other", {})
        batches.append(batch)

    assert numbers(batches) == list(range(20))
    assert len(convex.server.received("data/sync")) > 8


def test_a_lasting_500_in_mid_read_falls_back_and_repeats_no_row(convex):
    convex.deployment.sync_page_size = 3
    fill(convex, 10)
    convex.server.fail("data/sync", None, None, *repeat(answer(500), 50))

    assert numbers(reader_of(convex).rows("t")) == list(range(10))


def test_the_newest_row_costs_one_request_and_a_small_table_starts_no_sync(convex):
    fill(convex, 5)
    reader = reader_of(convex)

    assert json.loads(reader.newest_row("t"))["n"] == 4
    assert len(convex.server.requests) == 1
    assert numbers(reader.rows("t", is_small=True)) == list(range(5))
    assert not convex.server.received("data/sync")


@pytest.mark.parametrize("export_enabled", [True, False])
def test_a_key_that_cannot_read_is_told_which_permission_it_needs(tmp_path, export_enabled):
    with Convex(tmp_path, can_view_data=False, export_enabled=export_enabled) as convex:
        reader = reader_of(convex)
        for read in (
            lambda: list(reader.rows("t")),
            lambda: reader.newest_row("t"),
            lambda: list(reader.rows("t", is_small=True)),
            lambda: reader.count("t"),
        ):
            with pytest.raises(ConfigError, match="deployment:data:view"):
                read()


def test_a_page_that_takes_a_query_too_long_is_halved(tmp_path):
    def too_slow_above_two(request, forward):
        is_slow = request.json()["args"].get("paginationOpts", {}).get("numItems", 0) > 2
        late = answer(200, {"status": "error", "errorMessage": "Function execution timed out"})
        return late(request, forward) if is_slow else forward()

    with Convex(tmp_path, export_enabled=False) as convex:
        fill(convex, 7)
        convex.server.fail_with("api/query", itertools.repeat(too_slow_above_two))
        assert numbers(reader_of(convex).rows("t")) == list(range(7))
        assert len(convex.server.received("api/query")) < 20


def test_a_table_that_is_newer_than_the_list_of_tables_is_read(any_convex):
    reader = reader_of(any_convex)
    assert list(reader.rows("t")) == []
    fill(any_convex, 2)
    assert numbers(reader.rows("t")) == [0, 1]

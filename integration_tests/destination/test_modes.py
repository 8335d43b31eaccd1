"""The sync modes. These tests also run against the deployment in CONVEX_TEST_URL."""

import json

import pytest

from integration_tests.harness.messages import deletion, record, records, state, status, stream
from integration_tests.harness.process import ROOT
from integration_tests.harness.programs import missing
from integration_tests.shaping.syncs import sync

SAMPLES = ROOT.parent / "shared" / "airbyte-samples"


def test_check_accepts_the_key(any_convex):
    assert any_convex.check().ok().status == {"status": "SUCCEEDED"}


def test_each_mode_does_its_own_thing_with_interleaved_streams(any_convex):
    log, prices, users = map(any_convex.name, ["log", "prices", "users"])
    streams = [stream(log), stream(prices, "overwrite"), stream(users, "append_dedup", "id")]
    for run in (1, 2):
        rows = [{"id": run + offset, "run": run} for offset in (0, 1)]
        feed = [record(name, row) for row in rows for name in (log, prices, users)]
        any_convex.write(streams, feed).ok()
    assert [row["id"] for row in any_convex.rows(log, by="id")] == [1, 2, 2, 3]
    assert any_convex.rows(prices, by="id") == [{"id": 2, "run": 2}, {"id": 3, "run": 2}]
    assert [row["run"] for row in any_convex.rows(users, by="id")] == [1, 2, 2]


def test_composite_and_nested_keys_deduplicate(any_convex):
    name = any_convex.name("stock")
    rows = [
        {"shop": 1, "item": {"sku": "a"}, "n": 1},
        {"shop": 1, "item": {"sku": "b"}, "n": 2},
        {"shop": 2, "item": {"sku": "a"}, "n": 3},
        {"shop": 1, "item": {"sku": "a"}, "n": 4},
    ]
    streams = [stream(name, "append_dedup", [["shop"], ["item", "sku"]])]
    any_convex.write(streams, records(name, rows)).ok()
    assert any_convex.rows(name, by="n") == rows[1:]


def test_a_namespaced_stream_never_touches_the_table_of_its_bare_name(any_convex):
    users, shop = any_convex.name("users"), any_convex.name("shop")
    any_convex.write([stream(users)], [record(users, {"own": True})]).ok()
    for mode in ("overwrite", "append_dedup"):
        streams = [stream(users, mode, "id", namespace=shop)]
        any_convex.write(streams, [record(users, {"id": 1, "mode": mode}, shop)]).ok()
    assert any_convex.rows(users) == [{"own": True}]
    assert any_convex.rows(f"{shop}_{users}") == [{"id": 1, "mode": "append_dedup"}]


def test_a_complete_overwrite_with_no_records_empties_its_table(any_convex):
    name = any_convex.name("prices")
    any_convex.write([stream(name)], [record(name, {"id": 1})]).ok()
    any_convex.write([stream(name, "overwrite")], [status(name, "COMPLETE")]).ok()
    assert any_convex.rows(name) == []


def test_generation_ids_delete_nothing(any_convex):
    name = any_convex.name("log")
    streams = [stream(name, generation_id=1, minimum_generation_id=1, sync_id=1)]
    for number in (1, 2):
        any_convex.write(streams, [record(name, {"id": number}), state(name, number)]).ok()
    assert any_convex.rows(name, by="id") == [{"id": 1}, {"id": 2}]


def test_a_replayed_delete_and_one_for_an_unknown_row_leave_no_row(any_convex):
    name = any_convex.name("users")
    streams = [stream(name, "append_dedup", "id")]
    any_convex.write(
        streams, records(name, [{"id": 1}, {"id": 2, "_ab_cdc_deleted_at": None}])
    ).ok()
    for _ in range(2):
        any_convex.write(streams, [deletion(name, id=1), deletion(name, id=99)]).ok()
    assert any_convex.rows(name) == [{"id": 2}]


@pytest.mark.parametrize("options", [{}, {"nulls": "drop"}, {"dedup_winner": "newest_cursor"}])
def test_nan_for_the_time_of_deletion_means_null_and_deletes_no_row(convex, options):
    """It is how a source built on pandas sends an empty cell."""
    streams = [stream("t", "append_dedup", "id") | {"cursor_field": ["id"]}]
    live = {"_ab_cdc_deleted_at": float("nan")}
    rows = [{"id": 1}, {"id": 1, **live}, {"id": 2, "for_the_reference": "\ud83d", **live}]
    sync(convex, streams, records("t", rows), options).ok()
    assert sorted(row["id"] for row in convex.rows("t")) == [1, 2]


def test_64_bit_ids_stay_distinct_and_exact_at_any_depth(any_convex):
    name, big = any_convex.name("tweets"), 2**63
    rows = [{"id": big + n, "in": [{"n": -big}], "text": "123", "f": 0.1 + 0.2} for n in (0, 1)]
    result = any_convex.write([stream(name, "append_dedup", "id")], records(name, rows)).ok()
    assert any_convex.rows(name, by="id") == [
        {"id": str(big + n), "in": [{"n": str(-big)}], "text": "123", "f": 0.1 + 0.2}
        for n in (0, 1)
    ]
    assert result.warnings.count('field "id"') == result.warnings.count('field "in[].n"') == 1
    assert "changed values 4" in result.logs


@pytest.mark.parametrize(
    ("key", "stored"),
    [("_id", "source_id"), ("Order ID", "source_order_id"), ("a.b", "source_a_b")],
)
def test_a_key_that_is_no_identifier_is_renamed_in_the_data_and_the_key(any_convex, key, stored):
    name = any_convex.name("orders")
    rows = [{key: "x", "n": 1}, {key: "y", "n": 2}, {key: "x", "n": 3}]
    result = any_convex.write([stream(name, "append_dedup", key)], records(name, rows)).ok()
    assert any_convex.rows(name, by="n") == [{stored: "y", "n": 2}, {stored: "x", "n": 3}]
    assert result.logs.count(f'is stored as "{stored}"') == 1


def test_large_records_fit_their_requests(any_convex):
    name = any_convex.name("pages")
    rows = [{"id": n, "html": "x" * 700_000} for n in range(32)]
    any_convex.write([stream(name)], records(name, rows)).ok()
    assert any_convex.rows(name, by="id") == rows


def test_every_record_of_airbytes_sample_feeds_is_stored(either_convex):
    catalogs = sorted(SAMPLES.glob("*_catalog.json"))
    if not catalogs:
        missing("Airbyte's sample feeds are not beside this checkout")
    for path in catalogs:
        content = path.with_name(path.name.replace("catalog.json", "messages.txt")).read_bytes()
        streams = [
            {"stream": described, "destination_sync_mode": "append"}
            for described in json.loads(path.read_text())["streams"]
        ]
        before = _count_rows(either_convex)
        result = either_convex.write(streams, content).ok()
        kinds = [json.loads(line)["type"] for line in content.splitlines() if line.strip()]
        assert _count_rows(either_convex) - before == kinds.count("RECORD") > 0, path.name
        assert len(result.states) == kinds.count("STATE")


def _count_rows(convex):
    return sum(len(convex.rows(table)) for table in convex.tables())

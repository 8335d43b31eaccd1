"""The options that protect an app in production: dry_run, atomic overwrites and pacing."""

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, record, records, state, status, stream
from integration_tests.harness.server import answer, lose_reply
from integration_tests.overwrite.sources import store

ATOMIC = {"overwrite_strategy": "atomic"}
PRICES = [stream("prices", "overwrite")]


@pytest.mark.parametrize("strategy", ["clear", "atomic"])
@pytest.mark.parametrize("on_invalid", ["fail", "continue"])
def test_a_dry_run_reports_everything_and_changes_nothing(convex, tmp_path, strategy, on_invalid):
    convex.declare("shop_users", source_id="string", age="number")
    streams = [stream("users", "append_dedup", "_id", namespace="shop"), *PRICES]
    rows = [{"_id": "a", "age": 1}, {"_id": "b", "age": "old"}, {"age": 3}]
    feed = [*records("users", rows, "shop"), record("prices", {"n": 2**60}), state("prices", 1)]
    path = tmp_path / "rejected.jsonl"
    options = {"on_invalid_record": on_invalid, "rejected_records_file": str(path)}
    result = convex.write(streams, feed, {"overwrite_strategy": strategy}, dry_run=True, **options)

    assert result.states == []
    assert {r.path for r in convex.server.requests if r.method != "GET"} <= {"/api/query"}
    assert not path.exists()
    for news in (
        'goes to table "shop_users"',
        'field "_id" is stored as "source_id"',
        'field "age" is not a number',
        'no value for its primary key "_id"',
        "received 3, would be stored 1, would be deleted 0, would be rejected 2",
    ):
        assert news in result.logs
    assert "would fail" in result.config_error if on_invalid == "fail" else result.ok()


def test_an_atomic_overwrite_shows_the_old_table_and_holds_states_until_the_swap(convex):
    store(convex, "prices", [{"old": True}])
    with convex.start([stream("log"), *PRICES], ATOMIC) as sync:
        sync.send([state("log", 1), *records("prices", [{"n": n} for n in range(2500)])])
        sync.send([state("prices", 2), record("log", {"n": 1})])
        assert sync.next_state()["id"] == 1
        assert convex.rows("prices") == [{"old": True}]
        result = sync.finish().ok()
    assert convex.rows("prices") == [{"n": n} for n in range(2500)]
    assert result.states[1]["destinationStats"] == {"recordCount": 2500}


def test_an_atomic_overwrite_stores_the_same_rows_as_a_clearing_one(convex):
    feed = [record("prices", {"_id": 2**60, "é": {"_x": 1}}), deletion("prices", id=1)]
    tables = []
    for strategy in ("clear", "atomic"):
        convex.write(PRICES, feed, {"overwrite_strategy": strategy}).ok()
        tables.append(convex.rows("prices"))
    assert tables[0] == tables[1] != []


@pytest.mark.parametrize(
    "trouble", [status("prices", "INCOMPLETE"), b'{"type":"REC', record("prices", {"n": "hunter2"})]
)
def test_a_failed_atomic_overwrite_leaves_the_old_table_and_echoes_nothing(convex, trouble):
    convex.deployment.insert("prices", {"n": 0.0})
    convex.declare("prices", n="number")
    result = convex.write(PRICES, [record("prices", {"n": 1}), state("prices", 1), trouble], ATOMIC)
    assert result.error
    assert (convex.rows("prices"), result.states) == ([{"n": 0}], [])
    assert "stored 0" in result.logs
    assert b"hunter2" not in result.stdout


def test_a_refused_import_echoes_nothing_and_quotes_nothing(convex):
    convex.server.fail("/api/import", answer(400, {"code": "ImportFailed", "message": "hunter2"}))
    result = convex.write(PRICES, [record("prices", {"n": 1}), state("prices", 1)], ATOMIC)
    assert "old rows are untouched" in result.config_error
    assert result.states == []
    assert b"hunter2" not in result.stdout


def test_an_atomic_overwrite_can_set_records_aside_and_survive_a_lost_reply(convex):
    convex.declare("prices", n="number")
    convex.server.fail("/api/import", lose_reply)
    feed = [*records("prices", [{"n": 1}, {"n": "x"}]), state("prices", 1)]
    result = convex.write(PRICES, feed, ATOMIC, on_invalid_record="continue").ok()
    assert convex.rows("prices") == [{"n": 1}]
    assert result.states[0]["destinationStats"] == {"recordCount": 1, "rejectedRecordCount": 1}


def test_an_atomic_overwrite_with_no_records_empties_the_table(convex):
    store(convex, "prices", [{"old": True}])
    convex.write(PRICES, [status("prices", "COMPLETE")], ATOMIC).ok()
    assert convex.rows("prices") == []


def test_the_2023_dialect_has_no_atomic_overwrite(tmp_path):
    with Convex(tmp_path, "ingress") as convex:
        assert "atomic" in convex.write(PRICES, [], ATOMIC).config_error


def test_a_write_limit_makes_requests_small_and_spaces_them_out(convex):
    feed = records("prices", [{"text": "x" * 1000}] * 120)
    convex.write(
        PRICES, feed, {"max_write_mib_per_second": 0.25, "overwrite_strategy": "clear"}
    ).ok()
    requests = convex.server.received(convex.write_route)
    assert len(convex.rows("prices")) == 120
    assert max(len(request.body) for request in requests) < 2**18 / 6
    assert requests[-1].time - convex.server.received("clear_tables")[0].time > 0.4


def test_an_atomic_overwrite_whose_records_are_all_rejected_keeps_the_old_table(convex):
    convex.deployment.insert("prices", {"n": 0.0})
    convex.declare("prices", n="number")
    result = convex.write(
        PRICES, [record("prices", {"n": "x"})], ATOMIC, on_invalid_record="continue"
    )
    assert "keeps its old rows" in result.config_error
    assert convex.rows("prices") == [{"n": 0}]

import itertools
import json
import time

import pytest

from integration_tests.harness.server import answer
from integration_tests.source.reader import Reader, incremental, numbers, positions, rewrite, rows

ITEMS = [incremental("items")]


def test_inserts_updates_and_deletes_arrive_in_order_and_once(either_source):
    kept, doomed = either_source.fill("items", [1, 2])
    first = either_source.read(ITEMS).ok()
    either_source.deployment.delta_page_size = 2
    (new,) = either_source.fill("items", [3])
    either_source.deployment.replace(kept, {"n": 4.0})
    either_source.deployment.delete(doomed)
    second = either_source.read(ITEMS, first.states).ok()
    changes = [(row["_id"], row.get("n"), row["_deleted"]) for row in rows(second)]
    assert changes == [(new, 3, False), (kept, 4, False), (doomed, None, True)]
    insert, _, delete = rows(second)
    assert insert["_ab_cdc_deleted_at"] is None
    assert delete["_ab_cdc_deleted_at"] == delete["_ab_cdc_updated_at"]
    assert delete["_ab_cdc_lsn"] == delete["_ts"] > 2**53
    assert rows(either_source.read(ITEMS, second.states).ok()) == []


def test_one_walk_of_the_log_serves_twenty_tables(source):
    tables = [f"table{n}" for n in range(20)]
    for table in tables:
        source.fill(table, [0])
    streams = [incremental(table) for table in tables]
    first = source.read(streams).ok()
    source.deployment.delta_page_size = 4
    for table in tables:
        source.fill(table, [1, 2])
    source.server.requests.clear()
    second = source.read(streams, first.states).ok()
    assert all(numbers(second, table) == [1, 2] for table in tables)
    assert len(source.server.received("document_deltas")) == 10
    assert len(source.server.requests) <= 12


def test_streams_with_different_cursors_get_exactly_their_own_changes(either_source):
    def change(n):
        for table in ("early", "late", "new"):
            either_source.fill(table, [n])

    either_source.deployment.delta_page_size = 4
    change(0)
    early = either_source.read([incremental("early")]).ok()
    change(1)
    late = either_source.read([incremental("late")]).ok()
    change(2)
    streams = [incremental("early"), incremental("late"), incremental("new")]
    result = either_source.read(streams, early.states + late.states).ok()
    assert numbers(result, "early") == [1, 2]
    assert numbers(result, "late") == [2]
    assert numbers(result, "new") == [0, 1, 2]


def test_a_cursor_never_moves_back_to_that_of_an_older_stream(source):
    source.fill("late", [0])
    source.fill("early", [0])
    early = source.read([incremental("early")]).ok()
    source.fill("late", [1, 2, 3])
    late = source.read([incremental("late")]).ok()
    source.deployment.delta_page_size = 1
    source.server.fail("document_deltas", None, answer(400))
    streams = [incremental("early"), incremental("late")]
    failed = source.read(streams, early.states + late.states)
    assert failed.error
    assert positions(failed, "late") == positions(late, "late")[-1:]
    assert positions(failed, "early") != positions(early, "early")[-1:]


def test_a_quiet_table_keeps_moving_through_a_long_run_of_empty_pages(either_source):
    either_source.fill("items", [1])
    first = either_source.read(ITEMS).ok()
    either_source.deployment.delta_page_size = 1
    either_source.fill("noise", range(35))
    second = either_source.read(ITEMS, first.states).ok()
    states = positions(first, "items")[-1:] + positions(second, "items")
    timestamps = [int(state["timestamp"]) for state in states]
    assert rows(second) == []
    assert len(timestamps) >= 5
    assert timestamps == sorted(set(timestamps))


def test_an_interrupted_walk_resumes_with_no_change_lost_or_repeated(either_source):
    either_source.fill("items", [0])
    first = either_source.read(ITEMS).ok()
    either_source.deployment.delta_page_size = 2
    either_source.fill("items", range(1, 8))
    either_source.server.fail("document_deltas", None, None, answer(400))
    second = either_source.read(ITEMS, first.states)
    third = either_source.read(ITEMS, second.states).ok()
    assert (numbers(second), numbers(third)) == ([1, 2, 3, 4], [5, 6, 7])


@pytest.mark.parametrize("years", [-10, 10])
def test_a_read_of_a_busy_deployment_ends_whatever_its_clock_says(
    either_source, years, monkeypatch
):
    # The deployment runs in this process, and the source in one with the true clock.
    now = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: now() + years * 365 * 86_400 * 10**9)
    counter = itertools.count(100)

    def busy(request, forward):
        either_source.fill("items", itertools.islice(counter, 3))
        return forward()

    either_source.fill("items", [0])
    first = either_source.read(ITEMS).ok()
    either_source.deployment.delta_page_size = 2
    either_source.fill("items", range(1, 10))
    either_source.server.fail_with("document_deltas", itertools.repeat(busy))
    second = Reader(either_source.convex).read(ITEMS, first.states).ok()
    assert numbers(second)[:9] == list(range(1, 10))
    either_source.server.heal()
    third = either_source.read(ITEMS, second.states).ok()
    everything = [row["n"] for row in either_source.convex.rows("items")]
    assert numbers(first) + numbers(second) + numbers(third) == everything


def test_our_state_survives_a_platform_that_turns_numbers_into_floats(source):
    source.fill("items", [0])
    first = source.read(ITEMS).ok()
    source.fill("items", [1])
    floated = json.loads(json.dumps(first.states), parse_int=float)
    assert numbers(source.read(ITEMS, floated).ok()) == [1]
    asked = source.server.received("document_deltas")[-1].json()["cursor"]
    assert str(asked) == positions(first, "items")[-1]["timestamp"]


def test_a_change_that_names_no_table_is_not_guessed_at(source):
    streams = [incremental("items"), incremental("others")]
    source.fill("items", [0])
    source.fill("others", [0])
    first = source.read(streams).ok()
    source.fill("others", [1])
    source.server.fail("document_deltas", rewrite(lambda page: page["values"][0].pop("_table")))
    second = source.read(streams, first.states)
    assert second.error
    assert rows(second) == []

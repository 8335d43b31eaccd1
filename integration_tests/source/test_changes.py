import itertools
import json
import threading
import time

import pytest

from integration_tests.source.reader import (
    REFUSAL,
    Reader,
    after,
    incremental,
    numbers,
    positions,
    rewrite,
    rows,
)

ITEMS = [incremental("items")]


def test_inserts_updates_and_deletes_arrive_in_order_and_once(any_source):
    kept, doomed = any_source.fill("items", [1, 2])
    first = any_source.read(ITEMS).ok()
    any_source.pages_of(2)
    (new,) = any_source.fill("items", [3])
    any_source.deployment.replace(kept, {"n": 4.0})
    any_source.deployment.delete(doomed)
    second = any_source.read(ITEMS, first.states).ok()
    changes = [(row["_id"], row.get("n"), row["_deleted"]) for row in rows(second)]
    assert changes == [(new, 3, False), (kept, 4, False), (doomed, None, True)]
    insert, _, delete = rows(second)
    assert insert["_ab_cdc_deleted_at"] is None
    assert delete["_ab_cdc_deleted_at"] == delete["_ab_cdc_updated_at"]
    assert delete["_ab_cdc_lsn"] == delete["_ts"] > 2**53
    assert rows(any_source.read(ITEMS, second.states).ok()) == []


def test_one_walk_of_the_log_serves_twenty_tables(deltas_source):
    tables = [f"table{n}" for n in range(20)]
    for table in tables:
        deltas_source.fill(table, [0])
    streams = [incremental(table) for table in tables]
    first = deltas_source.read(streams).ok()
    deltas_source.deployment.delta_page_size = 4
    for table in tables:
        deltas_source.fill(table, [1, 2])
    deltas_source.server.requests.clear()
    second = deltas_source.read(streams, first.states).ok()
    assert all(numbers(second, table) == [1, 2] for table in tables)
    walk = [r for r in deltas_source.server.received("document_deltas") if b'"_id"' not in r.body]
    assert len(walk) == 10


def test_streams_with_different_cursors_get_exactly_their_own_changes(any_source):
    def change(n):
        for table in ("early", "late", "new"):
            any_source.fill(table, [n])

    any_source.pages_of(4)
    change(0)
    early = any_source.read([incremental("early")]).ok()
    change(1)
    late = any_source.read([incremental("late")]).ok()
    change(2)
    streams = [incremental("early"), incremental("late"), incremental("new")]
    result = any_source.read(streams, early.states + late.states).ok()
    assert numbers(result, "early") == [1, 2]
    assert numbers(result, "late") == [2]
    assert numbers(result, "new") == [0, 1, 2]


def test_a_cursor_never_moves_back_to_that_of_an_older_stream(deltas_source):
    deltas_source.fill("late", [0])
    deltas_source.fill("early", [0])
    early = deltas_source.read([incremental("early")]).ok()
    deltas_source.fill("late", [1, 2, 3])
    late = deltas_source.read([incremental("late")]).ok()
    deltas_source.deployment.delta_page_size = 1
    deltas_source.server.fail_with("document_deltas", after(1, REFUSAL))
    streams = [incremental("early"), incremental("late")]
    failed = deltas_source.read(streams, early.states + late.states)
    assert failed.error
    assert positions(failed, "late") == positions(late, "late")[-1:]
    assert positions(failed, "early") != positions(early, "early")[-1:]


def test_a_quiet_table_keeps_moving_through_a_long_run_of_empty_pages(deltas_source):
    deltas_source.fill("items", [1])
    first = deltas_source.read(ITEMS).ok()
    deltas_source.pages_of(1)
    deltas_source.fill("noise", range(35))
    second = deltas_source.read(ITEMS, first.states).ok()
    states = positions(first, "items")[-1:] + positions(second, "items")
    timestamps = [int(state["timestamp"]) for state in states]
    assert rows(second) == []
    assert len(timestamps) >= 5
    assert timestamps == sorted(set(timestamps))


def test_an_interrupted_walk_resumes_with_no_change_lost_or_repeated(current_source):
    current_source.fill("items", [0])
    first = current_source.read(ITEMS).ok()
    current_source.pages_of(2)
    current_source.fill("items", range(1, 8))
    current_source.server.fail_with(current_source.changes_route, after(2, REFUSAL))
    second = current_source.read(ITEMS, first.states)
    current_source.server.heal()
    third = current_source.read(ITEMS, second.states).ok()
    assert (numbers(second), numbers(third)) == ([1, 2, 3, 4], [5, 6, 7])


@pytest.mark.parametrize("years", [-10, 10])
def test_a_read_of_a_busy_deployment_ends_whatever_its_clock_says(any_source, years, monkeypatch):
    # The deployment runs in this process, and the source in one with the true clock.
    now = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: now() + years * 365 * 86_400 * 10**9)
    counter = itertools.count(100)

    def busy(request, forward):
        any_source.fill("items", itertools.islice(counter, 3))
        return forward()

    any_source.fill("items", [0])
    first = any_source.read(ITEMS).ok()
    any_source.pages_of(2)
    any_source.fill("items", range(1, 10))
    any_source.server.fail_with(any_source.changes_route, itertools.repeat(busy))
    second = Reader(any_source.convex, **any_source.config).read(ITEMS, first.states).ok()
    assert numbers(second)[:9] == list(range(1, 10))
    any_source.server.heal()
    third = any_source.read(ITEMS, second.states).ok()
    everything = [row["n"] for row in any_source.convex.rows("items")]
    assert numbers(first) + numbers(second) + numbers(third) == everything


def test_our_state_survives_a_platform_that_turns_numbers_into_floats(deltas_source):
    deltas_source.fill("items", [0])
    first = deltas_source.read(ITEMS).ok()
    deltas_source.fill("items", [1])
    floated = json.loads(json.dumps(first.states), parse_int=float)
    assert numbers(deltas_source.read(ITEMS, floated).ok()) == [1]
    asked = deltas_source.server.received("document_deltas")[-1].json()["cursor"]
    assert str(asked) == positions(first, "items")[-1]["timestamp"]


def test_a_change_that_names_no_table_is_not_guessed_at(deltas_source):
    streams = [incremental("items"), incremental("others")]
    deltas_source.fill("items", [0])
    deltas_source.fill("others", [0])
    first = deltas_source.read(streams).ok()
    deltas_source.fill("others", [1])
    deltas_source.server.fail_with(
        "document_deltas", after(0, rewrite(lambda page: page["values"][0].pop("_table")))
    )
    second = deltas_source.read(streams, first.states)
    assert second.error
    assert rows(second) == []


def test_200_quiet_streams_cost_at_most_three_requests_each_and_go_several_at_a_time(
    current_source,
):
    streams = [incremental(f"table{n}") for n in range(200)]
    for n in range(200):
        current_source.fill(f"table{n}", [n])
    current_source.server.requests.clear()
    first = current_source.read(streams).ok()
    assert len(current_source.server.requests) <= 3 * 200
    together = threading.Barrier(3, timeout=30)

    def meet(request, forward):
        together.wait()
        return forward()

    current_source.server.requests.clear()
    current_source.server.fail(current_source.changes_route, meet, meet, meet)
    assert rows(current_source.read(streams, first.states).ok()) == []
    assert len(current_source.server.requests) <= 3 * 200
    assert not together.broken


def test_latest_only_sends_each_document_once_and_its_state_after_it(any_source):
    config, app = {"latest_only": True}, any_source.deployment
    any_source.pages_of(2)
    a, b = any_source.fill("items", [1, 2])
    first = any_source.read(ITEMS, config=config).ok()
    for id, n in [(a, 3.0), (b, 4.0), (a, 5.0)]:
        app.replace(id, {"n": n})
    app.delete(b)
    second = any_source.read(ITEMS, first.states, config).ok()
    assert [(r["_id"], r.get("n"), r["_deleted"]) for r in rows(second)] == [
        (a, 5, False),
        (b, None, True),
    ]
    kinds = [message["type"] for message in second.messages]
    assert [kind for kind in kinds if kind in ("RECORD", "STATE")] == ["RECORD", "RECORD", "STATE"]
    assert second.states[0]["sourceStats"] == {"recordCount": 2}


def test_latest_only_keeps_the_progress_of_a_read_that_fails(current_source):
    config = {"latest_only": True}
    current_source.pages_of(2)
    current_source.fill("items", range(5))
    current_source.server.fail(current_source.snapshot_route, None, REFUSAL)
    first = current_source.read(ITEMS, config=config)
    second = current_source.read(ITEMS, first.states, config).ok()
    assert (first.code, len(rows(first))) == (1, 2)
    assert sorted(numbers(first) + numbers(second)) == list(range(5))

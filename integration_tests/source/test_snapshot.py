import itertools
import signal
import threading

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.server import GATEWAY_PAGE, answer, drop_connection, lose_reply
from integration_tests.source.reader import (
    REFUSAL,
    QuickReader,
    copy_of,
    full_refresh,
    incremental,
    numbers,
    positions,
    rewrite,
    rows,
    statuses,
)


@pytest.mark.parametrize("entry", [full_refresh, incremental])
def test_a_snapshot_reads_every_page_and_counts_its_records(any_source, entry):
    any_source.pages_of(3)
    any_source.fill("items", range(10))
    result = any_source.read([entry("items", fields=["n"])]).ok()
    assert numbers(result) == list(range(10))
    assert statuses(result, "items") == ["STARTED", "RUNNING", "COMPLETE"]
    assert result.warnings == ""
    since_last_state = 0
    for message in result.messages:
        since_last_state += message["type"] == "RECORD"
        if message["type"] == "STATE":
            assert message["state"]["type"] == "STREAM"
            assert message["state"]["sourceStats"] == {"recordCount": since_last_state}
            since_last_state = 0
    assert since_last_state == 0


def test_an_empty_page_does_not_end_a_snapshot(current_source):
    current_source.pages_of(2)
    current_source.fill("items", range(5))
    emptied = rewrite(lambda page: page["values"].clear())
    current_source.server.fail(current_source.snapshot_route, None, emptied)
    assert len(rows(current_source.read([full_refresh("items")]).ok())) == 3


def test_an_empty_table_completes_with_a_state(any_source):
    any_source.deployment.delete(*any_source.fill("items", [1]))
    result = any_source.read([incremental("items")]).ok()
    assert rows(result) == []
    assert positions(result, "items")[-1]["phase"] == "changes"
    assert statuses(result, "items") == ["STARTED", "COMPLETE"]


@pytest.mark.parametrize("entry", [full_refresh, incremental])
def test_an_interrupted_snapshot_resumes_with_no_row_lost_or_repeated(any_source, entry):
    any_source.pages_of(3)
    any_source.fill("items", range(10))
    any_source.server.fail(any_source.snapshot_route, None, None, REFUSAL)
    first = any_source.read([entry("items")])
    assert len(rows(first)) == 6
    assert first.error
    assert statuses(first, "items")[-1] == "INCOMPLETE"
    second = any_source.read([entry("items")], first.states).ok()
    assert sorted(numbers(first) + numbers(second)) == list(range(10))


def test_a_finished_full_refresh_starts_afresh(any_source):
    any_source.fill("items", range(3))
    first = any_source.read([full_refresh("items")]).ok()
    any_source.deployment.expire_history()
    assert numbers(any_source.read([full_refresh("items")], first.states).ok()) == [0, 1, 2]
    assert not any_source.server.received("document_deltas")


@pytest.mark.parametrize("vintage", ["2026-08", "2026-07", "2026-06"])
@pytest.mark.parametrize("states_saved", [1, 2])
def test_a_row_sent_after_the_last_saved_state_still_gets_its_delete(
    tmp_path, vintage, states_saved
):
    with Convex(tmp_path, vintage=vintage) as convex:
        source = QuickReader(convex)
        source.pages_of(2)
        source.fill("items", range(7))
        crashed = source.read([incremental("items")]).ok()
        kinds = [message["type"] for message in crashed.messages]
        assert kinds.index("STATE") < kinds.index("RECORD")
        source.deployment.delete(rows(crashed)[-1]["_id"])
        # Then the data sync API moves on to a time when the row is gone, and never mentions it.
        source.deployment.pass_time(seconds=31)
        source.fill("other", [0])
        retried = source.read([incremental("items")], crashed.states[:states_saved]).ok()
        assert copy_of(crashed, retried) == sorted(row["n"] for row in convex.rows("items"))


def test_faults_that_pass_are_retried_without_repeating_a_row(any_source):
    any_source.pages_of(2)
    any_source.fill("items", range(5))
    faults = [GATEWAY_PAGE, None, lose_reply, answer(429), None, drop_connection]
    any_source.server.fail("list_snapshot", *faults)
    any_source.server.fail("document_deltas", *faults)
    any_source.server.fail("data/sync", *faults)
    assert numbers(any_source.read([incremental("items")]).ok()) == list(range(5))


def test_a_stopped_read_says_incomplete_and_resumes(source):
    source.pages_of(2)
    source.fill("items", range(5))
    stalled, done = threading.Event(), threading.Event()

    def stall(request, forward):
        stalled.set()
        done.wait()

    source.server.fail("data/sync", None, stall)
    with source.start([full_refresh("items")]) as running:
        running.next_state()
        stalled.wait()
        running.process.send_signal(signal.SIGTERM)
        first = running.wait()
    done.set()
    assert first.signal == signal.SIGTERM
    assert first.error["failure_type"] == "transient_error"
    assert statuses(first, "items")[-1] == "INCOMPLETE"
    second = source.read([full_refresh("items")], first.states).ok()
    assert sorted(numbers(first) + numbers(second)) == list(range(5))


def test_a_namespace_selects_the_component(source):
    source.fill("items", [1])
    source.fill("items", [2], "shop/cart")
    streams = [incremental("items"), incremental("items", namespace="shop/cart")]
    first = source.read(streams).ok()
    source.fill("items", [3])
    source.fill("items", [4], "shop/cart")
    source.fill("items", [5], "other")
    second = source.read(streams, first.states).ok()
    seen = [(r.get("namespace"), r["data"]["n"]) for r in first.records + second.records]
    assert sorted(seen, key=lambda pair: pair[1]) == [
        (None, 1),
        ("shop/cart", 2),
        (None, 3),
        ("shop/cart", 4),
    ]


def test_a_server_that_ignores_the_filter_leaks_no_other_table(deltas_source):
    source = deltas_source

    def unfiltered(request, forward):
        request.query = request.query.replace("table_name=items", "ignored")
        request.body = request.body.replace(b"selection", b"ignored__")
        return forward()

    def fill(n):
        source.fill("secrets", [-1])
        source.fill("items", [n])
        source.fill("items", [-2], "shop")

    source.server.fail_with("/api/", itertools.repeat(unfiltered))
    fill(1)
    first = source.read([incremental("items")]).ok()
    fill(2)
    second = source.read([incremental("items")], first.states).ok()
    assert (numbers(first), numbers(second)) == ([1], [2])


@pytest.mark.parametrize(
    ("job", "retry", "on_platform", "sent_again"),
    [
        (7, 7, False, []),
        (7, 8, False, [0, 1]),
        (1, 1, True, []),
        (1, 1, False, [0, 1]),  # PyAirbyte sends 1 in every run.
        (0, 0, True, [0, 1]),
        (None, None, True, [0, 1]),
    ],
)
def test_a_finished_full_refresh_is_skipped_only_in_a_retry_of_its_job(
    current_source, monkeypatch, job, retry, on_platform, sent_again
):
    monkeypatch.setenv("WORKER_JOB_ID", "1" if on_platform else "")
    current_source.fill("items", range(2))
    result = current_source.read([full_refresh("items", sync_id=job)]).ok()
    for _ in range(2):
        result = current_source.read([full_refresh("items", sync_id=retry)], result.states).ok()
        assert (numbers(result), statuses(result, "items")[-1]) == (sent_again, "COMPLETE")
        if job != retry:
            break


def test_a_full_refresh_that_becomes_incremental_goes_on_with_the_changes(current_source):
    current_source.fill("items", [0])
    first = current_source.read([full_refresh("items")]).ok()
    current_source.fill("items", [1])
    assert numbers(current_source.read([incremental("items")], first.states).ok()) == [1]


@pytest.mark.parametrize(("job", "retry", "count"), [(7, 7, 3), (7, 8, 5), (None, None, 3)])
def test_an_unfinished_full_refresh_is_not_continued_by_another_job(
    current_source, job, retry, count
):
    current_source.pages_of(2)
    current_source.fill("items", range(5))
    unfinished = current_source.read([full_refresh("items", sync_id=job)]).ok().states[:1]
    result = current_source.read([full_refresh("items", sync_id=retry)], unfinished).ok()
    assert len(rows(result)) == count

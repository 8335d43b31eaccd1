import itertools
import signal
import threading

import pytest

from integration_tests.harness.server import GATEWAY_PAGE, answer, drop_connection, lose_reply
from integration_tests.source.reader import (
    full_refresh,
    incremental,
    numbers,
    positions,
    rewrite,
    rows,
    statuses,
)

REFUSAL = answer(400, {"code": "Refused", "message": ""})


@pytest.mark.parametrize("entry", [full_refresh, incremental])
def test_a_snapshot_reads_every_page_and_counts_its_records(either_source, entry):
    either_source.deployment.snapshot_page_size = 3
    either_source.fill("items", range(10))
    result = either_source.read([entry("items", fields=["n"])]).ok()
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


def test_an_empty_page_does_not_end_a_snapshot(source):
    source.deployment.snapshot_page_size = 2
    source.fill("items", range(5))
    source.server.fail("list_snapshot", rewrite(lambda page: page["values"].clear()))
    assert len(rows(source.read([full_refresh("items")]).ok())) == 3


def test_an_empty_table_completes_with_a_state(either_source):
    either_source.deployment.delete(*either_source.fill("items", [1]))
    result = either_source.read([incremental("items")]).ok()
    assert rows(result) == []
    assert positions(result, "items")[-1]["phase"] == "changes"
    assert statuses(result, "items") == ["STARTED", "COMPLETE"]


@pytest.mark.parametrize("entry", [full_refresh, incremental])
def test_an_interrupted_snapshot_resumes_with_no_row_lost_or_repeated(either_source, entry):
    either_source.deployment.snapshot_page_size = 3
    either_source.fill("items", range(10))
    either_source.server.fail("list_snapshot", None, None, REFUSAL)
    first = either_source.read([entry("items")])
    assert len(rows(first)) == 6
    assert first.error
    assert statuses(first, "items")[-1] == "INCOMPLETE"
    second = either_source.read([entry("items")], first.states).ok()
    assert sorted(numbers(first) + numbers(second)) == list(range(10))


def test_a_finished_full_refresh_starts_afresh(either_source):
    either_source.fill("items", range(3))
    first = either_source.read([full_refresh("items")]).ok()
    either_source.deployment.expire_history()
    assert numbers(either_source.read([full_refresh("items")], first.states).ok()) == [0, 1, 2]
    assert not either_source.server.received("document_deltas")


def test_a_row_written_just_before_a_crash_still_gets_its_delete(source):
    doomed, _ = source.fill("items", [1, 2])
    crashed = source.read([incremental("items")]).ok()
    kinds = [message["type"] for message in crashed.messages]
    assert kinds.index("STATE") < kinds.index("RECORD")
    source.deployment.delete(doomed)
    last = rows(source.read([incremental("items")], crashed.states[:1]).ok())[-1]
    assert (last["_id"], last["_deleted"]) == (doomed, True)


def test_faults_that_pass_are_retried_without_repeating_a_row(either_source):
    either_source.deployment.snapshot_page_size = 2
    either_source.fill("items", range(5))
    faults = [GATEWAY_PAGE, None, lose_reply, answer(429), None, drop_connection]
    either_source.server.fail("list_snapshot", *faults)
    either_source.server.fail("document_deltas", *faults)
    assert numbers(either_source.read([incremental("items")]).ok()) == list(range(5))


def test_a_stopped_read_says_incomplete_and_resumes(source):
    source.deployment.snapshot_page_size = 2
    source.fill("items", range(5))
    stalled, done = threading.Event(), threading.Event()

    def stall(request, forward):
        stalled.set()
        done.wait()

    source.server.fail("list_snapshot", None, stall)
    with source.start([full_refresh("items")]) as running:
        running.next_state()
        stalled.wait()
        running.process.send_signal(signal.SIGTERM)
        first = running.wait()
    done.set()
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
    assert seen == [(None, 1), ("shop/cart", 2), (None, 3), ("shop/cart", 4)]


def test_a_server_that_ignores_the_filter_leaks_no_other_table(source):
    def unfiltered(request, forward):
        request.query = request.query.replace("tableName", "ignored")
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

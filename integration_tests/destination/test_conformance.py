"""What every target must do. A new target adds itself to ALL_TARGETS and inherits these."""

import itertools
import json
import threading

import pytest

from integration_tests.harness.messages import record, state, stream
from integration_tests.harness.process import PATIENCE_SECONDS
from integration_tests.harness.server import GATEWAY_PAGE, answer, drop_connection, lose_reply
from integration_tests.harness.targets import ALL_TARGETS

STREAMS = [stream("customers", "append_dedup", "id"), stream("invoices", "append_dedup", "id")]


@pytest.fixture(params=ALL_TARGETS)
def target(request, tmp_path):
    with ALL_TARGETS[request.param](tmp_path) as each:
        yield each


def ids(start, stop):
    return [f"c{number:03}" for number in range(start, stop)]


def customers(start, stop):
    """These records, and a state whose id says how many there have been."""
    rows = [record("customers", {"id": id_, "name": "hunter2"}) for id_ in ids(start, stop)]
    return [*rows, state("customers", stop)]


def test_check_tells_a_good_key_from_a_bad_one_and_stores_nothing(target):
    assert target.check().ok().status["status"] == "SUCCEEDED"
    assert target.secret_field in target.check({target.secret_field: "wrong"}).status["message"]
    wrong_url = {target.url_field: f"{target.server.url}/elsewhere"}
    assert target.url_field in target.check(wrong_url).status["message"]
    assert target.ids("customers") == []


def test_records_are_stored_once_and_states_come_back_in_order(target):
    feed = [*customers(0, 20), record("invoices", {"id": "i1"}), *customers(20, 25)]
    for _ in range(2):
        result = target.write(STREAMS, feed).ok()
        assert (target.ids("customers"), target.ids("invoices")) == (ids(0, 25), ["i1"])
        assert result.state_ids == [20, 25]
        assert [s["destinationStats"]["recordCount"] for s in result.states] == [20, 5]
        assert 'Summary of stream "customers"' in result.logs
        assert target.secret.encode() not in result.stdout
        assert b"hunter2" not in result.stdout


def test_passing_faults_and_lost_replies_leave_one_row_per_key(target):
    faults = [answer(429), GATEWAY_PAGE, drop_connection, lose_reply]
    target.server.fail(target.write_route, *faults)
    result = target.write(STREAMS, customers(0, 10)).ok()
    assert (target.ids("customers"), result.state_ids) == (ids(0, 10), [10])
    assert "retries 4" in result.logs


def test_a_service_that_stays_down_fails_the_sync_with_no_state(target):
    target.server.fail_with(target.write_route, itertools.repeat(GATEWAY_PAGE))
    result = target.write(STREAMS, customers(0, 3), env={"CONNECTOR_RETRY_SECONDS": "0.2"})
    assert (result.error["failure_type"], result.states) == ("transient_error", [])


def test_a_wrong_key_is_a_config_error(target):
    result = target.write(STREAMS, customers(0, 1), {target.secret_field: "wrong"})
    assert target.secret_field in result.config_error
    assert result.states == []


def test_a_sync_killed_in_mid_request_resumes_from_its_last_state(target):
    committed, killed = threading.Event(), threading.Event()

    def commit_and_hang(request, forward):
        forward()
        committed.set()
        killed.wait(PATIENCE_SECONDS)

    with target.start(STREAMS) as sync:
        sync.send(customers(0, 10))
        assert sync.next_state()["id"] == 10
        assert target.ids("customers") == ids(0, 10)
        target.server.fail(target.write_route, commit_and_hang)
        sync.send(customers(10, 30))
        sync.process.stdin.close()  # So that the records do not wait for company.
        assert committed.wait(PATIENCE_SECONDS)
        sync.process.kill()
        assert sync.wait().state_ids == [10]
    killed.set()
    target.write(STREAMS, customers(10, 30)).ok()
    assert target.ids("customers") == ids(0, 30)


def test_an_invalid_record_stops_the_sync_after_the_states_before_it(target):
    feed = [*customers(0, 2), record("customers", {"name": "no id"}), *customers(2, 4)]
    result = target.write(STREAMS, feed)
    assert "on line 4" in result.config_error
    assert (target.ids("customers"), result.state_ids) == (ids(0, 2), [2])


def test_an_invalid_record_can_be_set_aside_whole(target, tmp_path):
    path = tmp_path / "rejected.jsonl"
    feed = [record("customers", {"name": "no id"}), *customers(0, 2)]
    options = {"on_invalid_record": "continue", "rejected_records_file": str(path)}
    result = target.write(STREAMS, feed, **options).ok()
    assert target.ids("customers") == ids(0, 2)
    assert result.states[0]["destinationStats"] == {"recordCount": 2, "rejectedRecordCount": 1}
    assert json.loads(path.read_text())["record"] == {"name": "no id"}


def test_a_dry_run_sends_no_write_and_echoes_no_state(target):
    result = target.write(STREAMS, [record("customers", {}), *customers(0, 2)], dry_run=True)
    assert "would fail" in result.config_error
    assert not any(map(target.is_write, target.server.requests))
    assert result.states == []
    assert "would be refused" in result.warnings


@pytest.mark.parametrize("page", [b"<html>Please log in</html>", b"Down for maintenance"])
def test_a_page_that_comes_with_a_200_is_no_receipt(target, page):
    target.server.fail(target.write_route, answer(200, page))
    result = target.write(STREAMS, customers(0, 1))
    assert target.url_field in result.config_error
    assert result.states == []

import itertools
import signal
import subprocess
import threading

import pytest

from integration_tests.harness.messages import feed, record, records, state, stream
from integration_tests.harness.process import PATIENCE_SECONDS, environment
from integration_tests.harness.server import (
    CONFLICT,
    GATEWAY_PAGE,
    answer,
    delay,
    drop_connection,
    lose_reply,
    stall,
)

LOG = [stream("log")]
KEYED = [stream("log", "append_dedup", "n")]
ONE = [record("log", {"n": 1}), state("log", 1)]


@pytest.mark.parametrize(
    "fault", [CONFLICT, answer(429), answer(500), GATEWAY_PAGE, drop_connection, lose_reply]
)
def test_every_route_survives_a_passing_fault(convex, fault):
    for route in ("get_schema", "add_primary", "indexes_ready", "clear_tables", "import_airbyte"):
        convex.server.fail(route, fault, fault)
    result = convex.write([*KEYED, stream("other", "overwrite")], ONE).ok()
    assert (convex.rows("log"), result.state_ids) == ([{"n": 1}], [1])
    assert "retries 2" in result.logs


def test_a_server_that_never_answers_is_asked_again(convex):
    convex.server.fail(convex.write_route, stall(30))
    result = convex.write(KEYED, ONE, env={"CONNECTOR_TIMEOUT_SECONDS": "2"}).ok()
    assert convex.rows("log") == [{"n": 1}]
    assert "older versions" in result.warnings


def test_retry_after_is_honoured(convex):
    convex.server.fail(convex.write_route, answer(429, headers={"Retry-After": "1"}))
    convex.write(LOG, ONE).ok()
    first, second = convex.server.received(convex.write_route)
    assert second.time - first.time >= 1


def test_a_sync_whose_retries_run_out_fails_with_no_state(convex):
    convex.server.fail_with(convex.write_route, itertools.repeat(CONFLICT))
    result = convex.write(LOG, ONE, env={"CONNECTOR_RETRY_SECONDS": "0.3"})
    assert result.error["failure_type"] == "transient_error"
    assert result.states == []


@pytest.mark.parametrize(("fault", "rows"), [(lose_reply, 2), (CONFLICT, 1)])
def test_duplicates_are_warned_of_exactly_when_they_are_possible(convex, fault, rows):
    convex.server.fail(convex.write_route, fault)
    result = convex.write(LOG, ONE).ok()
    assert len(convex.rows("log")) == rows
    assert ("duplicate rows" in result.warnings) == (rows == 2)


@pytest.mark.parametrize("mode", ["append", "overwrite"])
def test_a_record_id_stops_duplicates_but_keeps_equal_records(either_convex, mode):
    either_convex.server.fail(either_convex.write_route, lose_reply)
    for _ in range(2):
        feed = records("log", [{"n": 1}] * 3)
        result = either_convex.write([stream("log", mode)], feed, {"record_id_field": "rid"}).ok()
        assert "duplicate" not in result.warnings
    rows = either_convex.rows("log")
    assert len(rows) == len({row["rid"] for row in rows}) == (6 if mode == "append" else 3)


def test_a_record_id_never_replaces_a_users_field(convex):
    options = {"record_id_field": "n"}
    assert "is taken" in convex.write([stream("log", fields=["n"])], [], options).config_error
    assert "record_id_field" in convex.write(LOG, ONE, options).config_error
    assert convex.rows("log") == []


def test_a_key_revoked_in_mid_sync_is_a_config_error(convex):
    convex.server.fail(convex.write_route, answer(401, {"code": "BadAdminKey", "message": ""}))
    assert "revoked" in convex.write(LOG, ONE).config_error


def test_duplicate_keys_in_the_table_are_named_as_the_likely_cause(convex):
    convex.write(LOG, ONE * 2).ok()
    assert "duplicate keys already in the table" in convex.write(KEYED, ONE).error["message"]


def test_a_proxys_body_limit_is_met_by_splitting(convex):
    def limit(request, forward):
        return (413, {}, b"<html>Too large</html>") if len(request.body) > 5000 else forward()

    convex.server.fail_with(convex.write_route, itertools.repeat(limit))
    rows = [{"n": n} for n in range(500)]
    convex.write(LOG, records("log", rows)).ok()
    assert convex.rows("log") == rows


def test_waiting_for_an_index_is_logged_and_has_a_deadline(convex):
    convex.deployment.backfill_polls = 10**6
    result = convex.write(KEYED, ONE, {"index_wait_minutes": 0.005})
    assert "index_wait_minutes" in result.error["message"]
    assert "Waiting for the primary key index" in result.logs
    assert convex.server.received(convex.write_route) == []


@pytest.mark.parametrize("strategy", ["clear", "atomic"])
def test_an_overwrite_waits_for_an_index_that_is_being_built(convex, strategy):
    convex.deployment.backfill_polls = 10**6
    assert convex.write(KEYED, [], {"index_wait_minutes": 0.0001}).error
    polls = itertools.count()

    def finish_the_backfill_soon(request, forward):
        if next(polls) == 2:
            convex.deployment.backfill_polls = 0
        return forward()

    for route in ("clear_tables", "/api/import"):
        convex.server.fail_with(route, itertools.repeat(finish_the_backfill_soon))
    convex.write([stream("log", "overwrite")], ONE, {"overwrite_strategy": strategy}).ok()
    assert convex.rows("log") == [{"n": 1}]
    assert next(polls) > 1


def test_new_tables_are_created_one_request_at_a_time(convex):
    creating = threading.Lock()

    def conflict_if_two_create(request, forward):
        if request.json()["tables"].keys() <= set(convex.deployment.tables()):
            return forward()
        if not creating.acquire(blocking=False):
            return CONFLICT(request, forward)
        try:
            return forward()
        finally:
            creating.release()

    convex.server.fail_with(convex.write_route, itertools.repeat(conflict_if_two_create))
    names = ["a", "b", "c"]
    messages = [record(name, {"n": n}) for name in names for n in range(8000)]
    result = convex.write([stream(name) for name in names], messages).ok()
    assert [len(convex.rows(name)) for name in names] == [8000] * 3
    assert "Trying again" not in result.logs


def test_sigterm_ends_a_stalled_sync_with_no_false_state(convex):
    arrived = threading.Event()
    with convex.start(LOG) as sync:
        sync.send(ONE)
        sync.next_state()
        convex.server.fail(convex.write_route, lambda *_: arrived.set() or stall(600)(*_))
        sync.send([record("log", {"n": 2}), state("log", 2)])
        assert arrived.wait(PATIENCE_SECONDS)
        sync.process.send_signal(signal.SIGTERM)
        result = sync.wait()
    assert (result.code, result.state_ids) == (143, [1])
    assert "SIGTERM" in result.error["message"]


def test_a_closed_stdout_ends_the_process_while_stdin_stays_open(convex):
    pipe = subprocess.PIPE
    with subprocess.Popen(
        convex.command(LOG), stdin=pipe, stdout=pipe, stderr=pipe, env=environment()
    ) as process:
        process.stdin.write(feed(ONE))
        process.stdin.flush()
        next(line for line in process.stdout if b'"STATE"' in line)
        process.stdout.close()
        assert process.wait(PATIENCE_SECONDS) != 0
        assert process.stderr.read() == b""


def test_a_slow_clear_is_waited_for_so_that_it_cannot_land_after_the_rows(convex):
    convex.server.fail("clear_tables", delay(3))
    convex.write([stream("log", "overwrite")], ONE, env={"CONNECTOR_TIMEOUT_SECONDS": "2"}).ok()
    assert (len(convex.server.received("clear_tables")), convex.rows("log")) == (1, [{"n": 1}])

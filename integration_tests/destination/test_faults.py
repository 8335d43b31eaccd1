import itertools
import json
import signal
import subprocess
import threading
import time

import pytest

from integration_tests.harness.convex import Convex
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
    assert f"retries {1 if fault is lose_reply else 2}" in result.logs


def test_a_server_that_never_answers_is_asked_again(convex):
    convex.server.fail(convex.write_route, stall(30))
    result = convex.write(KEYED, ONE, env={"CONNECTOR_TIMEOUT_SECONDS": "0.3"}).ok()
    assert convex.rows("log") == [{"n": 1}]
    assert result.warnings == ""


@pytest.mark.parametrize(
    ("fault", "may_land"),
    [
        (GATEWAY_PAGE, True),
        (answer(504), True),
        (drop_connection, True),
        (answer(500), False),
        (CONFLICT, False),
    ],
)
def test_with_no_fence_a_late_landing_is_warned_of_when_it_is_possible(tmp_path, fault, may_land):
    with Convex(tmp_path, can_view_data=False) as convex:
        convex.server.fail(convex.write_route, fault)
        warnings = convex.write(KEYED, ONE).ok().warnings
    assert ("older versions" in warnings) == may_land
    assert "timed out" not in warnings


def test_retry_after_is_honoured(convex):
    convex.server.fail(convex.write_route, answer(429, headers={"Retry-After": "0.3"}))
    convex.write(LOG, ONE).ok()
    first, second = convex.server.received(convex.write_route)
    assert second.time - first.time >= 0.3


def busy_row(convex, n, slips_through):
    """The app changes row `n` so often that only a request of so few rows gets in between."""

    def conflict(request, forward):
        rows = [message["data"]["n"] for message in request.json()["messages"]]
        return CONFLICT(request, forward) if n in rows and len(rows) > slips_through else forward()

    convex.server.fail_with(convex.write_route, itertools.repeat(conflict))


def test_a_request_that_keeps_conflicting_is_split_and_keeps_each_keys_order(convex):
    busy_row(convex, 7, slips_through=6)
    rows = [{"n": n, "version": version} for version in (1, 2, 3) for n in range(200)]
    result = convex.write(KEYED, records("log", rows), env={"CONNECTOR_RETRY_SECONDS": "3"}).ok()
    assert convex.rows("log", by="n") == rows[400:]
    assert result.warnings == ""


@pytest.mark.parametrize("on_invalid", ["fail", "continue"])
def test_a_row_that_is_always_busy_is_named_as_the_cause(convex, on_invalid):
    busy_row(convex, 7, slips_through=0)
    messages = [*records("log", [{"n": n} for n in range(40)]), state("log", 1)]
    env = {"CONNECTOR_RETRY_SECONDS": "0.2"}
    result = convex.write(KEYED, messages, env=env, on_invalid_record=on_invalid)
    assert (result.error["failure_type"], result.states) == ("transient_error", [])
    assert 'line 8 of stream "log"' in result.error["message"]
    assert "your app" in result.error["message"]
    assert "network" not in result.error["message"]


def test_a_sync_whose_retries_run_out_fails_with_no_state(convex):
    convex.server.fail_with(convex.write_route, itertools.repeat(CONFLICT))
    result = convex.write(LOG, ONE, env={"CONNECTOR_RETRY_SECONDS": "0.3"})
    assert result.error["failure_type"] == "transient_error"
    assert 'keeps changing table "log"' in result.error["message"]
    assert result.states == []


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
    convex.write(KEYED, ONE).ok()
    convex.deployment.insert("log", *convex.rows("log"))
    assert "duplicate keys already in the table" in convex.write(KEYED, ONE).error["message"]


def behind_a_proxy(convex, most_bytes):
    def limit(request, forward):
        is_over = len(request.body) > most_bytes
        return (413, {}, b"<html>Too large</html>") if is_over else forward()

    convex.server.fail_with(convex.write_route, itertools.repeat(limit))


@pytest.mark.parametrize("streams", [LOG, KEYED])
def test_a_proxys_body_limit_is_learned(convex, streams):
    behind_a_proxy(convex, 50_000)
    rows = [{"n": n, "text": "x" * 5000} for n in range(800)]
    convex.write(streams, records("log", rows)).ok()
    assert convex.rows("log", by="n") == rows
    sizes = [len(request.body) for request in convex.server.received(convex.write_route)]
    assert sum(sizes) < 1.3 * 800 * 5000
    assert len(sizes) < 4 * 800 * 5000 / 50_000


@pytest.mark.parametrize("most_bytes", [2**20, 100_000])
def test_a_large_rejected_record_is_kept_whole_behind_a_proxy(convex, most_bytes):
    behind_a_proxy(convex, most_bytes)
    large = {"n": 2, "text": "".join(map(str, range(300_000)))}
    messages = [*records("log", [{"n": 1}, large]), state("log", 1)]
    assert convex.write(LOG, messages, on_invalid_record="continue").ok().state_ids == [1]
    parts = convex.rows("airbyte_rejected_records", by="part")
    assert {part["parts"] for part in parts} == {len(parts)}
    assert json.loads("".join(part["record"] for part in parts)) == large


def test_a_proxy_that_takes_no_rejected_record_is_named(convex):
    behind_a_proxy(convex, 10)
    result = convex.write(LOG, ONE, on_invalid_record="continue")
    assert "A proxy in front of Convex" in result.config_error
    assert result.states == []


def test_waiting_for_an_index_has_a_deadline(convex):
    convex.deployment.backfill_polls = 10**6
    result = convex.write(KEYED, ONE, {"index_wait_minutes": 0.005})
    assert "index_wait_minutes" in result.error["message"]
    assert convex.server.received(convex.write_route) == []


@pytest.mark.parametrize("strategy", ["clear", "atomic"])
def test_an_overwrite_waits_for_an_index_that_is_being_built(convex, strategy):
    convex.write([stream("other")], [record("other", {"n": 1})]).ok()  # It makes our own tables.
    convex.deployment.backfill_polls = 10**6
    assert convex.write(KEYED, [], {"index_wait_minutes": 0.0001}).error
    polls = itertools.count()

    def finish_the_backfill_soon(request, forward):
        if next(polls) == 2:
            convex.deployment.backfill_polls = 0
        return forward()

    for route in ("clear_tables", "/api/perform_import"):
        convex.server.fail_with(route, itertools.repeat(finish_the_backfill_soon))
    convex.write([stream("log", "overwrite")], ONE, {"overwrite_strategy": strategy}).ok()
    assert convex.rows("log") == [{"n": 1}]
    assert next(polls) > 1


def overlapping_writes(convex, streams, **options):
    """Each write is held open for a while. Gives the most that were open at once, and how many."""
    counts, lock = [0], threading.Lock()

    def hold(request, forward):
        with lock:
            counts.append(counts[-1] + 1)
        time.sleep(0.3)
        with lock:
            counts.append(counts[-1] - 1)
        return forward()

    convex.server.fail_with(convex.write_route, itertools.repeat(hold))
    large = {"n": 1, "text": "x" * 200_000}  # So that each goes in a request of its own.
    convex.write(
        streams, [record(entry["stream"]["name"], large) for entry in streams], options
    ).ok()
    convex.server.heal()
    return max(counts), len(counts) // 2


def test_new_tables_are_created_one_request_at_a_time(convex):
    streams = [stream("a"), stream("b")]
    assert overlapping_writes(convex, streams) == (1, 2)
    # The same requests do overlap once the tables are known to exist.
    streams = [stream(name) for name in "cd"]
    assert overlapping_writes(convex, streams, record_id_field="rid") == (2, 2)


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
    convex.server.fail("clear_tables", delay(0.6))
    # On a busy machine the write may time out and be resent.
    options = {"record_id_field": "rid", "overwrite_strategy": "clear"}
    env = {"CONNECTOR_TIMEOUT_SECONDS": "0.3"}
    convex.write([stream("log", "overwrite")], ONE, options, env=env).ok()
    assert len(convex.server.received("clear_tables")) == 1
    assert [row["n"] for row in convex.rows("log")] == [1]


@pytest.mark.parametrize(
    ("strategy", "route"), [("clear", "clear_tables"), ("atomic", "/api/perform_import")]
)
def test_a_schema_deploy_during_a_clear_or_an_import_is_retried(convex, strategy, route):
    def deploy_once():
        convex.deployment.before_swap = None
        convex.declare("log", n="number")

    convex.deployment.insert("log", {"n": 0.0})
    convex.deployment.before_swap = deploy_once
    result = convex.write([stream("log", "overwrite")], ONE, {"overwrite_strategy": strategy}).ok()
    assert len(convex.server.received(route)) == 2
    assert (convex.rows("log"), result.warnings) == ([{"n": 1}], "")

import itertools

import pytest

from integration_tests.harness.messages import deletion, record, records, state, status, stream
from integration_tests.harness.server import answer

USERS = [stream("users", "append_dedup", "id")]
OVERWRITE = [stream("users", "overwrite")]


def test_ids_are_exact_strings_and_the_last_action_wins(semilayer):
    feed = records("users", [{"id": 2**64 + 1}, b'{"id":42.0}', b'{"id":1.50}', {"id": "é\n"}])
    feed += [record("users", {"id": 7}), deletion("users", id=7)]
    feed += [deletion("users", id="8"), record("users", {"id": 8})]
    result = semilayer.write(USERS, feed).ok()
    (body,) = semilayer.bodies()
    assert {change["id"]: change["action"] for change in body["changes"]} == {
        **dict.fromkeys(["18446744073709551617", "42", "1.50", "é\n", "8"], "upsert"),
        "7": "delete",
    }
    assert "queued 6" in result.logs
    assert "indexed" not in result.logs


def test_many_ids_with_frequent_states_take_a_handful_of_requests(semilayer):
    semilayer.service.requests_per_minute = 10
    feed = []
    for n in range(1, 25_001):
        feed += [record("users", {"id": n})] + [state("users", n)] * (n % 200 == 0)
    result = semilayer.write(USERS, feed, {"requests_per_minute": 10}).ok()
    assert (len(semilayer.ids("users")), len(result.states)) == (25_000, 125)
    assert len(semilayer.bodies()) <= 5
    assert semilayer.service.rate_limited == 0


def test_retry_after_is_honoured(semilayer):
    semilayer.server.fail("/v1", answer(429, {"error": "rate_limited"}, {"Retry-After": "1"}))
    semilayer.write(USERS, [record("users", {"id": 1})]).ok()
    first, second = semilayer.server.requests
    assert second.time - first.time >= 1


def test_an_overwrite_is_one_full_rebuild_at_the_end(semilayer):
    result = semilayer.write(OVERWRITE, [record("users", {"n": 1}), state("users", 1)]).ok()
    assert (semilayer.bodies(), result.state_ids) == ([{"mode": "full"}], [1])
    assert "empties the lens's index" in result.warnings


DEDUPLICATED = answer(202, {"jobId": None, "status": "deduplicated"})


def test_a_rebuild_that_met_a_running_one_is_asked_for_again(semilayer):
    semilayer.server.fail("/v1", DEDUPLICATED, DEDUPLICATED)
    result = semilayer.write(OVERWRITE, [record("users", {"n": 1}), state("users", 1)]).ok()
    assert (semilayer.bodies(), result.state_ids) == ([{"mode": "full"}], [1])


def test_a_rebuild_that_is_never_queued_fails_the_sync(semilayer):
    semilayer.server.fail_with("/v1", itertools.repeat(DEDUPLICATED))
    feed = [record("users", {"n": 1}), state("users", 1)]
    result = semilayer.write(OVERWRITE, feed, env={"CONNECTOR_RETRY_SECONDS": "0.1"})
    assert "queued no new rebuild" in result.error["message"]
    assert (result.states, "Queued" in result.logs) == ([], False)


def test_a_failed_source_triggers_no_rebuild_and_gets_no_state(semilayer):
    feed = [record("users", {"n": 1}), state("users", 1), status("users", "INCOMPLETE")]
    result = semilayer.write(OVERWRITE, feed)
    assert result.error
    assert (semilayer.bodies(), result.states) == ([], [])


def test_incremental_mode_sends_only_deletes_as_records(semilayer):
    feed = [*records("users", [{"id": n} for n in range(15_000)]), deletion("users", id=3)]
    semilayer.write(USERS, feed, {"mode": "incremental", "requests_per_minute": 10}).ok()
    changes = [change for body in semilayer.bodies() for change in body.get("changes", [])]
    assert changes == [{"id": "3", "action": "delete"}]
    assert {"mode": "incremental"} in semilayer.bodies()


def test_incremental_mode_needs_a_key_only_for_deletes(semilayer):
    mode = {"mode": "incremental"}
    semilayer.write([stream("users")], [record("users", {"n": 1})], mode).ok()
    assert semilayer.bodies() == [{"mode": "incremental"}]
    assert (
        "no single key"
        in semilayer.write([stream("users")], [deletion("users")], mode).config_error
    )
    assert semilayer.write([stream("users", fields=["_ab_cdc_deleted_at"])], [], mode).config_error


@pytest.mark.parametrize(
    ("streams", "cause"),
    [
        ([stream("users")], "single field"),
        ([stream("users", key=[["a"], ["b"]])], "single field"),
        ([*USERS, stream("users", key="id", namespace="other")], "both feed"),
        ([stream("..", key="id")], "cannot name a lens"),
    ],
)
def test_a_catalog_that_cannot_work_is_refused_before_any_request(semilayer, streams, cause):
    assert cause in semilayer.write(streams, []).config_error
    assert semilayer.server.requests == []


def test_a_lens_name_stays_text_in_the_url(semilayer):
    name = "../a b?c#d%2Fé"
    semilayer.service.lenses.add(name)
    semilayer.write([stream(name, key="id")], [record(name, {"id": 1})]).ok()
    assert semilayer.ids(name) == ["1"]


@pytest.mark.parametrize("text_only", [False, True])
def test_an_unknown_lens_is_named_and_check_queues_nothing(semilayer, text_only):
    semilayer.service.text_only_errors = semilayer.service.refuse_empty_changes = text_only
    result = semilayer.write([stream("ghosts", key="id")], [record("ghosts", {"id": 1})])
    assert 'no lens "ghosts"' in result.config_error
    assert semilayer.check().status["status"] == "SUCCEEDED"
    assert semilayer.bodies() == []


def test_an_unknown_error_shows_semilayers_message_unless_it_can_quote_an_id(semilayer):
    semilayer.server.fail_with("/v1", itertools.repeat(answer(409, {"message": "Lens is paused"})))
    feed = [record("users", {"id": 1})]
    assert "Lens is paused" in semilayer.check().status["message"]
    assert "Lens is paused" in semilayer.write(OVERWRITE, feed).error["message"]
    assert "message is left out" in semilayer.write(USERS, feed).error["message"]


def test_empty_input_is_a_rebuild_only_as_the_platforms_clear(semilayer):
    assert "nothing proves" in semilayer.write(OVERWRITE, []).config_error
    semilayer.write(OVERWRITE, [], env={"WORKER_JOB_ID": "7"}).ok()
    assert semilayer.bodies() == [{"mode": "full"}]


@pytest.mark.parametrize(("ending", "bodies"), [("COMPLETE", [{"mode": "full"}]), ("RUNNING", [])])
def test_a_refresh_is_a_rebuild_once_the_source_has_finished(semilayer, ending, bodies):
    streams = [stream("users", generation_id=2, minimum_generation_id=2, sync_id=7)]
    result = semilayer.write(streams, [record("users", {"n": 1}), status("users", ending)])
    assert (semilayer.bodies(), result.code) == (bodies, 0 if bodies else 1)

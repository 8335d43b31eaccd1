import itertools

import pytest

from connector_kit.http import HttpClient
from integration_tests.harness.convex import DIALECTS, KEY, Convex
from integration_tests.harness.server import answer
from integration_tests.source.reader import (
    Reader,
    after,
    full_refresh,
    incremental,
    numbers,
    rewrite,
    rows,
    saved,
    statuses,
)

ITEMS = [incremental("items")]


def test_check_passes_without_reading_a_document(any_source):
    assert any_source.check() == {"status": "SUCCEEDED"}
    assert not any_source.server.received("list_snapshot")


def test_a_wrong_key_is_named_and_never_shown(any_source):
    wrong = {"access_key": "dev:other|wrong-deploy-key"}
    status = any_source.check(wrong)
    result = Reader(any_source.convex).read(ITEMS, config=wrong)
    assert status == {"status": "FAILED", "message": result.config_error}
    assert "did not accept the access_key" in result.config_error
    assert b"wrong-deploy-key" not in result.stdout
    assert statuses(result, "items") == ["STARTED", "INCOMPLETE"]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_plan_without_export_is_explained(tmp_path, dialect):
    with Convex(tmp_path, dialect, export_enabled=False) as convex:
        assert "paid plan" in Reader(convex).check()["message"]
        assert "paid plan" in Reader(convex).read(ITEMS).config_error


@pytest.mark.parametrize("status", [200, 404])
def test_a_server_that_is_not_convex_points_at_the_url(source, status):
    source.server.fail_with("/api/", itertools.repeat(answer(status, b"<html>Hello</html>")))
    assert "Check deployment_url" in source.check()["message"]
    assert "Check deployment_url" in source.discover().config_error


def test_an_expired_cursor_asks_for_a_refresh_and_holds_up_no_other_stream(any_source):
    any_source.fill("stale", [0])
    any_source.fill("fresh", [0])
    stale = any_source.read([incremental("stale")]).ok()
    any_source.fill("stale", [1])
    any_source.deployment.expire_history()
    fresh = any_source.read([incremental("fresh")]).ok()
    any_source.fill("fresh", [1])
    streams = [incremental("stale"), incremental("fresh")]
    result = any_source.read(streams, stale.states + fresh.states)
    assert '"stale" has expired' in result.config_error
    assert "Refresh the stream" in result.config_error
    assert '"fresh"' not in result.config_error
    assert (numbers(result, "stale"), numbers(result, "fresh")) == ([], [1])
    assert statuses(result, "stale")[-1] == "INCOMPLETE"
    assert statuses(result, "fresh")[-1] == "COMPLETE"


def test_an_expired_snapshot_asks_for_a_refresh(any_source):
    any_source.pages_of(1)
    any_source.fill("items", range(3))
    part_way = any_source.read(ITEMS).ok().states[:2]
    any_source.deployment.expire_history()
    message = any_source.read(ITEMS, part_way).config_error
    assert 'snapshot of stream "items" has expired' in message
    assert "Refresh the stream" in message


def test_a_table_that_no_longer_exists_is_named_and_the_others_are_read(any_source):
    any_source.fill("gone", [0])
    any_source.fill("items", [1])
    first = any_source.read([incremental("gone")]).ok()
    any_source.deployment.drop_table("gone")
    result = any_source.read([incremental("gone"), full_refresh("items")], first.states)
    assert 'Table "gone" does not exist' in result.config_error
    assert statuses(result, "gone") == ["STARTED", "INCOMPLETE"]
    assert (numbers(result), statuses(result, "items")[-1]) == ([1], "COMPLETE")


def test_a_stream_that_lacks_its_namespace_is_told_of_the_component(source):
    source.fill("items", [1], "shop")
    assert 'component "shop"' in source.read(ITEMS).config_error


@pytest.mark.parametrize("cursor", [None, '{"tablet":"0","id":""}'])
def test_a_snapshot_cursor_that_stops_moving_ends_the_read(deltas_source, cursor):
    deltas_source.fill("items", [1])
    stuck = rewrite(lambda page: page.update(hasMore=True, cursor=cursor))
    deltas_source.server.fail_with("list_snapshot", itertools.repeat(stuck))
    assert "cursor has stopped moving" in deltas_source.read(ITEMS).error["message"]


def test_a_change_cursor_that_stops_moving_ends_the_read(deltas_source):
    deltas_source.fill("items", [1])
    stuck = answer(200, {"values": [], "hasMore": True, "cursor": 5})
    state = deltas_source.read(ITEMS).ok().states
    deltas_source.server.fail_with("document_deltas", after(0, stuck))
    assert "cursor has stopped moving" in deltas_source.read(ITEMS, state).error["message"]


def test_a_replayed_page_of_the_data_sync_api_ends_the_read(source):
    source.pages_of(1)
    source.fill("items", range(3))
    replies = []

    def replay(request, forward):
        replies.append(forward())
        return replies[:2][-1]

    source.server.fail_with("data/sync", itertools.repeat(replay))
    assert "cursor has stopped moving" in source.read(ITEMS).error["message"]


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (b'"values":[', b'"values":["private-value",'),
        (b"1.5", b"NaN"),
        (b'ts":', b'ts":1.'),
        (b"private-value", b"private-value\xff"),
        (b'"_id"', b'"id"'),
    ],
)
def test_a_garbled_page_fails_with_no_record_no_state_and_no_quote(current_source, good, bad):
    def garble(request, forward):
        status, headers, body = forward()
        return status, headers, body.replace(good, bad)

    current_source.deployment.insert("items", {"n": 1.5, "s": "private-value"})
    current_source.server.fail(current_source.snapshot_route, garble)
    result = current_source.read(ITEMS)
    assert result.error["failure_type"] == "transient_error"
    assert (rows(result), result.states) == ([], [])
    assert b"private-value" not in result.stdout


def test_the_text_of_a_refusal_is_never_logged(deltas_source):
    deltas_source.fill("items", [1])
    body = {"code": "Odd", "message": f"private-value {KEY}"}
    deltas_source.server.fail("list_snapshot", answer(500, body), answer(400, body))
    result = deltas_source.read(ITEMS)
    assert "HTTP 400 Odd" in result.error["message"]
    assert b"private-value" not in result.stdout
    assert KEY.encode() not in result.stdout


@pytest.mark.parametrize(
    "files",
    [{"state": [saved("items", {"version": 3})]}, {"state": b"[{"}, {"config": b"{}"}],
    ids=["newer state", "broken state", "empty config"],
)
def test_a_bad_file_marks_the_streams_incomplete_before_any_request(source, files):
    result = Reader(source.convex).read(ITEMS, **files)
    assert result.config_error
    assert statuses(result, "items") == ["STARTED", "INCOMPLETE"]
    assert source.server.requests == []


def test_a_key_cut_at_its_bar_is_explained(source):
    cut = {"access_key": KEY.partition("|")[0]}
    assert 'cut at its "|"' in source.check(cut)["message"]
    assert 'cut at its "|"' in source.read(ITEMS, config=cut).config_error


def test_the_port_of_http_actions_is_explained(source):
    refusal = answer(404, b"This Convex deployment does not have HTTP actions enabled.")
    source.server.fail_with("/api/", itertools.repeat(refusal))
    for message in (
        source.check()["message"],
        source.discover().config_error,
        source.read(ITEMS).config_error,
    ):
        assert "seems to be the address of the deployment's HTTP actions" in message
        assert "port 3210" in message


def test_a_snapshot_resumed_after_two_days_of_retention_fails_only_its_stream(current_source):
    current_source.deployment.retention_days = 2
    current_source.pages_of(1)
    current_source.fill("items", range(3))
    part_way = current_source.read(ITEMS).ok().states[:2]
    current_source.deployment.pass_time(days=3)
    current_source.fill("other", [7])
    result = current_source.read([*ITEMS, incremental("other")], part_way)
    assert 'snapshot of stream "items" has expired' in result.config_error
    assert (numbers(result), statuses(result, "other")[-1]) == ([7], "COMPLETE")


def test_a_409_on_the_changes_fails_only_its_stream(current_source):
    def conflict(request, forward):
        return (409, {}, b"") if b'"items"' in request.body else forward()

    streams = [*ITEMS, incremental("other")]
    current_source.fill("items", [0])
    current_source.fill("other", [0])
    first = current_source.read(streams).ok()
    current_source.fill("other", [7])
    faults = itertools.repeat(conflict) if current_source.uses_data_sync else after(0, conflict)
    current_source.server.fail_with(current_source.changes_route, faults)
    result = current_source.read(streams, first.states)
    assert 'stream "items" is refused' in result.config_error
    assert "Refresh the stream" in result.config_error
    assert (numbers(result), statuses(result, "other")[-1]) == ([7], "COMPLETE")


def test_a_page_is_waited_for_past_the_300_seconds_that_convex_may_take(
    current_source, monkeypatch
):
    timeouts, request = [], HttpClient.request

    def spy(client, method, path, **arguments):
        if current_source.snapshot_route in path:
            timeouts.append(arguments["policy"].timeout_seconds)
        return request(client, method, path, **arguments)

    monkeypatch.setattr(HttpClient, "request", spy)
    current_source.fill("items", [0])
    current_source.read(ITEMS).ok()
    assert min(timeouts) > 300

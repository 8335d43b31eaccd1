import itertools

import pytest

from integration_tests.harness.convex import DIALECTS, KEY, Convex
from integration_tests.harness.server import answer
from integration_tests.source.reader import (
    Reader,
    full_refresh,
    incremental,
    numbers,
    rewrite,
    rows,
    saved,
    statuses,
)

ITEMS = [incremental("items")]


def test_check_passes_without_reading_a_document(either_source):
    assert either_source.check() == {"status": "SUCCEEDED"}
    assert not either_source.server.received("list_snapshot")


def test_a_wrong_key_is_named_and_never_shown(either_source):
    wrong = {"access_key": "dev:other|wrong-deploy-key"}
    status = either_source.check(wrong)
    result = Reader(either_source.convex).read(ITEMS, config=wrong)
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


def test_an_expired_cursor_asks_for_a_refresh_and_holds_up_no_other_stream(either_source):
    either_source.fill("stale", [0])
    either_source.fill("fresh", [0])
    stale = either_source.read([incremental("stale")]).ok()
    either_source.fill("stale", [1])
    either_source.deployment.expire_history()
    fresh = either_source.read([incremental("fresh")]).ok()
    either_source.fill("fresh", [1])
    streams = [incremental("stale"), incremental("fresh")]
    result = either_source.read(streams, stale.states + fresh.states)
    assert '"stale" has expired' in result.config_error
    assert "Refresh the stream" in result.config_error
    assert '"fresh"' not in result.config_error
    assert (numbers(result, "stale"), numbers(result, "fresh")) == ([], [1])
    assert statuses(result, "stale")[-1] == "INCOMPLETE"
    assert statuses(result, "fresh")[-1] == "COMPLETE"


def test_an_expired_snapshot_asks_for_a_refresh(either_source):
    either_source.deployment.snapshot_page_size = 1
    either_source.fill("items", range(3))
    part_way = either_source.read(ITEMS).ok().states[:2]
    either_source.deployment.expire_history()
    message = either_source.read(ITEMS, part_way).config_error
    assert 'snapshot of stream "items" has expired' in message
    assert "Refresh the stream" in message


def test_a_table_that_no_longer_exists_is_named_and_the_others_are_read(either_source):
    either_source.fill("gone", [0])
    either_source.fill("items", [1])
    first = either_source.read([incremental("gone")]).ok()
    either_source.deployment.drop_table("gone")
    result = either_source.read([incremental("gone"), full_refresh("items")], first.states)
    assert 'Table "gone" does not exist' in result.config_error
    assert statuses(result, "gone") == ["STARTED", "INCOMPLETE"]
    assert (numbers(result), statuses(result, "items")[-1]) == ([1], "COMPLETE")


def test_a_stream_that_lacks_its_namespace_is_told_of_the_component(source):
    source.fill("items", [1], "shop")
    assert 'component "shop"' in source.read(ITEMS).config_error


@pytest.mark.parametrize("cursor", [None, '{"tablet":"0","id":""}'])
def test_a_snapshot_cursor_that_stops_moving_ends_the_read(source, cursor):
    source.fill("items", [1])
    stuck = rewrite(lambda page: page.update(hasMore=True, cursor=cursor))
    source.server.fail_with("list_snapshot", itertools.repeat(stuck))
    assert "cursor has stopped moving" in source.read(ITEMS).error["message"]


def test_a_change_cursor_that_stops_moving_ends_the_read(either_source):
    either_source.fill("items", [1])
    stuck = answer(200, {"values": [], "hasMore": True, "cursor": 5})
    either_source.server.fail_with("document_deltas", itertools.repeat(stuck))
    state = [saved("items", {"version": 1, "phase": "changes", "timestamp": "5"})]
    assert "cursor has stopped moving" in either_source.read(ITEMS, state).error["message"]


@pytest.mark.parametrize(
    "value",
    [b'"private-value"', b'{"_ts":1,"n":NaN}', b'{"_ts":1.8e18}', b'{"_ts":1,"s":"\xff"}'],
)
def test_a_garbled_page_fails_with_no_record_no_state_and_no_quote(source, value):
    source.fill("items", [1])
    page = b'{"values":[%b],"snapshot":1,"cursor":null,"hasMore":false}' % value
    source.server.fail("list_snapshot", answer(200, page))
    result = source.read(ITEMS)
    assert result.error["failure_type"] == "transient_error"
    assert (rows(result), result.states) == ([], [])
    assert b"private-value" not in result.stdout


def test_the_text_of_a_refusal_is_never_logged(source):
    source.fill("items", [1])
    body = {"code": "Odd", "message": f"private-value {KEY}"}
    source.server.fail("list_snapshot", answer(500, body), answer(400, body))
    result = source.read(ITEMS)
    assert "HTTP 400 Odd" in result.error["message"]
    assert b"private-value" not in result.stdout
    assert KEY.encode() not in result.stdout


@pytest.mark.parametrize(
    "files",
    [{"state": [saved("items", {"version": 2})]}, {"state": b"[{"}, {"config": b"{}"}],
    ids=["newer state", "broken state", "empty config"],
)
def test_a_bad_file_marks_the_streams_incomplete_before_any_request(source, files):
    result = Reader(source.convex).read(ITEMS, **files)
    assert result.config_error
    assert statuses(result, "items") == ["STARTED", "INCOMPLETE"]
    assert source.server.requests == []

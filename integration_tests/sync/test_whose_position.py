"""A position belongs to its cursor, its mode, its table and its deployment."""

import json

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import stream
from integration_tests.harness.process import run
from integration_tests.harness.server import Server
from integration_tests.sync.nights import Nights, at, described, positions, rows, said
from integration_tests.sync.test_keeping_state import legacy, shared

USERS = [*rows("users", 1, 2, a=1, b=2), at("users", 2)]
EVENTS = [*rows("events", 1, 2, a=1, b=2), at("events", 2)]
ANYWAY = ["--set", "unsure_append=append_all"]


def with_cursors(name, *more, key=None):
    properties = {field: {} for field in ("id", "a", "b", *more)}
    return described(name, key=key) | {
        "json_schema": {"type": "object", "properties": properties},
        "source_defined_cursor": False,
        "default_cursor_field": ["a"],
    }


def to_table(name, table):
    return {"streams": [{"stream": name, "table": table}]}


@pytest.fixture
def users(night):
    night.streams = [with_cursors("users", key="id")]
    said(night(USERS))
    return night


@pytest.fixture
def events(night):
    night.streams = [with_cursors("events")]
    said(night(EVENTS))
    return night


def test_a_keyed_stream_is_read_again_under_another_cursor_and_then_goes_on(users):
    assert 'saved under the cursor "a"' in said(users(USERS, "--cursor", "users=b"))
    assert users.handed is None and users.ids("users") == [1, 2]
    said(users([], "--cursor", "users=b"))
    assert json.loads(users.handed) == [at("users", 2)["state"]]


@pytest.mark.parametrize("flags", [["--cursor", "events=b"], ["--key", "events=id"]])
def test_a_stream_with_no_key_is_refused_under_another_cursor_or_mode(night, flags):
    night.streams = [with_cursors("events")]
    said(night(EVENTS, *flags))
    words = said(night(EVENTS), 1)
    assert "would get them twice" in words and '--refresh "events"' in words
    assert night.ids("events") == [1, 2]


def test_a_stream_that_reports_deletes_is_refused_under_another_cursor(night):
    night.streams = [with_cursors("users", "_ab_cdc_deleted_at", key="id")]
    said(night(USERS))
    assert "miss what changed meanwhile" in said(night(USERS, "--cursor", "users=b"), 1)


def test_another_table_gets_everything_and_the_first_never_gets_it_twice(events):
    said(events(EVENTS, target=to_table("events", "log")))
    assert events.handed is None and events.ids("log") == [1, 2]
    assert 'saved for the table "log"' in said(events(EVENTS), 1)


def test_another_deployment_gets_everything(events, tmp_path):
    with Convex(tmp_path) as other:
        night = Nights(other)
        night.streams = events.streams
        other.deployment.insert("events", {"id": 0.0})
        assert "for another deployment" in said(night(EVENTS))
        assert night.handed is None and night.ids("events") == [0, 1, 2]


def test_the_same_deployment_under_another_url_goes_on(events):
    with Server(events.convex.server.app) as alias:
        said(events([], target={"deployment_url": alias.url}))
    assert positions(events.handed) == {"events": 2}


def test_a_table_that_was_emptied_gets_everything(events):
    events.convex.deployment.drop_table("events")
    assert "as its table is empty" in said(events(EVENTS))
    assert events.handed is None and events.ids("events") == [1, 2]


def test_a_stream_that_has_had_no_rows_keeps_its_position(night):
    night.streams = [with_cursors("events"), with_cursors("users", key="id")]
    for _ in range(2):
        said(night([*rows("events", 1), legacy(since="monday")]))
    assert "monday" in night.handed


@pytest.mark.parametrize("how", ["deleted", "never kept"])
def test_a_lost_state_is_refused_and_both_ways_out_work(events, how):
    events.state_file.unlink()
    if how == "never kept":
        events.state_flags = []
    assert "no position of it is saved" in said(events(EVENTS), 1)
    said(events(EVENTS, *ANYWAY))
    assert events.ids("events") == [1, 1, 2, 2]
    said(events(EVENTS, "--refresh", "events"))
    assert events.ids("events") == [1, 2]


def test_a_lost_state_of_a_keyed_stream_is_harmless(users):
    users.state_file.unlink()
    said(users(USERS))
    assert users.ids("users") == [1, 2]


def test_a_stream_that_a_shared_position_left_behind_needs_a_refresh(night):
    night.streams = [with_cursors(name, "_ab_cdc_deleted_at", key="id") for name in ("a", "b")]
    said(night([*rows("a", 1), *rows("b", 1, 2), shared(1, a=1, b=2)]))
    said(night([shared(2, a=1)], "--stream", "a"))
    both = [*rows("b", 2), shared(3, a=1, b=2)]
    assert "runs without it have moved on" in said(night(both), 1)
    said(night(both, "--refresh", "b"))
    said(night([]))
    assert night.ids("b") == [2]


def test_a_piped_source_that_was_given_an_outdated_position_stores_nothing(users):
    def write():
        command = users.convex.command([stream("users", "append_dedup", "id", cursor_field=["b"])])
        return run([*command, "--save-state", str(users.state_file)], rows("users", 3))

    assert "Run the sync again" in write().config_error
    assert users.ids("users") == [1, 2] and users.saved == {}
    write().ok()

import json

import pytest

from integration_tests.harness.messages import record, records, state, status, stream
from integration_tests.overwrite.sources import store

USERS = [stream("users")]
BODIES = [
    b'{"type":"STREAM","id":7,"new":[null],"stream":{"stream_descriptor":{"name":"users"},'
    b'"stream_state":{"n":123456789012345678901234567890,"d":0.10000000000000000001,"z":null}}}',
    b'{"type":"GLOBAL","global":{"shared_state":{"lsn":1e999,"cut":"\\ud83d"},"stream_states":[]}}',
    b'{"type":"GLOBAL","global_":{"shared_state":{}},"stream":null,"sourceStats":null}',
    b'{"data":{"cursor":"\xc3\xa9"}}',
]


@pytest.mark.parametrize("body", BODIES)
def test_a_state_comes_back_byte_for_byte_with_its_count(convex, body):
    line = b'{"type":"STATE","extra":1,"state":%b}' % body
    result = convex.write(USERS, [*records("users", [{"a": 1}, {"a": 2}]), line]).ok()
    assert line[:-2] + b',"destinationStats":{"recordCount":2.0}}}' in result.stdout.splitlines()


def test_counts_are_per_stream_and_per_interval(convex):
    a, b = record("a", {"n": 1}), record("b", {"n": 1})
    feed = [a, b, a, state("a", 1), b, state("a", 2), a, state("b", 3), state("a", 4)]
    result = convex.write([stream("a"), stream("b")], feed).ok()
    assert result.state_ids == [1, 2, 3, 4]
    assert [s["destinationStats"]["recordCount"] for s in result.states] == [2, 0, 2, 1]


def test_a_quiet_source_is_acknowledged_while_stdin_stays_open(convex):
    with convex.start(USERS) as sync:
        sync.send([record("users", {"n": 1}), state("users", 1)])
        assert sync.next_state()["id"] == 1
        assert convex.rows("users") == [{"n": 1}]
        sync.finish().ok()


def test_states_do_not_force_requests(convex):
    feed = [
        message for n in range(500) for message in (record("users", {"n": n}), state("users", n))
    ]
    assert convex.write(USERS, feed).ok().state_ids == list(range(500))
    assert len(convex.server.received(convex.write_route)) < 5


def test_one_request_at_a_time_keeps_appended_rows_in_order(convex):
    rows = [{"n": n} for n in range(2500)]
    convex.write(USERS, records("users", rows), {"max_concurrent_requests": 1}).ok()
    assert convex.rows("users") == rows


def test_pyairbytes_explicit_nulls_are_understood(convex):
    nulls = dict.fromkeys(["log", "record", "state", "trace"])
    feed = [
        {**nulls, "type": "LOG", "log": {"level": "INFO", "message": "hello"}},
        {**nulls, **json.loads(record("users", {"n": 1}))},
        {
            **nulls,
            "type": "STATE",
            "state": {**state("users", 1)["state"], "destinationStats": None},
        },
    ]
    result = convex.write(USERS, feed).ok()
    assert result.states[0]["destinationStats"] == {"recordCount": 1}
    assert result.warnings == ""


SOURCE_ERROR = {"type": "TRACE", "trace": {"type": "ERROR", "error": {"message": "No database"}}}


@pytest.mark.parametrize("strategy", ["clear", "atomic"])
@pytest.mark.parametrize(
    "feed",
    [
        [status("prices", "STARTED")],
        [status("prices", "STARTED"), status("prices", "INCOMPLETE")],
        [status("users", "STARTED"), {"type": "STATE", "state": {"data": {}}}],
        [SOURCE_ERROR],
        [b"id,price", b"1,20"],
        [{"type": "LOG"}, {"type": "CATALOG", "catalog": {"streams": []}}],
        [{"type": "LOG", "log": {"level": "FATAL", "message": "No database"}}],
    ],
)
def test_a_failed_source_does_not_empty_a_table_it_sent_nothing_for(convex, feed, strategy):
    store(convex, "prices", [{"old": True}])
    streams = [*USERS, stream("prices", "overwrite")]
    assert convex.write(streams, feed, {"overwrite_strategy": strategy}).error
    assert convex.rows("prices") == [{"old": True}]


def test_a_completed_stream_is_overwritten_though_another_failed(convex):
    store(convex, "prices", [{"old": True}])
    feed = [
        status("prices", "STARTED"),
        record("prices", {"old": False}),
        status("prices", "COMPLETE"),
        status("users", "INCOMPLETE"),
    ]
    result = convex.write([*USERS, stream("prices", "overwrite")], feed).ok()
    assert convex.rows("prices") == [{"old": False}]
    assert "source failed" in result.warnings


def test_an_overwrite_that_the_source_left_unfinished_fails(convex):
    feed = [status("prices", "STARTED"), record("prices", {"n": 1})]
    result = convex.write([stream("prices", "overwrite")], feed)
    assert "old data is untouched" in result.error["message"]
    assert convex.rows("prices") == []

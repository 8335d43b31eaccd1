"""Input as users really have it, and input that is broken."""

import contextlib
import json

import pytest

from integration_tests.harness.messages import feed, record, state, stream
from integration_tests.harness.process import DESTINATION, arguments, run

USERS = [stream("users")]
CLEAN = feed([record("users", '{"name":"Zoë 😀"}'.encode()), state("users", 1)]).decode()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", " \n\n \t").encode(),
        CLEAN.rstrip().encode(),
        b"Starting up \xff...\n" + CLEAN.encode(),
        CLEAN.replace("\n", "\n\ufeff").encode(),
    ],
    ids=["bom-crlf", "utf-16", "no-bom", "spaces", "no-last-newline", "noise", "files-joined"],
)
def test_a_feed_gives_the_same_result_however_it_was_saved(convex, content):
    assert convex.write(USERS, content).ok().state_ids == [1]
    assert convex.rows("users") == [{"name": "Zoë 😀"}]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (record("users", {"secret": "hunter2"})[:-9], "Line 3 of the input is cut off"),
        (record("users", {"a": 1}) * 2, "Line 3 of the input is cut off or is not valid JSON"),
        (record("ghosts", {"secret": "hunter2"}), 'stream "ghosts", which is not in the catalog'),
        (record("users", {"a": 1}, "shop"), 'of namespace "shop"'),
        (record("users", b'{"secret":"hunter2 \xe9"}'), "Line 3 of the input is not UTF-8"),
        (b'{"type":"RECORD","record":{"stream":"users"}}', "no stream or no data"),
        (b'{"record":{"stream":"users","data":{}}}', 'is not "RECORD"'),
        (b'{"type":"STATE"}', "no state object"),
        (record("users", b'{"a":' + b"[" * 100_000 + b"]" * 100_000 + b"}"), "500 levels"),
        (record("users", [1]), "not a JSON object"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_line_fails_the_sync_with_no_state_past_it(convex, line, cause):
    good = record("users", {"n": 1})
    result = convex.write(USERS, [good, state("users", 1), line, good, state("users", 2)])
    assert cause in result.error["message"]
    assert result.state_ids == [1]
    assert convex.rows("users") == [{"n": 1}]
    assert b"hunter2" not in result.stdout


def test_an_endless_line_is_refused_before_it_is_read_whole(convex):
    sent = 0
    with convex.start(USERS) as sync:
        with contextlib.suppress(BrokenPipeError):
            sync.send(b'{"type":"RECORD","record":{"stream":"users","data":{"a":"')
            while sent < 200:
                sync.send(b"x" * 2**20)
                sent += 1
        assert (
            "Line 1 of the input is longer than the limit of 64 MiB" in sync.finish().config_error
        )
    assert sent < 70


@pytest.mark.parametrize(
    ("streams", "cause"),
    [
        ([stream("users", "append_dedup")], "has no primary key"),
        ([stream("users", "append_dedup", [[]])], "has no primary key"),
        ([stream("users", "append_dedup", [[f"k{n}"] for n in range(16)])], "allows 15"),
        ([stream("Order Items"), stream("order-items")], '"Order Items" and "order-items"'),
        ([stream("a_b"), stream("b", namespace="a")], 'the table "a_b"'),
        ([stream("users"), stream("users", namespace="")], "twice"),
        ([stream("airbyte_rejected_records")], "kept for rejected records"),
        ([stream("users", "upsert")], "destination_sync_mode"),
        ([{"name": "users"}], "`destination-ingress catalog`"),
    ],
)
def test_a_catalog_that_cannot_work_is_refused_before_any_request(convex, streams, cause):
    assert cause in convex.write(streams, []).config_error
    assert convex.server.requests == []


@pytest.mark.parametrize("which", ["config", "catalog"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "No such file"), (b"", "is empty"), (b'{"a": 1,}', "line 1"), (b"{\xe9}", "UTF-8")],
)
def test_a_missing_or_malformed_file_is_named(convex, tmp_path, which, content, cause):
    files = {"config": convex.config(), "catalog": {"streams": USERS}}
    del files[which]
    bad = tmp_path / "bad.json"
    if content is not None:
        bad.write_bytes(content)
    result = run([*DESTINATION, "write", *arguments(tmp_path, **files), f"--{which}", str(bad)])
    assert f"{which} file" in result.config_error
    assert cause in result.config_error


def test_users_text_cannot_steer_a_terminal(convex):
    name = "a\x1b[2J\nb"
    result = convex.write([stream(name)], [record(name, {"\x1b]0;x\x07": 1})]).ok()
    assert "\x1b" not in result.logs
    assert json.dumps(name) in result.logs


def test_a_skipped_line_that_seems_to_hold_a_record_is_named(convex):
    result = convex.write(
        USERS, [b"", b"Fetching... " + record("users", {"secret": "hunter2"})]
    ).ok()
    assert "Line 2 of the input is skipped" in result.warnings
    assert b"hunter2" not in result.stdout

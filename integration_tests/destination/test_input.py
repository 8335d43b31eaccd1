"""Input as users really have it, and input that is broken."""

import contextlib
import json
import shlex

import pytest

from integration_tests.harness.messages import feed, record, state, stream
from integration_tests.harness.process import DESTINATION, arguments, run

USERS = [stream("users")]
LOG = {"type": "LOG", "log": {"level": "INFO", "message": "Reading"}}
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
        (b"Fetching... " + record("users", {"secret": "hunter2"}), "other text in front"),
        (b'{"at":1,"line":%b}' % record("users", {"secret": "hunter2"}), "other text in front"),
        (b'ORD","record":{"stream":"users","data":{"secret":"hunter2"}}}', "a part of one"),
        (b'ret":"hunter2"},"emitted_at":1700000000000}}', "a part of one"),
        (record("users", {"secret": "hunter2"}).decode().encode("utf-16"), "record in UTF-16"),
        (record("users", b'{"a":[%b]}' % (b"NaN," * 600_000)), "Line 3 of the input is cut off"),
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
def test_a_catalog_that_cannot_work_is_refused_before_any_write(convex, streams, cause):
    assert cause in convex.write(streams, []).config_error
    assert {r.path for r in convex.server.requests if r.method != "GET"} <= {"/api/query"}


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


@pytest.mark.parametrize("mode", ["append", "overwrite"])
@pytest.mark.parametrize(
    "content",
    [
        b"id,name\n1,Ada\n",
        b'{"id":1,"type":"LOG"}\n{"id":2,"record":{"wins":3}}\n',
        b'[\n  {\n    "id": 1\n  }\n]\n',
        feed([LOG, {"type": "CATALOG", "catalog": {"streams": []}}]),
    ],
    ids=["csv", "json-lines", "json", "discover"],
)
def test_input_that_is_no_sync_fails_and_points_to_load(convex, content, mode):
    convex.deployment.insert("users", {"name": "Old"})
    assert "destination-ingress load" in convex.write([stream("users", mode)], content).config_error
    assert convex.rows("users") == [{"name": "Old"}]


def test_a_long_csv_is_refused_before_its_end(convex):
    with convex.start(USERS) as sync:
        sync.send(b"1,Ada\n" * 10_001)
        assert "destination-ingress load" in sync.wait().config_error


def test_a_source_with_only_logs_and_noise_made_an_empty_sync(convex):
    assert "Skipped 1 line" in convex.write(USERS, [b"Starting...", LOG]).ok().warnings


FAILURE = {"message": "No database\x1b[2J", "internal_message": "hunter2"}
SOURCE_ERROR = {"type": "TRACE", "trace": {"type": "ERROR", "error": FAILURE}}


@pytest.mark.parametrize(("env", "lines"), [({}, 1), ({"WORKER_JOB_ID": "7"}, 0)])
def test_the_sources_own_error_is_shown_once_outside_the_platform(convex, env, lines):
    result = convex.write(USERS, [SOURCE_ERROR, SOURCE_ERROR], env=env)
    assert result.stderr.count(b"The source reported an error: No database\\u001b[2J\n") == lines
    assert b"hunter2" not in result.stderr


def test_a_sources_error_counts_even_with_text_in_front_of_it(convex):
    convex.deployment.insert("users", {"name": "Old"})
    messages = [record("users", {"name": "New"}), b"50%... " + feed([SOURCE_ERROR]).strip()]
    convex.write([stream("users", "overwrite")], messages, {"overwrite_strategy": "atomic"})
    assert convex.rows("users") == [{"name": "Old"}]


@pytest.mark.parametrize("redirection", ["<&-", "0>/dev/null"])
def test_a_closed_stdin_is_named_and_overwrites_nothing(convex, redirection):
    convex.deployment.insert("users", {"name": "Old"})
    command = shlex.join(convex.command([stream("users", "overwrite")]))
    assert "stdin: it is closed" in run(["sh", "-c", f"{command} {redirection}"]).config_error
    assert convex.rows("users") == [{"name": "Old"}]


@pytest.mark.parametrize("number", [b"1", b"NaN"])
def test_a_record_of_megabytes_is_set_aside_whole(convex, tmp_path, number):
    data = b'{"id":7,"n":%b,"text":"%b"}' % (number, 'a😀\\"'.encode() * 320_000)
    path = tmp_path / "rejected.jsonl"
    result = convex.write(
        [stream("users", "append_dedup", "id")],
        [record("users", data), record("users", {"id": 8}), state("users", 1)],
        on_invalid_record="continue",
        rejected_records_file=str(path),
    )
    assert result.ok().state_ids == [1]
    parts = convex.rows("airbyte_rejected_records", by="part")
    assert "".join(part["record"] for part in parts) == data.decode()
    entry = json.loads(path.read_text())
    assert entry["key"] == [7]
    assert entry["record"] == (data.decode() if number == b"NaN" else json.loads(data))


def test_a_trace_with_text_in_front_of_it_is_not_taken_for_a_record(convex):
    trace = b'50%... {"type":"TRACE","trace":{"type":"ESTIMATE","estimate":{},"emitted_at":1}}'
    assert convex.write(USERS, [record("users", {}), trace, state("users", 1)]).ok().state_ids == [
        1
    ]

import json

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, record, records, state, stream

KEYED = [stream("t", "append_dedup", "id")]
CONTINUE = {"on_invalid_record": "continue"}


def nested(levels):
    return json.loads("[" * levels + "]" * levels)


def kept(convex):
    """The rejected records' parts, joined."""
    whole = {}
    for row in sorted(convex.rows("airbyte_rejected_records"), key=lambda row: row["part"]):
        whole.setdefault(row["rejection_id"], {**row, "record": ""})["record"] += row["record"]
    return sorted(whole.values(), key=lambda row: row["position"])


@pytest.mark.parametrize(
    ("fits", "over", "limit"),
    [
        ({"a": "x" * (2**20 - 84)}, {"a": "x" * (2**20 - 83)}, "1 MiB"),
        ({"a": nested(15)}, {"a": nested(16)}, "16"),
        ({"a": [0] * 8192}, {"a": [0] * 8193}, "8,192"),
        ({f"f{n}": 0 for n in range(1021)}, {f"f{n}": 0 for n in range(1022)}, "1,022"),
        (
            {"a": dict.fromkeys(map(str, range(1024)))},
            {"a": dict.fromkeys(map(str, range(1025)))},
            "1,024",
        ),
    ],
    ids=["size", "depth", "array", "top-fields", "fields"],
)
def test_a_record_at_a_limit_is_stored_and_one_past_it_is_named(convex, fits, over, limit):
    feed = [record("t", {"id": 1, **fits}), state("t", 1), record("t", {"id": 42, **over})]
    result = convex.write(KEYED, [*feed, state("t", 2)])
    assert 'key [42] of stream "t", on line 3' in result.config_error
    assert f"limit is {limit}" in result.config_error
    assert (convex.rows("t"), result.state_ids) == ([{"id": 1, **fits}], [1])


def test_a_record_with_no_key_is_invalid(convex):
    assert 'primary key "id"' in convex.write(KEYED, [record("t", {"id": None})]).config_error


def test_a_servers_refusal_fails_the_sync_at_its_record_without_quoting_it(either_convex):
    either_convex.declare("t", n="number")
    rows = [{"n": 1}, {"n": 2}, {"n": "hunter2"}, {"n": 4}, {"n": "hunter2"}]
    feed = [m for n, row in enumerate(rows) for m in (record("t", row), state("t", n))]
    result = either_convex.write([stream("t")], feed)
    assert "on line 5" in result.config_error
    assert (either_convex.rows("t"), result.state_ids) == (rows[:2], [0, 1])
    assert b"hunter2" not in result.stdout


def test_refused_records_are_kept_whole_and_the_rest_is_stored_once(either_convex, tmp_path):
    either_convex.declare("t", id="number", text="string?")
    bad = {
        3: {"id": 3, "text": "é😀" * 250_000},
        40: {"id": 40, "secret": "hunter2", "big": 2**64},
        41: {"id": True},
    }
    feed = [record("t", bad.get(n, {"id": n})) for n in range(1, 101)] + [state("t", 1)]
    path = tmp_path / "rejected.jsonl"
    streams = [stream("t", key="id")]
    result = either_convex.write(streams, feed, **CONTINUE, rejected_records_file=str(path)).ok()

    assert either_convex.rows("t", by="id") == [{"id": n} for n in range(1, 101) if n not in bad]
    assert result.states[0]["destinationStats"] == {"recordCount": 97, "rejectedRecordCount": 3}
    assert b"hunter2" not in result.stdout
    in_table = kept(either_convex)
    assert {row["position"]: json.loads(row["record"]) for row in in_table} == bad
    assert [(row["reason"], row["retryable"], row["key"]) for row in in_table] == [
        ("too_large", False, "[3]"),
        ("schema_mismatch", True, "[40]"),
        ("schema_mismatch", True, "[true]"),
    ]
    in_file = [json.loads(line) for line in path.read_text().splitlines()]
    assert {entry["position"]: entry["record"] for entry in in_file} == bad


def test_the_formats_of_a_rejected_record_are_pinned(convex, tmp_path):
    path = tmp_path / "rejected.jsonl"
    path.write_text('{"half a line')
    feed = [record("t", b'{"n": NaN, "cut": "\\ud83d"}'), record("t", {"id": 1})]
    convex.write(KEYED, feed, **CONTINUE, rejected_records_file=str(path)).ok()
    entry = json.loads(path.read_text().splitlines()[1])
    assert entry == {
        "version": 1,
        "stream": "t",
        "namespace": None,
        "key": [None],
        "position": 1,
        "reason": "missing_key",
        "message": 'it has no value for its primary key "id"',
        "retryable": False,
        "detail": "",
        "rejected_at": entry["rejected_at"],
        "record": '{"n": NaN, "cut": "\\ud83d"}',
    }
    (row,) = kept(convex)
    assert row == {
        **entry,
        "key": "[null]",
        "part": 1,
        "parts": 1,
        "rejection_id": row["rejection_id"],
        "version": 2,
        "table": "t",
        "run": 1,
        "left_out": [],
        "replaces_rows": False,
        "is_only_version": False,
    }


def test_no_state_is_echoed_if_a_rejected_record_cannot_be_kept(convex):
    convex.declare("airbyte_rejected_records", nothing="string")
    result = convex.write(KEYED, [record("t", {}), state("t", 1)], **CONTINUE)
    assert "airbyte_rejected_records" in result.config_error
    assert result.states == []


def test_an_unusable_rejects_file_is_refused_before_any_change(convex, tmp_path):
    path = str(tmp_path / "no" / "folder.jsonl")
    result = convex.write(KEYED, [], **CONTINUE, rejected_records_file=path)
    assert "rejected_records_file" in result.config_error
    assert convex.tables() == []


def test_a_stream_that_the_schema_refuses_whole_is_found_out_cheaply(convex):
    convex.declare("t", n="number", other="string")
    result = convex.write([stream("t")], records("t", [{"n": 1}] * 3000), **CONTINUE)
    assert "Every record" in result.config_error
    assert len(kept(convex)) == 3000
    assert len(convex.server.received(convex.write_route)) < 15
    assert result.warnings.count("EVERY RECORD IS BEING REFUSED") == 1
    assert len(result.warnings.splitlines()) < 30


def test_refusals_that_cost_a_request_each_come_with_a_loud_warning(tmp_path):
    with Convex(tmp_path, "ingress") as convex:
        convex.declare("t", other="string")
        result = convex.write([stream("t")], records("t", [{"n": 1}] * 30), **CONTINUE)
    assert "EVERY RECORD IS BEING REFUSED" in result.warnings


def test_validation_sets_aside_what_breaks_the_schema_but_never_a_delete(convex):
    fields = {"id": {"type": "integer"}, "age": {"type": "integer"}}
    feed = records("t", [{"id": 1, "age": 30}, {"id": 2, "age": "hunter2"}, {"id": 3, "age": 4}])
    feed.append(deletion("t", id=3, age=None))
    streams = [stream("t", "append_dedup", "id", fields=fields)]
    result = convex.write(streams, feed, **CONTINUE, validate_records=True).ok()
    assert convex.rows("t") == [{"id": 1, "age": 30}]
    assert [row["reason"] for row in kept(convex)] == ["json_schema"]
    assert 'field "age" breaks the rule `type: integer`' in result.warnings
    assert b"hunter2" not in result.stdout


def test_validation_never_fetches_a_schema(convex):
    streams = [stream("t", fields={"a": {"$ref": f"{convex.server.url}/schema.json"}})]
    result = convex.write(streams, [record("t", {"a": 1})], validate_records=True)
    assert "$ref" in result.config_error
    assert convex.server.received("schema.json") == []


def test_validation_does_its_arithmetic_in_decimal(convex):
    feed = records("t", [b'{"usd":%b}' % usd for usd in (b"19.99", b"19.995", b"NaN", b"1e999")])
    streams = [stream("t", fields={"usd": {"multipleOf": 0.01}})]
    convex.write(streams, feed, **CONTINUE, validate_records=True).ok()
    assert convex.rows("t") == [{"usd": 19.99}, {"usd": None}, {"usd": None}]

"""Rejected records that release 0.1.0 kept. It wrote the files in released/, from input.jsonl."""

import json
import shutil
from pathlib import Path

from integration_tests.harness.messages import stream

RELEASED = Path(__file__).with_name("released")
FIELDS = {"age": {"type": "integer"}}
STREAMS = [stream("t", "append_dedup", "id", namespace="shop", fields=FIELDS)]
TABLE = "airbyte_rejected_records"


def parsed(lines):
    return [json.loads(line) for line in lines.splitlines()]


def comparable(entries):
    """Times and ids differ from run to run, and wording is no part of the format."""
    varying = {"rejected_at", "rejection_id", "message"}
    return [
        {name: type(value) if name in varying else value for name, value in entry.items()}
        for entry in sorted(entries, key=lambda entry: entry["position"])
    ]


def as_of_today(entries):
    """Text for a declared number is now refused by the conversion, before Convex sees it."""
    today = {"reason": "not_a_number"}
    return [entry | today if entry["reason"] == "schema_mismatch" else entry for entry in entries]


def test_the_old_entries_stay_and_new_ones_have_their_format(convex, tmp_path):
    path = Path(shutil.copy(RELEASED / "rejected-v1.jsonl", tmp_path))
    old_lines = path.read_bytes()
    old_rows = parsed((RELEASED / "rejected-rows-v1.jsonl").read_bytes())
    for row in old_rows:
        convex.deployment.insert(TABLE, row)
    convex.declare("shop_t", id="number", age="any?")

    options = {"on_invalid_record": "continue", "rejected_records_file": str(path)}
    messages = (RELEASED / "input.jsonl").read_bytes()
    convex.write(STREAMS, messages, validate_records=True, **options).ok()

    lines, rows = path.read_bytes(), convex.rows(TABLE)
    assert lines.startswith(old_lines)
    assert comparable(parsed(lines.removeprefix(old_lines))) == comparable(
        as_of_today(parsed(old_lines))
    )
    assert rows[: len(old_rows)] == old_rows
    new_rows = [{name: row[name] for name in old_rows[0]} for row in rows[len(old_rows) :]]
    assert comparable(new_rows) == comparable(
        [{**row, "version": 2} for row in as_of_today(old_rows)]
    )

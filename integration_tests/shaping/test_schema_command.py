import json

import pytest

from integration_tests.harness.messages import record, stream
from integration_tests.shaping.syncs import (
    INTEGER,
    NUMBER,
    TEXT,
    TIMESTAMP,
    declare_printed_schema,
    mapping,
    of,
    rule,
    schema,
    shape,
    sync,
)

FIELDS = {"id": INTEGER, "price": NUMBER, "at": TIMESTAMP, "Customer Name": TEXT, "pin": INTEGER}
STREAMS = [stream("t", "append_dedup", "id", fields=FIELDS)]
TYPED = mapping(
    *(rule("id", "string"), rule("price", "number"), rule("pin", "omit")),
    field_names="identifiers",
    unlisted_fields="drop",
    nulls="drop",
    timestamps="epoch_ms",
)
TABLE = """\
  t: defineTable({
    id: v.string(),
    price: v.optional(v.number()),
    at: v.optional(v.number()),
    customer_name: v.optional(v.string()),
  }).index("by_primary_key", ["id"]),
"""


def test_it_follows_the_mapping(tmp_path):
    printed = schema(tmp_path, STREAMS, TYPED).ok().stdout.decode()
    assert printed.endswith(f"export default defineSchema({{\n{TABLE}}});\n")


def test_tables_only_is_a_module_to_spread(tmp_path):
    printed = schema(tmp_path, STREAMS, TYPED, "--tables-only").ok().stdout.decode()
    assert printed.endswith(f"export const tables = {{\n{TABLE}}};\n")


@pytest.mark.parametrize("unlisted", ["keep", "drop"])
def test_a_field_that_the_catalog_lacks_is_dropped_or_warned_of(convex, unlisted):
    streams = [stream("t", fields={"lines": of("array", items=shape(n=INTEGER))})]
    target = {"unlisted_fields": unlisted}
    printed = schema(convex.folder, streams, target)
    for text in (printed.stdout, printed.stderr):
        assert (b"Set unlisted_fields to" in text.replace(b"\n//", b"")) is (unlisted == "keep")
    declare_printed_schema(convex, streams, target)
    feed = [record("t", {"new": 1}), record("t", {"lines": [{"n": 1, "new": 1}]}), record("t", {})]
    sync(convex, streams, feed, target, on_invalid_record="continue").ok()
    assert len(convex.rows("t")) == (3 if unlisted == "drop" else 1)


def test_a_union_with_an_object_of_any_fields_takes_them(convex):
    streams = [stream("t", fields={"o": {"oneOf": [of("object"), shape(a=TEXT)]}})]
    declare_printed_schema(convex, streams, {})
    sync(convex, streams, [record("t", {"o": {"b": 1}})]).ok()
    assert convex.rows("t") == [{"o": {"b": 1}}]


def test_a_slip_in_the_mapping_goes_to_stderr_and_not_into_the_file(tmp_path):
    warned = schema(tmp_path, STREAMS, mapping(rule("prise", "number")), "--json")
    assert b'The nearest is "price"' in warned.stderr
    assert json.loads(warned.stdout)["tables"][0]["tableName"] == "t"
    refused = schema(tmp_path, STREAMS, mapping(rule("pinn", "omit")))
    assert (refused.code, refused.stdout) == (1, b"")


@pytest.mark.parametrize("strategy", [None, "clear", "merge"])
def test_a_key_is_printed_under_the_name_that_the_strategy_gives_it(tmp_path, strategy):
    streams = [stream("t", "overwrite", "Customer Name", fields=FIELDS)]
    printed = schema(tmp_path, streams, TYPED | {"overwrite_strategy": strategy})
    assert (b"source_customer_name" in printed.stdout) is (strategy != "clear")

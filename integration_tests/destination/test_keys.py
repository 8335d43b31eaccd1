"""Keys that Convex would take for one another, and one key in several spellings."""

import math

import pytest

from integration_tests.harness.messages import deletion, record, records, stream
from integration_tests.shaping.syncs import mapping, rule, sync

KEYED = [stream("t", "append_dedup", "id", fields=["id", "n"])]


@pytest.mark.parametrize("keys", [["a\0b", "a"], ["a\0\0", "a\0"], [{"": 1}, {}]])
def test_a_key_that_could_find_another_row_is_refused_and_the_way_out_works(convex, keys):
    feed = records("t", [{"id": key} for key in keys])
    result = sync(convex, KEYED, feed)
    assert result.code != 0
    assert '"as": "json"' in result.error["message"]
    sync(convex, KEYED, feed, mapping(rule("id", "json"))).ok()
    assert len(convex.rows("t")) == 2


def test_such_a_key_replaces_and_deletes_no_row(convex):
    keys = ["a", "a\0b", "a\0", {"x": 1}, {}, {"": 1}]
    feed = [*records("t", [{"id": key} for key in keys]), deletion("t", id="a\0b")]
    sync(convex, KEYED, feed, on_invalid_record="continue").ok()
    assert sorted(convex.rows("t"), key=str) == [{"id": "a"}, {"id": {"x": 1}}]
    assert [row["reason"] for row in convex.rows("airbyte_rejected_records")] == ["inexact_key"] * 5


def test_a_nul_before_the_last_part_of_a_key_does_no_harm(convex):
    rows = [{"a": "a\0b", "b": 1}, {"a": "a", "b": 1}]
    sync(convex, [stream("t", "append_dedup", [["a"], ["b"]])], records("t", rows)).ok()
    assert convex.rows("t", by="a") == rows[::-1]


def test_minus_zero_is_one_key_on_every_path(convex):
    spellings = [b'"id":-0', b'"id":-0.0', b'"id":-0,"n":NaN', b'"id":-0 ,"n":"\\ud83d"']
    feed = [record("t", b"{%b}" % spelling) for spelling in spellings]
    sync(convex, KEYED, feed).ok()
    sync(convex, KEYED, feed, mapping(rule("n", target="m"))).ok()
    assert [math.copysign(1, row["id"]) for row in convex.rows("t")] == [-1]

import random

import pytest

from destination_ingress.targets.convex.encode import large_map
from integration_tests.harness.messages import deletion, record, records, state, stream
from integration_tests.shaping.syncs import mapping, rule, sync

STREAMS = [stream("t", "append_dedup", "id", cursor_field=["at"])]
# Two cursors in the order that they come, and which of them wins.
PAIRS = [
    ("2026-02-01", "2026-01-01", 0),
    ("2026-01-01", "2026-02-01", 1),
    ("2026-01-01T09:00:00Z", "2026-01-01T10:00:00+02:00", 0),
    ("2026-01-01T10:00:00+02:00", "2026-01-01T08:00:00Z", 1),
    ("2026-01-01T00:00:00.5Z", "2026-01-01T00:00:00Z", 0),
    ("2026-01-01T00:00:00.000000002Z", "2026-01-01T00:00:00.000000001Z", 0),
    ("2026-01-01T10:00:00+01:00[Europe/Paris]", "2026-01-01T09:30:00Z[UTC]", 1),
    (10, 9.5, 0),
    ("10", "9", 0),
    (2**63 + 1, 2**63, 0),
    ("b", "a", 0),
    ("31/01/2026", "01/02/2026", 1),
    ("Sat, 31 Jan 2026", "Mon, 02 Feb 2026", 1),
    ("v9", "v10", 1),
    (5, 5, 1),
    (5, None, 0),
    (None, 5, 1),
    (None, None, 1),
]


def test_a_lower_cursor_never_replaces_a_higher_one(convex):
    data = [{"id": n, "at": pair[v], "v": v} for v in (0, 1) for n, pair in enumerate(PAIRS)]
    result = sync(convex, STREAMS, [*records("t", data), state("t", 1)]).ok()
    assert [row["v"] for row in convex.rows("t", by="id")] == [pair[2] for pair in PAIRS]
    assert result.states[0]["destinationStats"]["recordCount"] == len(data)


def test_with_last_and_across_syncs_the_last_record_wins(convex):
    data = [{"id": 1, "at": 3}, {"id": 1, "at": 2}]
    sync(convex, STREAMS, records("t", data), {"dedup_winner": "last"}).ok()
    assert convex.rows("t") == data[1:]
    sync(convex, STREAMS, [record("t", {"id": 1, "at": 1})]).ok()
    assert convex.rows("t") == [{"id": 1, "at": 1}]


@pytest.mark.parametrize(
    ("feed", "rows"),
    [
        ([record("t", {"id": 1, "at": 2}), deletion("t", id=1, at=1)], [{"id": 1, "at": 2}]),
        ([deletion("t", id=1, at=2), record("t", {"id": 1, "at": 1})], []),
        ([record("t", {"id": 1, "at": 2}), deletion("t", id=1)], []),
        ([deletion("t", id=1), record("t", {"id": 1, "at": 1})], [{"id": 1, "at": 1}]),
        ([record("t", {"id": 1, "at": 2}), deletion("t", id=1, at=0)], []),
        ([record("t", {"id": 1, "at": "2026-01-01"}), deletion("t", id=1, at="1970-01-01")], []),
    ],
    ids=["old delete", "old row", "delete with no cursor", "new life", "filler", "filler date"],
)
def test_a_delete_takes_part_by_its_cursor(convex, feed, rows):
    sync(convex, STREAMS, feed).ok()
    assert convex.rows("t") == rows


@pytest.mark.parametrize(
    ("feed", "words"),
    [
        ([record("t", {"id": 1, "at": 2}), deletion("t", id=1, at=1)], "so the row stays."),
        ([deletion("t", id=1, at=2), record("t", {"id": 1, "at": 1})], "stays deleted"),
        (records("t", [{"id": 1, "at": "b"}, {"id": 1, "at": "a"}]), "as text"),
        (records("t", [{"id": 1, "AT": 2}, {"id": 1, "AT": 1}]), ""),
        (records("t", [{"id": 1, "at": 2}, {"id": 1, "at": 1}, {"id": 2}]), ""),
    ],
)
def test_an_outcome_that_may_be_wrong_gets_a_warning(convex, feed, words):
    warnings = sync(convex, STREAMS, feed).ok().warnings
    assert words in warnings if words else not warnings


def test_keys_are_compared_as_stored_and_the_cursor_may_be_omitted(convex):
    data = [{"id": 1, "at": 2, "v": "new"}, {"id": "1", "at": 1, "v": "old"}]
    target = mapping(rule("id", "string"), rule("at", "omit"))
    sync(convex, STREAMS, records("t", data), target).ok()
    assert convex.rows("t") == [{"id": "1", "v": "new"}]


def test_it_says_when_it_cannot_compare(convex):
    streams = [*STREAMS, stream("u", "append_dedup", "id")]
    feed = records("t", [{"id": 1, "at": "2026-01-01"}, {"id": 1, "at": 5}])
    warnings = sync(convex, streams, feed).ok().warnings
    assert 'Stream "u"' not in warnings
    assert "cannot be compared" in warnings


def test_changes_from_a_log_are_applied_in_its_order_whatever_a_column_says(convex):
    def change(key, at):
        return record("t", {"id": key, "at": at, "_ab_cdc_lsn": 5, "_ab_cdc_deleted_at": None})

    feed = [change(1, 9), change(1, 2), change(2, 9), deletion("t", id=2, at=1)]
    feed += [change(3, 9), deletion("t", id=3, at=9), change(3, 1)]
    assert not sync(convex, STREAMS, feed).ok().warnings
    assert convex.rows("t", by="id") == [{"id": 1, "at": 2}, {"id": 3, "at": 1}]


def test_the_position_in_the_log_is_compared_where_it_is_the_cursor(convex):
    streams = [stream("t", "append_dedup", "id", cursor_field=["_ab_cdc_cursor"])]
    data = [{"id": 1, "v": n, "_ab_cdc_cursor": 2**60 + n} for n in (1, 0)]
    sync(convex, streams, records("t", data)).ok()
    assert convex.rows("t") == [{"id": 1, "v": 1}]


def test_cursors_that_outgrow_memory_are_found_again(monkeypatch):
    monkeypatch.setattr(large_map, "_MEMORY_BYTES", 30_000)
    monkeypatch.setattr(large_map, "_BUCKETS", 4)
    rng, cursors, expected = random.Random(1), large_map.LargeMap("cursors"), {}
    for _ in range(40):
        # A value, and a longer key, often holds the bytes of another key.
        entries = {b"%d" % rng.randrange(3000): b"%d" % rng.randrange(3000) for _ in range(100)}
        assert cursors.find(list(entries)) == {k: expected[k] for k in entries if k in expected}
        cursors.update(entries)
        expected |= entries


def test_a_delete_with_no_cursor_is_flagged_all_the_same(convex):
    feed = [record("t", {"id": 1, "at": 2}), deletion("t", id=1)]
    sync(convex, STREAMS, feed, {"cdc_deletes": "flag"}).ok()
    assert "ab_cdc_deleted_at" in convex.rows("t")[0]

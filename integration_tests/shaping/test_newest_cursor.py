import pytest

from integration_tests.harness.messages import deletion, record, records, state, stream
from integration_tests.shaping.syncs import mapping, rule, sync

NEWEST = {"dedup_winner": "newest_cursor"}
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
    (5, 5, 1),
    (5, None, 0),
    (None, 5, 1),
    (None, None, 1),
]


def test_a_lower_cursor_never_replaces_a_higher_one(convex):
    data = [{"id": n, "at": pair[v], "v": v} for v in (0, 1) for n, pair in enumerate(PAIRS)]
    result = sync(convex, STREAMS, [*records("t", data), state("t", 1)], NEWEST).ok()
    assert [row["v"] for row in convex.rows("t", by="id")] == [pair[2] for pair in PAIRS]
    assert result.states[0]["destinationStats"]["recordCount"] == len(data)


def test_by_default_and_across_syncs_the_last_record_wins(convex):
    data = [{"id": 1, "at": 3}, {"id": 1, "at": 2}]
    sync(convex, STREAMS, records("t", data)).ok()
    assert convex.rows("t") == data[1:]
    sync(convex, STREAMS, [record("t", {"id": 1, "at": 1})], NEWEST).ok()
    assert convex.rows("t") == [{"id": 1, "at": 1}]


@pytest.mark.parametrize(
    ("feed", "rows"),
    [
        ([record("t", {"id": 1, "at": 2}), deletion("t", id=1, at=1)], [{"id": 1, "at": 2}]),
        ([deletion("t", id=1, at=2), record("t", {"id": 1, "at": 1})], []),
        ([record("t", {"id": 1, "at": 2}), deletion("t", id=1)], []),
        ([deletion("t", id=1), record("t", {"id": 1, "at": 1})], [{"id": 1, "at": 1}]),
    ],
    ids=["old delete", "old row", "delete with no cursor", "new life"],
)
def test_a_delete_takes_part_by_its_cursor(convex, feed, rows):
    sync(convex, STREAMS, feed, NEWEST).ok()
    assert convex.rows("t") == rows


@pytest.mark.parametrize(
    ("feed", "words"),
    [
        ([record("t", {"id": 1, "at": 2}), deletion("t", id=1, at=0)], "so the row stays."),
        ([deletion("t", id=1, at=2), record("t", {"id": 1, "at": 1})], "stays deleted"),
        (records("t", [{"id": 1, "at": "31/01/2026"}, {"id": 1, "at": "01/02/2026"}]), "as text"),
        (records("t", [{"id": 1, "AT": 2}, {"id": 1, "AT": 1}]), "no value for its cursor"),
        (records("t", [{"id": 1, "at": 2}, {"id": 1, "at": 1}, {"id": 2}]), ""),
    ],
)
def test_an_outcome_that_may_be_wrong_gets_a_warning(convex, feed, words):
    warnings = sync(convex, STREAMS, feed, NEWEST).ok().warnings
    assert words in warnings if words else not warnings


def test_keys_are_compared_as_stored_and_the_cursor_may_be_omitted(convex):
    data = [{"id": 1, "at": 2, "v": "new"}, {"id": "1", "at": 1, "v": "old"}]
    target = mapping(rule("id", "string"), rule("at", "omit"), **NEWEST)
    sync(convex, STREAMS, records("t", data), target).ok()
    assert convex.rows("t") == [{"id": "1", "v": "new"}]


def test_it_says_when_it_cannot_compare(convex):
    streams = [*STREAMS, stream("u", "append_dedup", "id")]
    feed = records("t", [{"id": 1, "at": "2026-01-01"}, {"id": 1, "at": 5}])
    warnings = sync(convex, streams, feed, NEWEST).ok().warnings
    assert 'Stream "u": it has no cursor field' in warnings
    assert "cannot be compared" in warnings

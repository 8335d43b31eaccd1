import json
from dataclasses import replace
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.reading.progress import Listing, Position, Witness
from source_egress.state import dump, starting_positions

T = 1_798_166_012_345_678_901
INCREMENTAL = Stream(name="items", sync_mode="incremental")
FULL_REFRESH = Stream(name="items")


def snapshot(timestamp, cursor):
    """As taken over from a state that has no witness."""
    return replace(
        changes(timestamp), in_snapshot=True, listing=cursor and Listing(timestamp, cursor)
    )


def changes(timestamp):
    return Position(timestamp=timestamp, witness=Witness(None, timestamp))


VERSION_2 = [
    (Position(timestamp=T), '{"version":2,"phase":"changes","timestamp":"1798166012345678901"}'),
    (
        Position(
            timestamp=7, sync_cursor="abc", witness=Witness("j5", 6), needs_refresh="replaced"
        ),
        '{"version":2,"phase":"changes","timestamp":"7","sync_cursor":"abc",'
        '"witness":{"timestamp":"6","id":"j5"},"needs_refresh":"replaced"}',
    ),
    (
        snapshot(7, "abc"),
        '{"version":2,"phase":"snapshot","timestamp":"7","listing":{"snapshot":"7","cursor":"abc"},'
        '"witness":{"timestamp":"7"}}',
    ),
]
VERSION_1 = [
    (
        snapshot(T, None),
        '{"version":1,"phase":"snapshot","timestamp":"1798166012345678901","cursor":null}',
    ),
    (
        snapshot(T, "abc"),
        '{"version":1,"phase":"snapshot","timestamp":"1798166012345678901","cursor":"abc"}',
    ),
    (changes(T), '{"version":1,"phase":"changes","timestamp":"1798166012345678901"}'),
]


def entry(saved, **descriptor):
    body = {"stream_descriptor": {"name": "items", **descriptor}, "stream_state": saved}
    return {"type": "STREAM", "stream": body}


def from_file(state, sync_mode="incremental"):
    stream = Stream(name="items", sync_mode=sync_mode)
    return starting_positions(state, [stream]).get(stream.id)


def position(saved, sync_mode="incremental"):
    return from_file([entry(saved)], sync_mode)


def published(has_more, cursor, timestamp):
    return {"snapshot_has_more": has_more, "snapshot_cursor": cursor, "delta_cursor": timestamp}


@pytest.mark.parametrize(("expected", "text"), VERSION_2)
def test_version_2_is_written_and_read_as_pinned(expected, text):
    assert dump(expected, INCREMENTAL) == json.loads(text)
    assert position(json.loads(text)) == expected


@pytest.mark.parametrize(("expected", "text"), VERSION_1)
def test_version_1_is_read_as_pinned(expected, text):
    saved = json.loads(text)
    assert position(saved) == expected
    assert position({key: value for key, value in saved.items() if value}) == expected


@pytest.mark.parametrize(
    ("saved", "expected"),
    [
        (published(True, None, None), None),
        (published(True, "abc", T), snapshot(T, "abc")),
        (published(False, None, T), changes(T)),
        ({"snapshot_has_more": False, "delta_cursor": str(T)}, changes(T)),
    ],
)
def test_each_phase_of_the_published_state_is_taken_over_exactly(saved, expected):
    assert position(saved) == expected


@given(st.integers(10**18, 9 * 10**18))
def test_a_rounded_published_cursor_steps_back_a_little_and_never_ahead(true):
    rounded = float(true)
    for saved in (rounded, int(rounded), int(Decimal(repr(rounded))), Decimal(f"{rounded:.17g}")):
        saved = saved if isinstance(saved, float) else int(saved)
        for state in (published(False, None, saved), published(True, "abc", saved)):
            assert true - 2048 <= position(state).timestamp <= true


def test_a_full_refresh_resumes_only_an_unfinished_snapshot_of_ours():
    unfinished = snapshot(T, "abc")
    assert position(dump(unfinished, FULL_REFRESH), "full_refresh") == unfinished
    assert position(json.loads(VERSION_1[1][1]), "full_refresh") == unfinished
    assert position(dump(unfinished, INCREMENTAL), "full_refresh") is None
    assert position(dump(changes(T), FULL_REFRESH), "full_refresh") is None
    assert position(published(True, "abc", T), "full_refresh") is None


@pytest.mark.parametrize("saved", [None, {}, {"__ab_full_refresh_state_message": True}])
def test_a_cleared_state_starts_afresh(saved):
    assert position(saved) is None


@pytest.mark.parametrize("state", [None, [], {}])
def test_a_file_with_no_state_starts_afresh(state):
    assert from_file(state) is None


def test_the_last_state_of_a_stream_counts_and_other_streams_are_not_looked_at():
    mine = [
        entry(dump(changes(1), INCREMENTAL)),
        entry(dump(changes(2), INCREMENTAL), namespace=""),
    ]
    assert from_file([*mine, entry("nonsense", namespace="shop")]) == changes(2)


def test_states_from_before_per_stream_state_are_taken_over():
    legacy = {"items": published(False, None, T)}
    assert from_file(legacy) == from_file([{"type": "LEGACY", "data": legacy}]) == changes(T)


def test_a_state_of_a_newer_version_asks_for_an_upgrade():
    with pytest.raises(ConfigError, match=r'"items" was saved by a newer version.*Upgrade'):
        position({"version": 3, "phase": "changes", "timestamp": "1"})


@pytest.mark.parametrize(
    "saved",
    [
        "text",
        [],
        {"cursor": 7},
        {"version": "1"},
        {"version": 2},
        {"version": 2, "phase": "changes", "timestamp": "1", "witness": {"timestamp": "soon"}},
        {"version": 2, "phase": "changes", "timestamp": "1", "needs_refresh": True},
        {"version": 1, "phase": "other", "timestamp": "1"},
        {"version": 1, "phase": "changes"},
        {"version": 1, "phase": "changes", "timestamp": 1.8e18},
        {"version": 1, "phase": "changes", "timestamp": "-1"},
        {"version": 1, "phase": "changes", "timestamp": "9" * 5000},
        {"version": 1, "phase": "snapshot", "timestamp": "1", "cursor": 7},
        published(False, None, None),
        published(False, None, True),
        published(False, None, float("nan")),
        published(False, None, 2**63),
        published(True, "abc", None),
    ],
)
def test_a_damaged_state_names_its_stream(saved):
    with pytest.raises(ConfigError, match='"items" is damaged'):
        position(saved)


@pytest.mark.parametrize(
    "state",
    [
        7,
        [None],
        [{"type": "GLOBAL", "global": {}}],
        [entry({}, namespace=["shop"])],
        [{"type": "STATE", "state": entry({})}],
        {"stream": entry({})["stream"] | {"stream_descriptor": {}}, "type": "STREAM"},
        dump(changes(T), INCREMENTAL),
    ],
)
def test_a_file_of_another_shape_is_refused_and_not_taken_for_no_state(state):
    with pytest.raises(ConfigError, match="not a list of per-stream states"):
        from_file(state)

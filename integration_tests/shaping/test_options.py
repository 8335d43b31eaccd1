"""The options that hold for every stream."""

import random

import pytest

from destination_ingress.records.timestamps import microseconds
from integration_tests.harness.messages import deletion, record, records, stream
from integration_tests.shaping.syncs import (
    INTEGER,
    TEXT,
    TIMESTAMP,
    mapping,
    of,
    rule,
    shape,
    stored,
    sync,
)

IDENTIFIERS = {"field_names": "identifiers"}
DROP_UNLISTED = {"unlisted_fields": "drop"}
DROP_NULLS = {"nulls": "drop"}
EPOCH = {"timestamps": "epoch_ms"}
NEW_YEAR = 1_767_225_600_000


def test_identifiers_renames_only_what_schema_ts_cannot_declare(convex):
    row = {"Unit Price": 1, "unitCost": 2, "_id": 3, "größe": 4, "1st": 5, "o": [{"a-b": 6}]}
    assert stored(convex, [row], IDENTIFIERS) == [
        {
            "unit_price": 1,
            "unitCost": 2,
            "source_id": 3,
            "source_grosse": 4,
            "source_1st": 5,
            "o": [{"a_b": 6}],
        }
    ]


def test_identifiers_keeps_the_name_that_a_key_has_without_it(convex):
    rows = stored(convex, [{"Order ID": 1}], IDENTIFIERS, key="Order ID")
    assert rows == [{"source_order_id": 1}]


def test_slugs_that_collide_keep_their_values_and_the_same_names_in_every_record(convex):
    fields = ["a b", "A-B", "a_b"]
    data = [{"a b": 1, "A-B": 2, "a_b": 3}, {"a b": 1}, {"A-B": 2}]
    result = sync(convex, [stream("t", fields=fields)], records("t", data), IDENTIFIERS).ok()
    assert convex.rows("t") == [
        {"a_b_c8687a08": 1, "a_b_77101aaa": 2, "a_b": 3},
        {"a_b_c8687a08": 1},
        {"a_b_77101aaa": 2},
    ]
    assert 'field "a b" is stored as "a_b_c8687a08"' in result.logs


def test_unlisted_fields_are_dropped_and_cdc_deletes_still_delete(convex):
    entry = stream("t", "append_dedup", "id", fields=["id"])
    feed = [*records("t", [{"id": 1, "phone": "000"}, {"id": 2}]), deletion("t", id=2)]
    result = sync(convex, [entry], feed, DROP_UNLISTED).ok()
    assert convex.rows("t") == [{"id": 1}]
    assert 'field "phone" is not stored' in result.logs


def test_unlisted_fields_are_dropped_at_each_depth_where_the_schema_lists_any(convex):
    either = {"anyOf": [shape(a=TEXT), shape(b=TEXT)]}
    fields = {"o": either, "lines": of("array", items=shape(n=INTEGER)), "free": of("object")}
    row = {"id": 1, "o": {"a": "", "b": "", "c": ""}, "lines": [{"n": 1, "x": 2}], "free": {"x": 1}}
    assert stored(convex, [row], DROP_UNLISTED, fields, key="id") == [
        {"id": 1, "o": {"a": "", "b": ""}, "lines": [{"n": 1}], "free": {"x": 1}}
    ]


def test_a_stream_that_lists_no_field_keeps_them_all(convex):
    assert stored(convex, [{"a": 1}], DROP_UNLISTED) == [{"a": 1}]


def test_a_dropped_null_fits_an_optional_field(convex):
    convex.declare("t", id="number", note="string?")
    data = [{"id": 1, "note": None}, {"id": 2, **dict.fromkeys(map("f{}".format, range(1600)))}]
    assert stored(convex, data, DROP_NULLS) == [{"id": 1}, {"id": 2}]


def test_nulls_stay_in_arrays_and_in_the_key(convex):
    row = {"a": 1, "b": None, "c": None, "list": [None, {"x": None, "y": {"z": None}}]}
    assert stored(convex, [row], DROP_NULLS, key=[["a"], ["b"]]) == [
        {"a": 1, "b": None, "list": [None, {"y": {}}]}
    ]


def test_a_nan_is_dropped_like_the_null_it_would_become_with_a_warning(convex):
    feed = [record("t", b'{"a":NaN,"b":1e999,"c":0.5}')]
    result = sync(convex, [stream("t")], feed, DROP_NULLS).ok()
    assert convex.rows("t") == [{"c": 0.5}]
    assert result.warnings.count("is left out like null") == 2


def test_timestamps_become_milliseconds(convex):
    forms = {
        "2026-01-01": NEW_YEAR,
        "2026-01-01T00:00:00": NEW_YEAR,
        "2026-01-01T00:00:00Z": NEW_YEAR,
        "2026-01-01t00:00:00z": NEW_YEAR,
        "2026-01-01 00:00:00 UTC": NEW_YEAR,
        "2026-01-01T05:30:00+05:30": NEW_YEAR,
        "2025-12-31T16:00:00-0800": NEW_YEAR,
        "2026-01-01 02:00:00.001 +0200": NEW_YEAR + 1,
        "2026-01-01 02:00:00+02": NEW_YEAR,
        " 20260101T0000Z ": NEW_YEAR,
        "2026-01-01T00:00:00.001500Z": NEW_YEAR + 1.5,
        "1969-12-31T23:59:59.999Z": -1,
        "0001-01-01T00:00:00+01:00": -62_135_600_400_000,
        None: None,
    }
    rows = stored(convex, [{"at": text} for text in forms], EPOCH, {"at": TIMESTAMP})
    assert [row["at"] for row in rows] == list(forms.values())


def test_only_what_the_schema_calls_a_date_is_converted_at_any_depth(convex):
    day = "2026-01-01"
    fields = {
        "o": shape(days=of("array", items=of("string", format="date"))),
        "time": of("string", format="time"),
        "either": {"anyOf": [TIMESTAMP, TEXT]},
        "kept": TIMESTAMP,
    }
    row = {"o": {"days": [day]}, "time": "10:00:00", "either": day, "kept": day, "other": day}
    assert stored(convex, [row], mapping(rule("kept", "string"), **EPOCH), fields) == [
        row | {"o": {"days": [NEW_YEAR]}}
    ]


def test_a_date_stays_text_where_a_union_also_takes_any_contents(convex):
    dated, days = shape(at=TIMESTAMP), of("array", items=TIMESTAMP)
    fields = {
        "any": {"anyOf": [dated, {}]},
        "list": {"oneOf": [days, of("array")]},
        "nullable": {"anyOf": [dated, {"type": "null"}, of("array")]},
        "both": {"allOf": [of("object"), dated]},
        "wrapped": dated | {"anyOf": [{"required": ["at"]}]},
    }
    row = {key: {"at": "2026-01-01"} for key in fields} | {"any": {"at": "soon"}, "list": ["soon"]}
    assert stored(convex, [row], EPOCH, fields) == [
        row | {key: {"at": NEW_YEAR} for key in ["nullable", "both", "wrapped"]}
    ]


@pytest.mark.parametrize(
    "time",
    [
        *(" 10.30", "T10:30.5", " 10-12", "T10:00:00:123", "T10:00:001Z", "T10:00:00+02:99"),
        *("T10:00:00.000000 BC+01:00", "T10:00:00.0000000 PST Z", "+02:00", "T23:59:60Z"),
    ],
)
def test_an_odd_time_is_not_guessed_at(time):
    assert microseconds(f"2026-01-01{time}") is None


@pytest.mark.parametrize("value", ["", "soon", "0000-00-00", "01/02/2026", "1767225600", True])
def test_what_is_no_timestamp_makes_its_record_invalid(convex, value):
    entry = stream("t", fields={"at": TIMESTAMP})
    assert (
        'field "at" is not a'
        in sync(convex, [entry], [record("t", {"at": value})], EPOCH).config_error
    )


def test_a_timestamp_that_is_rounded_or_already_a_number_gets_a_warning(convex):
    data = [{"at": "2026-01-01T00:00:00.000000001Z"}, {"at": 1767225600}]
    result = sync(convex, [stream("t", fields={"at": TIMESTAMP})], records("t", data), EPOCH).ok()
    assert convex.rows("t") == [{"at": NEW_YEAR}, {"at": 1767225600}]
    assert "is rounded" in result.warnings
    assert "milliseconds and not seconds" in result.warnings


@pytest.mark.parametrize("more", [{}, DROP_UNLISTED | DROP_NULLS])
def test_a_flagged_delete_leaves_one_marked_row(convex, more):
    entry = stream("t", "append_dedup", "id", fields=["id", "_ab_cdc_lsn"])
    feed = [record("t", {"id": 1, "_ab_cdc_lsn": 6}), deletion("t", id=1)]
    sync(convex, [entry], feed, {"cdc_deletes": "flag", **more}).ok()
    assert convex.rows("t") == [
        {"id": 1, "ab_cdc_lsn": 7, "ab_cdc_deleted_at": "2026-01-01T00:00:00Z"}
    ]


def test_a_delete_with_a_field_that_cannot_be_converted_still_deletes(convex):
    entry = stream("t", "append_dedup", "id", fields={"id": INTEGER, "at": TIMESTAMP})
    sync(convex, [entry], [record("t", {"id": 1}), deletion("t", id=1, at="")], EPOCH).ok()
    assert convex.rows("t") == []


@pytest.mark.parametrize("listed", [[], ["a_b"], ["a b", "x"]])
def test_a_field_has_one_name_of_its_own_in_every_record(convex, listed):
    names = ["a b", "A-B", "a_b", "x", "y", "_id", "Source ID", "source_id"]
    rng = random.Random(15)
    data = [{name: name for name in rng.sample(names, rng.randint(1, 4))} for _ in range(150)]
    rows = stored(convex, data, mapping(rule("x", target="y"), **IDENTIFIERS), listed)
    pairs = {pair for row in rows for pair in row.items()}
    assert len(pairs) == len(dict(pairs)) == len(names)
    assert [sorted(row.values()) for row in rows] == list(map(sorted, data))

"""Names and values, as they are stored."""

import pytest

from integration_tests.harness.messages import deletion, record, records, stream
from integration_tests.harness.tricky_json import Raw, dump
from integration_tests.shaping.syncs import sync


def test_values_that_json_or_a_float_cannot_hold_are_changed_and_reported(convex):
    data = (
        b'{"nan":NaN,"inf":[-Infinity,1e999],"cut":"a\\ud83d","whole":"\\ud83d\\ude00",'
        b'"long":0.12345678901234567891,"tiny":1e-999,"huge":%b,"edge":9007199254740992}'
    ) % (b"9" * 5000)
    result = convex.write([stream("t")], [record("t", data)] * 2).ok()
    stored = {
        "nan": None,
        "inf": [None, None],
        "cut": "a\ufffd",
        "whole": "😀",
        "long": 0.12345678901234568,
        "tiny": 0,
        "huge": "9" * 5000,
        "edge": 2**53,
    }
    assert convex.rows("t") == [stored] * 2
    reported = [line.split('"')[3] for line in result.warnings.splitlines()]
    assert reported == ["nan", "inf[]", "cut", "long", "tiny", "huge"]
    assert "changed values 14" in result.logs


def test_a_collision_that_the_schema_lists_has_one_result_in_every_record(convex):
    streams = [stream("t", fields=["_id", "source_id"])]
    convex.write(
        streams, records("t", [{"_id": 1}, {"source_id": 2}, {"_id": 3, "source_id": 4}])
    ).ok()
    assert convex.rows("t") == [
        {"source_source_id": 1},
        {"source_id": 2},
        {"source_source_id": 3, "source_id": 4},
    ]


def test_fields_that_would_merge_are_both_kept_at_any_depth(convex):
    convex.write([stream("t")], [record("t", {"list": [{"é": 1, "è": 2}]})]).ok()
    ((inner,),) = convex.rows("t")[0].values()
    assert sorted(inner.values()) == [1, 2]
    assert all(name.startswith("source_e_") for name in inner)


def test_an_unlisted_field_cannot_take_the_keys_name(convex):
    rows = [{"_id": "a", "source_id": "same"}, {"_id": "b", "source_id": "same"}]
    convex.write([stream("t", "append_dedup", "_id")], records("t", rows)).ok()
    stored = convex.rows("t", by="source_id")
    assert [sorted(row.values()) for row in stored] == [["a", "same"], ["b", "same"]]


def test_an_overlong_stream_name_gets_a_table_of_its_own(convex):
    names = ["n" * 70 + "a", "n" * 70 + "b"]
    convex.write([stream(n) for n in names], [record(n, {"end": n[-1]}) for n in names]).ok()
    ends = [row["end"] for table in convex.tables() for row in convex.rows(table)]
    assert (len(convex.tables()), sorted(ends)) == (2, ["a", "b"])


def test_an_absent_part_of_a_key_is_null(convex):
    streams = [stream("t", "append_dedup", [["a"], ["b", "c"]])]
    rows = [{"a": 1, "n": 1}, {"a": 1, "b": {"c": None}, "n": 2}, {"b": {"c": 1}, "n": 3}]
    result = convex.write(streams, records("t", rows)).ok()
    assert convex.rows("t", by="n") == [rows[1], {"a": None, **rows[2]}]
    assert "absent part of the primary key" in result.warnings


def test_the_last_version_of_a_key_wins_however_the_key_is_spelled(convex):
    spellings = [b"%d", b"%d.0", b"%de0", b"%d.0000000000000000000000000"]
    feed = [
        record("t", b'{"id":%b,"version":%d}' % (spelling % number, version))
        for version, spelling in enumerate(spellings)
        for number in range(1, 2501)
    ]
    convex.write([stream("t", "append_dedup", "id")], feed).ok()
    assert [row["version"] for row in convex.rows("t")] == [3] * 2500
    assert convex.deployment.split_transactions == 0


def test_a_delete_stays_recognisable_in_an_appended_stream(either_convex):
    either_convex.write([stream("t")], [deletion("t", id=1)]).ok()
    assert either_convex.rows("t") == [
        {"id": 1, "ab_cdc_lsn": 7, "ab_cdc_deleted_at": "2026-01-01T00:00:00Z"}
    ]


def test_a_field_that_only_looks_like_a_delete_deletes_nothing(convex):
    row = {"id": 1, "source_ab_cdc_deleted_at": "mine"}
    convex.write([stream("t", "append_dedup", "id")], records("t", [row, row])).ok()
    assert convex.rows("t") == [{"id": 1, "ab_cdc_deleted_at": "mine"}]


@pytest.mark.parametrize("mib", [2, 9])
def test_a_delete_is_applied_even_if_its_old_row_is_too_large(convex, mib):
    feed = [record("t", {"id": 1}), deletion("t", id=1, old="x" * mib * 2**20)]
    convex.write([stream("t", "append_dedup", "id")], feed).ok()
    assert convex.rows("t") == []


@pytest.mark.parametrize("declared", [True, False])
def test_many_deletes_stay_inside_transactions_and_cost_few_requests(convex, declared):
    if declared:
        convex.declare("t", id="number", name="string")
    streams = [stream("t", "append_dedup", "id")]
    convex.write(streams, records("t", [{"id": n, "name": "x"} for n in range(6000)])).ok()
    convex.server.requests.clear()
    result = convex.write(streams, [deletion("t", id=n) for n in range(1, 6000)]).ok()
    assert convex.rows("t") == [{"id": 0, "name": "x"}]
    assert "deleted 5999" in result.logs
    assert convex.deployment.split_transactions == 0
    # The smallest window takes some 80 deletes in a request. Under the schema each is refused once,
    # and the schema is read again, since a bare delete is only safe while it holds.
    assert len(convex.server.requests) < 100 * (3 if declared else 1)


def test_a_declared_schema_lets_no_deleted_row_live(either_convex):
    either_convex.declare("t", id="number", name="string")
    rows = [{"id": n, "name": "x"} for n in range(3)]
    feed = [*records("t", rows), deletion("t", id=1), deletion("t", id=9), deletion("t", id=1)]
    feed += [deletion("t", id=2), record("t", {"id": 2, "name": "again"})]
    for _ in range(2):
        result = either_convex.write([stream("t", "append_dedup", "id")], feed).ok()
        assert either_convex.rows("t", by="id") == [rows[0], {"id": 2, "name": "again"}]
        assert "rejected 0" in result.logs


def test_records_full_of_numbers_stay_inside_one_transaction(convex):
    rows = [{"n": n, "bits": [0] * 8000} for n in range(250)]
    convex.write([stream("t")], records("t", rows)).ok()
    assert (len(convex.rows("t")), convex.deployment.split_transactions) == (250, 0)


def test_keys_that_would_merge_are_kept_exact_or_refused(convex):
    wide = [b"12345678901234567891.0", b"12345678901234567892.0"]
    lossy = [b'"a\\ud83d"', b"0.12345678901234567891", b"Infinity", b'{"in":1e999}']
    feed = records("t", [b'{"a":1,"b":%b}' % part for part in [*wide, *lossy, b"NaN"]])
    streams = [stream("t", "append_dedup", [["a"], ["b"]])]
    convex.write(streams, feed, on_invalid_record="continue").ok()
    assert {row["b"] for row in convex.rows("t")} == {*(w[:-2].decode() for w in wide), None}
    assert [row["reason"] for row in convex.rows("airbyte_rejected_records")] == ["inexact_key"] * 4


def test_unlisted_fields_that_never_meet_still_get_a_name_each(convex):
    convex.write([stream("t")], records("t", [{"👍": 3}, {"👎": 5}])).ok()
    first, second = convex.rows("t")
    assert first.keys() != second.keys()


def test_a_decimal_is_text_if_rounding_would_change_an_amount(convex):
    forms = {
        "12345678901234567.89": "12345678901234567.89",
        "-99999999999999.99": "-99999999999999.99",
        "12345678901234567891.00": "12345678901234567891",
        "0.33333333333333333333": 1 / 3,
        "1234567.8899999999": 1234567.89,
        "1234567890123.4561": 1234567890123.456,  # As C prints that float.
        "1.23456789012345678901e25": 1.23456789012345678901e25,
    }
    sync(convex, [stream("t")], [record("t", b'{"v":%b}' % text.encode()) for text in forms]).ok()
    assert [row["v"] for row in convex.rows("t")] == list(forms.values())


def test_only_a_real_time_deletes(convex):
    live = ["", False, 0, "\\N", "NULL", "false", "0", "0000-00-00 00:00:00", "0001-01-01", [], 1]
    times = [
        "2026-01-01T00:00:00.000000000Z",
        "2026-01-01 10:00:00+02",
        1767225600,
        "1767225600000",
    ]
    rows = [{"id": n, "_ab_cdc_deleted_at": mark} for n, mark in enumerate(live + times)]
    feed = records("t", [{"id": row["id"]} for row in rows] + rows)
    streams = [stream("t", "append_dedup", "id")]
    assert "is no time" in sync(convex, streams, feed).ok().warnings
    assert convex.rows("t", by="id") == [{"id": n} for n in range(len(live))]
    assert not sync(convex, streams, records("t", rows[: len(live) - 2])).ok().warnings


def test_a_flood_of_nested_names_hides_no_column(convex):
    rows = [{"by_id": {str(n): 2**60}} for n in range(1100)] + [{"amount": float("nan")}]
    result = convex.write([stream("t")], records("t", rows)).ok()
    assert 'field "amount": NaN' in result.warnings
    assert len(result.warnings.splitlines()) < 1010


def test_the_word_nan_stays_text_beside_a_real_one(convex):
    row = {"NaN": "NaN, -Infinity", "empty": Raw("[ ]"), "n": float("nan")}
    names = ["t", "NaN", "[ ]"]
    feed = [record(name, dump(row).encode()) for name in names[:2]]
    convex.write(list(map(stream, names)), feed).ok()
    stored = {"NaN": "NaN, -Infinity", "empty": [], "n": None}
    assert convex.rows("t") == convex.rows("NaN") == [stored]

"""Under each option, `write`, a dry run, a merge, `verify` and `schema` mean the same table."""

import pytest

from integration_tests.harness.messages import deletion, record, records, status, stream
from integration_tests.overwrite.sources import sent_documents
from integration_tests.shaping.syncs import (
    INTEGER,
    NUMBER,
    TEXT,
    TIMESTAMP,
    declare_printed_schema,
    hashed,
    mapping,
    rule,
    shape,
    sync,
    verified,
)

FIELDS = {
    "id": INTEGER,
    "Unit Price": NUMBER,
    "at": TIMESTAMP,
    "note": TEXT,
    "card": shape(number=TEXT),
    "_ab_cdc_lsn": NUMBER,
    "_ab_cdc_deleted_at": TEXT,
}
FIRST = {"id": 1, "Unit Price": 1.5, "at": "1970-01-03", "note": None, "card": {"number": "4"}}
FEED = [
    *records("t", [FIRST | {"at": "1970-01-02"}, FIRST, {"id": 2}, {"id": 3, "at": "1970-01-05"}]),
    record("t", {"id": 3, "at": "1970-01-04"}),
    deletion("t", id=2),
]
ONE = {"id": 1, "unit_price": 1.5, "at": "1970-01-03", "note": None, "card": {"number": "4"}}
THREE = {"id": 3, "at": "1970-01-05"}
ATOMIC = {"overwrite_strategy": "atomic"}
DAY = 86_400_000


def without(row, *names):
    return {name: value for name, value in row.items() if name not in names}


def rekeyed(name, convert):
    return [without(row, "id") | {name: convert(row["id"])} for row in (ONE, THREE)]


# Each option, and the table that it gives. All have `field_names`, so that the schema is typed.
CASES = {
    "field_names": ({}, [ONE, THREE]),
    "unlisted_fields": ({"unlisted_fields": "drop"}, [ONE, THREE]),
    "nulls": ({"nulls": "drop"}, [without(ONE, "note"), THREE]),
    "timestamps": ({"timestamps": "epoch_ms"}, [ONE | {"at": 2 * DAY}, THREE | {"at": 4 * DAY}]),
    "cdc_deletes": (
        {"cdc_deletes": "flag", "dedup_winner": "last"},
        [
            ONE,
            THREE | {"at": "1970-01-04"},
            {"id": 2, "ab_cdc_lsn": 7, "ab_cdc_deleted_at": "2026-01-01T00:00:00Z"},
        ],
    ),
    "dedup_winner": ({"dedup_winner": "last"}, [ONE, THREE | {"at": "1970-01-04"}]),
    "table and key": ({"streams": [{"stream": "t", "table": "u", "key": ["id"]}]}, [ONE, THREE]),
    "renamed key": (mapping(rule("id", target="sku")), rekeyed("sku", int)),
    "converted key": (mapping(rule("id", "string")), rekeyed("id", str)),
    "hashed key": (mapping(rule("id", "hash", "h")), rekeyed("h", lambda n: hashed(str(n)))),
    "json and omit": (
        mapping(rule("card", "json"), rule("note", "omit")),
        [without(ONE, "note") | {"card": '{"number":"4"}'}, THREE],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_they_agree(convex, case):
    options, expected = CASES[case]
    target = options | {"field_names": "identifiers", "overwrite_strategy": "merge"}
    # A key that only came with the catalog would let an overwrite keep every record.
    target["streams"] = [{"stream": "t", "key": ["id"]} | target.get("streams", [{}])[0]]
    table, key = ("u", None) if case == "table and key" else ("t", "id")
    upserted, merged = (
        [stream("t", mode, key, fields=FIELDS, cursor_field=["at"])]
        for mode in ("append_dedup", "overwrite")
    )
    feed = FEED + [record("t", FIRST | {"phone": "000"})] * (case == "unlisted_fields")

    def holds_the_expected_rows():
        rows = convex.rows(table)
        return len(rows) == len(expected) and all(row in rows for row in expected)

    declare_printed_schema(convex, upserted, target)
    assert sync(convex, upserted, feed, target, dry_run=True).ok().warnings == ""
    sync(convex, upserted, feed, target).ok()
    assert holds_the_expected_rows(), convex.rows(table)

    for streams in (upserted, merged):
        finding = verified(convex, streams, feed, target)
        counts = (finding.matching, finding.missing, finding.extra, finding.different)
        assert counts == (len(expected), 0, 0, 0)

    convex.server.requests.clear()
    sync(convex, merged, feed, target).ok()
    assert sent_documents(convex, table) == []

    others = records("t", [FIRST | {"Unit Price": 2}, {"id": 9}])
    sync(convex, merged, others, target).ok()
    finding = verified(convex, merged, feed, target)
    assert (finding.missing, finding.extra, finding.different) == (len(expected) - 1, 1, 1)
    assert finding.examples["different"][0].fields == ["unit_price"]
    preview = sync(convex, merged, feed, target, dry_run=True).ok().logs
    assert f"would add {len(expected) - 1}, change 1 and delete 1 rows" in preview
    sync(convex, merged, feed, target).ok()
    assert holds_the_expected_rows(), convex.rows(table)

    sync(convex, upserted, others, target).ok()
    refreshed = [upserted[0] | {"generation_id": 2, "minimum_generation_id": 2, "sync_id": 2}]
    sync(convex, refreshed, [*feed, status("t", "COMPLETE")], target | ATOMIC).ok()
    assert holds_the_expected_rows(), convex.rows(table)


def test_a_merge_spares_the_row_of_a_rejected_record_under_a_hashed_key(convex):
    streams = [stream("t", "overwrite", "id")]
    target = mapping(rule("id", "hash", "h"), rule("v", "number"), overwrite_strategy="merge")
    sync(convex, streams, records("t", [{"id": n, "v": n} for n in range(3)]), target).ok()
    feed = records("t", [{"id": 0, "v": "n/a"}, {"id": 1, "v": 1}])
    sync(convex, streams, feed, target, on_invalid_record="continue").ok()
    assert convex.rows("t", by="v") == [{"h": hashed("0"), "v": 0}, {"h": hashed("1"), "v": 1}]


@pytest.mark.parametrize(
    "target",
    [
        {"field_names": "identifiers"},
        mapping(rule("o", target="p"), rule("o.User ID", "string", "user")),
    ],
)
def test_verify_names_appended_rows_by_their_mapped_key(convex, target):
    streams = [stream("t", key=[["o", "User ID"]], fields={"o": shape(**{"User ID": TEXT})})]
    sync(convex, streams, [record("t", {"o": {"User ID": "7"}, "v": 1})], target).ok()
    finding = verified(convex, streams, [record("t", {"o": {"User ID": "7"}, "v": 2})], target)
    assert [(e.key, e.fields) for e in finding.examples["different"]] == [(["7"], ["v"])]

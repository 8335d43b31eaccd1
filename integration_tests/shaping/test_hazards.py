"""What would go wrong in a sync that succeeds, and what the app's schema refuses."""

import base64

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, record, records, status, stream
from integration_tests.harness.server import GATEWAY_PAGE, answer, drop_connection
from integration_tests.shaping.syncs import mapping, rule, sync

PLACEHOLDER = "__debezium_unavailable_value"
AS_BYTES = base64.b64encode(PLACEHOLDER.encode()).decode()
KEYED = [stream("t", "append_dedup", "id")]
DOUBLED = "each gets a duplicate"


@pytest.mark.parametrize(
    "unchanged",
    [{"body": PLACEHOLDER}, {"body": [PLACEHOLDER]}, {"h": PLACEHOLDER}, {"body": AS_BYTES}],
)
def test_debeziums_placeholder_never_replaces_a_stored_value(convex, unchanged):
    target, row = mapping(rule("h", "hash"), rule("gone", "omit")), {"id": 1, "body": "long"}
    feed = [
        *records("t", [row, row | unchanged, {"id": 2}]),
        deletion("t", id=2, **unchanged),
        record("t", {"id": 3, "gone": PLACEHOLDER, "body": f"on {PLACEHOLDER}"}),
    ]
    sync(convex, KEYED, feed, target, on_invalid_record="continue").ok()
    assert convex.rows("t", by="id") == [row, {"id": 3, "body": f"on {PLACEHOLDER}"}]
    assert [r["reason"] for r in convex.rows("airbyte_rejected_records")] == ["unavailable_value"]


def test_an_appended_change_keeps_the_placeholder_with_a_warning(convex):
    result = sync(convex, [stream("t")], [record("t", {"body": PLACEHOLDER})]).ok()
    assert convex.rows("t") == [{"body": PLACEHOLDER}]
    assert "REPLICA IDENTITY FULL" in result.warnings


@pytest.mark.parametrize(
    ("key", "row", "target", "finding"),
    [
        ([["id"], ["shop"]], {"id": 1, "shop": "a"}, {}, 'has no field "shop"'),
        ("id", {"id": "1"}, {}, 'holds a number in its key field "id", and this sync sends text'),
        ("id", {"id": 1}, mapping(rule("id", "hash")), "this sync sends a hash"),
        ("id", {"id": 1}, mapping(rule("id", target="sku")), 'has no field "sku"'),
    ],
)
def test_a_key_that_changed_gets_a_warning(convex, key, row, target, finding):
    sync(convex, KEYED, [record("t", {"id": 1})]).ok()
    result = sync(convex, [stream("t", "append_dedup", key)], [record("t", row)], target).ok()
    assert finding in result.warnings
    assert DOUBLED in result.warnings


def test_a_key_that_is_the_same_gets_none_for_one_request(convex):
    for number in (1, 2**60, 2.5):
        convex.server.requests.clear()
        result = sync(convex, KEYED, [record("t", {"id": number})] * 3).ok()
        assert DOUBLED not in result.warnings
        assert len(convex.server.received("/api/query")) == 1


@pytest.mark.parametrize(
    "entry",
    [
        stream("t", "append", "id"),
        stream("t", "overwrite", "id"),
        stream("t", "append_dedup", "id", generation_id=2, minimum_generation_id=2, sync_id=2),
    ],
    ids=["append", "merge", "refresh"],
)
def test_a_stream_whose_old_rows_are_not_matched_gets_none(convex, entry):
    sync(convex, KEYED, [record("t", {"id": 1})]).ok()
    feed = [record("t", {"id": "1"}), status("t", "COMPLETE")]
    assert DOUBLED not in sync(convex, [entry], feed, {"overwrite_strategy": "merge"}).ok().warnings


@pytest.mark.parametrize(
    "fault",
    [
        drop_connection,
        GATEWAY_PAGE,
        answer(401),
        answer(429, headers={"Retry-After": "600"}),
        answer(200, b"<html>"),
        answer(200, {"status": "success", "value": {"page": [7], "isDone": True}}),
    ],
)
def test_a_look_that_fails_is_not_tried_again_and_fails_no_sync(convex, fault):
    convex.server.fail("/api/query", fault)
    streams = [*KEYED, stream("u", "append_dedup", "id")]
    result = sync(convex, streams, [record(name, {"id": 1}) for name in "tu"]).ok()
    assert (result.warnings, convex.rows("t"), convex.rows("u")) == ("", [{"id": 1}], [{"id": 1}])
    assert len(convex.server.received("/api/query")) == 1


def test_a_deploy_key_that_may_not_read_still_writes(tmp_path):
    with Convex(tmp_path, can_view_data=False) as convex:
        for key in (1, "1"):
            assert sync(convex, KEYED, [record("t", {"id": key})]).ok().warnings == ""


def declare(convex, **fields):
    table = {"tableName": "t", "indexes": [], "documentType": an_object(**fields)}
    convex.deployment.set_schema({"tables": [table], "schemaValidation": True})


def an_object(**fields):
    declared = {name: {"fieldType": kind, "optional": False} for name, kind in fields.items()}
    return {"type": "object", "value": declared}


def union(*members):
    return {"type": "union", "value": [*members, {"type": "null"}]}


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_mismatch_within_a_union_names_the_inner_field(convex, dry_run):
    card = an_object(kind={"type": "literal", "value": "card"}, last4={"type": "string"})
    bank = an_object(kind={"type": "literal", "value": "bank"}, iban={"type": "string"})
    declare(convex, pay=union({"type": "array", "value": union(card, bank)}))
    feed = records("t", [{"pay": [{"kind": "bank", "iban": 1}]}, {"pay": True}])
    result = sync(convex, [stream("t")], feed, on_invalid_record="continue", dry_run=dry_run).ok()
    assert 'field "pay[].iban" must be of type string' in result.warnings
    assert 'field "pay" matches no member of the declared union (array or null)' in result.warnings


def test_an_atomic_overwrite_sets_aside_what_is_no_id_and_names_an_id_of_another_table(convex):
    user, order = (convex.deployment.insert(table, {}) for table in ("users", "orders"))
    declare(convex, owner=union({"type": "id", "tableName": "users"}))

    def swap(*owners):
        feed = records("t", [{"owner": owner} for owner in owners])
        target = {"overwrite_strategy": "atomic"}
        return sync(convex, [stream("t", "overwrite")], feed, target, on_invalid_record="continue")

    assert 'must be the _id of a row in "users"' in swap(user, "cus_1", None).ok().warnings
    assert [row["position"] for row in convex.rows("airbyte_rejected_records")] == [2]
    assert "on line 2 holds an id" in swap(user, order).config_error
    assert convex.rows("t") == [{"owner": user}, {"owner": None}]

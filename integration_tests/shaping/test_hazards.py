"""What would go wrong in a sync that succeeds, and what the app's schema refuses."""

import base64

import pytest

from integration_tests.harness.messages import deletion, record, records, stream
from integration_tests.shaping.syncs import mapping, rule, sync

PLACEHOLDER = "__debezium_unavailable_value"
AS_BYTES = base64.b64encode(PLACEHOLDER.encode()).decode()
KEYED = [stream("t", "append_dedup", "id")]


@pytest.mark.parametrize(
    "unchanged",
    [{"body": PLACEHOLDER}, {"body": [PLACEHOLDER]}, {"h": PLACEHOLDER}, {"body": AS_BYTES}],
)
def test_debeziums_placeholder_never_replaces_a_stored_value(convex, unchanged):
    target, row = (
        mapping(rule("h", "hash"), rule("gone", "omit")),
        {"id": 1, "body": "long", "h": None},
    )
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
    feed = records("t", [{"pay": [{"kind": "bank", "iban": True}]}, {"pay": True}, {"pay": None}])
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

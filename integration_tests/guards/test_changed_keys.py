"""A key that no longer matches the stored one would put every row there twice."""

import pytest

from integration_tests.guards.runs import (
    TAKE_OVER,
    append,
    ids,
    merge,
    people,
    refusal,
    upsert,
)
from integration_tests.overwrite.sources import fill
from integration_tests.shaping.syncs import mapping, rule

HASHED = mapping(rule("id", "hash"))
CHANGES = {
    "renamed": (None, mapping(rule("id", target="ref")), ['"id"', '"ref"']),
    "cast": (None, mapping(rule("id", "string")), ["as it comes", '"string"']),
    "no longer cast": (mapping(rule("id", "string")), None, ["text", "a number"]),
    "hashed": (None, HASHED, ["as it comes", '"hash"']),
    "another hash key": (HASHED, {**HASHED, "hash_key": "another-secret"}, ["hash_key"]),
}


@pytest.mark.parametrize(("old", "new", "words"), CHANGES.values(), ids=CHANGES)
def test_a_changed_key_is_refused_until_an_overwrite_replaces_the_table(convex, old, new, words):
    upsert(convex, people(1, 2), old).ok()
    message = refusal(convex, lambda: upsert(convex, people(1, 2), new))
    assert all(word in message for word in words), message
    merge(convex, people(1, 2), new).ok()
    upsert(convex, people(2, 3), new).ok()
    assert len(convex.rows("t")) == 3


def test_another_field_as_the_key_is_refused(convex):
    upsert(convex, people(1)).ok()
    message = refusal(convex, lambda: upsert(convex, people(1), key="name"))
    assert 'its key is "id", and this run\'s is "name"' in message


def test_a_merged_table_changes_its_key_only_when_a_swap_is_asked_for(convex):
    merge(convex, people(1, 2)).ok()
    assert "kept its _ids" in refusal(convex, lambda: merge(convex, people(1, 2), HASHED))
    merge(convex, people(1, 2), {**HASHED, **TAKE_OVER}).ok()
    before = ids(convex)
    merge(convex, people(1, 2), HASHED).ok()
    assert (len(before), ids(convex)) == (2, before)


@pytest.mark.parametrize(("old", "new"), [(7, "7"), ("7", 7)])
@pytest.mark.parametrize("first", [upsert, append, lambda convex, rows: fill(convex, "t", rows)])
def test_a_source_that_changes_the_type_of_its_key_is_refused(convex, first, old, new):
    first(convex, people(old))
    assert "twice" in refusal(convex, lambda: upsert(convex, people(new)))


def test_what_leaves_the_stored_keys_as_they_are_is_no_change(convex):
    key, rows = [["id"], ["name"]], people("a", 2**60)
    upsert(convex, rows, key=key).ok()
    upsert(convex, rows, mapping(rule("name", "string")), key=key[::-1]).ok()
    upsert(convex, people(3, "b"), {"hash_key": "unused-secret"}, key=key).ok()
    assert len(convex.rows("t")) == 4


def test_a_table_that_was_emptied_takes_any_key(convex):
    upsert(convex, people(1)).ok()
    convex.deployment.delete(*ids(convex))
    for _ in range(2):
        upsert(convex, people(1), HASHED).ok()
    assert len(convex.rows("t")) == 1


def test_an_older_table_whose_key_has_another_name_is_not_adopted(convex):
    fill(convex, "t", people(1))
    renamed = mapping(rule("id", target="ref"))
    message = refusal(convex, lambda: upsert(convex, people(1), renamed))
    assert 'the key "ref", though they have "id"' in message


def test_the_record_holds_no_secret_and_no_value(convex):
    upsert(convex, people("a private id"), HASHED).ok()
    (record,) = convex.rows("airbyte_tables")
    assert (record["version"], record["key"], record["fields"]) == (1, [["id"]], ["id", "name"])
    assert HASHED["hash_key"] not in str(record)
    assert "private" not in str(record)

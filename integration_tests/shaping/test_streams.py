"""The option `streams`: tables, keys, names and conversions, and the slips that it catches."""

import json

import pytest

from integration_tests.harness.messages import deletion, record, records, stream
from integration_tests.shaping.syncs import (
    TEXT,
    hashed,
    mapping,
    of,
    rule,
    shape,
    stored,
    sync,
)

FIELDS = {"id": TEXT, "email": TEXT, "name": TEXT, "card": shape(number=TEXT)}
KEYED = [stream("t", "append_dedup", "id", fields=FIELDS)]


def converted(convex, conversion, texts):
    rows = [b'{"v":%b}' % text.encode() for text in texts]
    return [row["v"] for row in stored(convex, rows, mapping(rule("v", conversion)))]


def test_a_stream_goes_to_the_chosen_table_and_one_of_another_namespace_does_not(convex):
    streams = [stream("users", namespace="public"), stream("users", namespace="crm")]
    feed = [record("users", {"n": 1}, "public"), record("users", {"n": 2}, "crm")]
    entry = {"stream": "users", "namespace": "public", "table": "people"}
    sync(convex, streams, feed, {"streams": [entry]}).ok()
    assert (convex.rows("people"), convex.rows("crm_users")) == ([{"n": 1}], [{"n": 2}])


def test_a_key_deduplicates_a_stream_whose_catalog_entry_has_none(convex):
    feed = records("t", [{"o": {"k": 1}, "v": 1}, {"o": {"k": 1}, "v": 2}])
    entry = stream("t", "append_dedup", fields={"o": shape(k={}), "v": {}})
    sync(convex, [entry], feed, {"streams": [{"stream": "t", "key": ["o.k"]}]}).ok()
    assert convex.rows("t") == [{"o": {"k": 1}, "v": 2}]


def test_a_key_that_an_appended_stream_cannot_use_is_pointed_out(convex):
    result = sync(convex, [stream("t")], [], {"streams": [{"stream": "t", "key": ["id"]}]}).ok()
    assert "neither deduplicated nor merged" in result.warnings


def test_fields_are_renamed_where_they_are_and_can_swap_names(convex):
    fields = {"a": {}, "b": {}, "x.y": {}, "lines": of("array", items=shape(**{"Qty #": {}}))}
    rules = [
        *(rule("a", target="b"), rule("b", target="a"), rule("x.y", target="dotted")),
        rule("lines.Qty #", "number", "count"),
    ]
    row = {"a": 1, "b": 2, "x.y": 3, "lines": [{"Qty #": "4"}]}
    assert stored(convex, [row], mapping(*rules), fields) == [
        {"b": 1, "a": 2, "dotted": 3, "lines": [{"count": 4}]}
    ]


def test_an_unlisted_field_gives_way_to_a_target_and_is_not_lost(convex):
    (row,) = stored(convex, [{"a": 1, "b": 2}], mapping(rule("a", target="b")), ["a"])
    assert row == {"b": 1, "b_3e23e816": 2}


def test_as_string_keeps_every_digit(convex):
    forms = {
        "1234567890.0123456789": "1234567890.0123456789",
        "1.50": "1.50",
        "42.0": "42",
        "100": "100",
        "1e3": "1000",
        "1.5E-7": "0.00000015",
        "9" * 5000: "9" * 5000,
        "true": "true",
        '"007"': "007",
        '{"a": [0.10]}': '{"a":[0.10]}',
        "null": None,
    }
    assert converted(convex, "string", forms) == list(forms.values())


def test_as_string_makes_one_row_of_a_key_that_changes_type(convex):
    for key in (1, "1", 1.0):
        rows = stored(convex, [{"id": key}], mapping(rule("id", "string")), key="id")
    assert rows == [{"id": "1"}]


def test_as_number_is_always_a_float(convex):
    forms = {'"19.99"': 19.99, '" -1e3 "': -1000, "7": 7, str(2**64): 2.0**64, "null": None}
    assert converted(convex, "number", forms) == list(forms.values())


def test_as_number_warns_when_it_rounds_and_refuses_to_round_a_key(convex):
    feed, target = [record("t", {"id": 2**53 + 1})], mapping(rule("id", "number"))
    assert "is rounded" in sync(convex, [stream("t")], feed, target).ok().warnings
    assert "inexact_key" in sync(convex, KEYED, feed, target).config_error


@pytest.mark.parametrize("value", ["", "n/a", "1,000", "1_0", "NaN", "1e999", "١", True, [1]])
def test_what_is_no_number_makes_its_record_invalid(convex, value):
    result = sync(convex, [stream("t")], [record("t", {"v": value})], mapping(rule("v", "number")))
    assert 'field "v" is not a number' in result.config_error


def test_as_json_stores_what_is_too_deep_or_too_wide_as_the_source_wrote_it(convex):
    texts = [
        "[" * 40 + "]" * 40,
        str([0] * 9000).replace(" ", ""),
        '{"_a b":null,"c":[1.10,-0]}',
        '"x"',
    ]
    rows = [b'{"v":%b}' % text.encode() for text in texts]
    target = mapping(rule("v", "json"), nulls="drop", field_names="identifiers")
    assert [row["v"] for row in stored(convex, rows, target)] == texts


def test_as_json_is_json_even_for_a_nan(convex):
    assert converted(convex, "json", ['[NaN,"NaN"]']) == ['[null,"NaN"]']


def test_as_hash_is_the_hmac_of_the_text(convex):
    texts = ['"ada@example.com"', "42", "42.0", '"42"', "null"]
    assert converted(convex, "hash", texts) == [
        hashed("ada@example.com"),
        *[hashed("42")] * 3,
        None,
    ]


def test_the_hash_of_an_object_does_not_depend_on_what_the_catalog_lists(convex):
    target = mapping(rule("card", "hash"), unlisted_fields="drop")
    rows = stored(convex, [{"card": {"number": "1", "cvc": "2"}}], target, FIELDS)
    assert rows == [{"card": hashed('{"number":"1","cvc":"2"}')}]


def test_a_hashed_key_deduplicates_and_deletes(convex):
    feed = [*records("t", [{"id": "a"}, {"id": "b"}, {"id": "a"}]), deletion("t", id="b")]
    sync(convex, KEYED, feed, mapping(rule("id", "hash", "token"))).ok()
    assert convex.rows("t") == [{"token": hashed("a")}]


def test_an_omitted_field_may_be_of_any_size(convex):
    row = {"id": 1, "file": "x" * 9_000_000}
    assert stored(convex, [row], mapping(rule("file", "omit"))) == [{"id": 1}]


@pytest.mark.parametrize(
    ("entry", "nearest"),
    [
        ({"stream": "T"}, '"t"'),
        ({"stream": "t", "namespace": "public"}, '"t"'),
        ({"stream": "t", "fields": [rule("emial", "string")]}, '"email"'),
        ({"stream": "t", "fields": [rule("card.numbr", "string")]}, '"card.number"'),
        ({"stream": "t", "fields": [rule("number", "string")]}, '"card.number"'),
    ],
)
@pytest.mark.parametrize("hiding", [None, "omit", "hash"])
def test_a_name_that_the_catalog_lacks_is_an_error_if_it_hides(convex, entry, nearest, hiding):
    rules = [r | {"as": hiding or "string"} for r in entry.get("fields", [rule("email")])]
    target = mapping() | {"streams": [entry | {"fields": rules}]}
    result = sync(convex, KEYED, [record("t", {"id": "a"})], target)
    assert f"The nearest is {nearest}." in (result.config_error if hiding else result.ok().warnings)
    assert bool(convex.deployment.tables()) is not bool(hiding)


def test_airbyte_can_clear_one_stream_while_another_hides_a_field(convex, monkeypatch):
    monkeypatch.setenv("WORKER_JOB_ID", "7")
    sync(convex, [stream("u")], [record("u", {"old": True})]).ok()
    streams, target = [stream("u", "overwrite")], mapping(rule("email", "omit"))
    refused = sync(convex, streams, [record("u", {"email": "a"})], target)
    assert "which the catalog lacks" in refused.config_error
    assert convex.rows("u") == [{"old": True}]
    sync(convex, streams, [], target).ok()
    assert convex.rows("u") == []


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (mapping(rule("email", target="x"), rule("name", target="x")), 'both be stored as "x"'),
        (mapping(rule("email", target="name")), 'both be stored as "name"'),
        (mapping(rule("email", "hash"), rule("email", "string")), "two entries"),
        (mapping(rule("id", "omit")), "is in the primary key"),
        (mapping(rule("email", "hash"), hash_key=" "), "needs a hash_key"),
        (mapping(rule("email", target="_id")), "not start with _"),
        (mapping({"source": "email", "ass": "omit"}), 'unknown key "ass"'),
        ({"stream": mapping(rule("email", "omit"))["streams"]}, 'unknown key "stream"'),
        ({"streams": [{"stream": "t", "table": "u"}]}, 'both be written to the table "u"'),
        ({"streams": [{"stream": "t", "table": "my table"}]}, "must be a letter"),
        ({"streams": [{"stream": "t", "table": "airbyte_sync_state"}]}, "kept for the connector"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mapping_that_cannot_work_is_refused_before_any_write(convex, target, words):
    assert words in sync(convex, [*KEYED, stream("u")], [], target).config_error
    assert not convex.deployment.tables()


def test_a_conversion_leaves_the_records_of_other_streams_alone(convex):
    feed = [record(name, {"v": n}) for n, name in enumerate("tutu")]
    sync(convex, [stream("t"), stream("u")], feed, mapping(rule("v", "string"))).ok()
    assert json.dumps([convex.rows("t"), convex.rows("u")]) == json.dumps(
        [[{"v": "0"}, {"v": "2"}], [{"v": 1.0}, {"v": 3.0}]]
    )

"""An omitted or hashed value reaches no table, file or log, whatever goes wrong."""

import json

import pytest

from integration_tests.harness.messages import record, records, stream
from integration_tests.shaping.syncs import (
    HASH_KEY,
    INTEGER,
    TEXT,
    hashed,
    mapping,
    of,
    rule,
    shape,
    stored,
    sync,
    verified,
)

SECRET = "hunter2"
FIELDS = {
    "email": TEXT,
    "n": INTEGER,
    "price": {},
    "more": {},
    "vault": of("object", additionalProperties=TEXT),
    "cards": of("array", items=shape(number=TEXT, brand=TEXT)),
}
RULES = [
    *(rule("email", "hash"), rule("vault", "omit"), rule("cards.number", "omit")),
    rule("price", "number"),
]
GOOD = {"email": SECRET, "vault": {SECRET: SECRET}, "cards": [{"number": SECRET, "brand": "visa"}]}
BAD = {
    "validation": GOOD | {"n": "x"},
    "validation of a hidden value": GOOD | {"email": [SECRET]},
    "validation within one": GOOD | {"vault": {SECRET: [SECRET]}},
    "conversion": GOOD | {"price": "free"},
    "encoder": GOOD | {"more": [0] * 8193},
    "encoder, with a NaN": GOOD | {"more": [float("nan")] * 8193},
    "too deep to parse": json.dumps(GOOD)[:-1].encode()
    + b',"more":%b}' % (b"[" * 600 + b"]" * 600),
    "no object": json.dumps(json.dumps(GOOD)).encode(),
    "a row with no names": [SECRET],
    "another spelling": GOOD | {"E-Mail": SECRET, "Cards": [{"NUMBER": SECRET}], "price": "free"},
    "an object as text": GOOD | {"cards": [json.dumps({"number": SECRET})]},
    "schema.ts": GOOD | {"more": True},
}


@pytest.mark.parametrize("on_invalid", ["fail", "continue"])
@pytest.mark.parametrize("mode", ["append_dedup", "atomic", "merge", "dry run"])
def test_it_stays_out_of_all_that_is_sent_kept_or_logged(convex, tmp_path, mode, on_invalid):
    convex.declare("t", email="string", cards="any", n="number?", price="number?", more="string?")
    overwrites = mode in ("atomic", "merge")
    entry = stream("t", "overwrite" if overwrites else "append_dedup", "email", fields=FIELDS)
    target = mapping(*RULES, overwrite_strategy=mode if overwrites else "clear")
    path = tmp_path / "rejected.jsonl"
    path.touch()
    options = {
        "on_invalid_record": on_invalid,
        "rejected_records_file": str(path),
        "validate_records": True,
        "dry_run": mode == "dry run",
    }
    stops = on_invalid == "fail" and mode != "dry run"
    for rows in [[bad] for bad in BAD.values()] if stops else [[GOOD, *BAD.values()]]:
        result = sync(convex, [entry], records("t", rows), target, **options)
        assert not stops or "cannot be stored" in result.config_error
        assert result.code == (on_invalid == "fail")
        assert stops or f"rejected {len(BAD)}" in result.logs
        sent = b"".join(request.body for request in convex.server.requests)
        everything = (result.stdout + path.read_bytes() + sent).decode()
        assert SECRET not in everything
        assert HASH_KEY not in everything


def test_the_rest_of_a_rejected_record_is_kept_as_the_source_sent_it(convex):
    feed = [record("t", b'{"email":"a","price":"free","n":1.10,"cards":[{"number":1,"brand":2}]}')]
    feed.append(record("t", {"n": 1}))
    entry = stream("t", fields=FIELDS)
    sync(convex, [entry], feed, mapping(*RULES), on_invalid_record="continue").ok()
    (kept,) = convex.rows("airbyte_rejected_records")
    assert kept["record"] == '{"price":"free","n":1.10,"cards":[{"brand":2}]}'


def test_a_rejected_record_is_kept_without_the_unlisted_fields_that_are_dropped(convex):
    entry = stream("t", fields={"card": shape(brand=TEXT)})
    feed = [record("t", {"card": {"number": SECRET}, "email": SECRET}), record("t", {})]
    options = {"on_invalid_record": "continue", "validate_records": True}
    entry["stream"]["json_schema"]["maxProperties"] = 0  # Its complaint quotes the whole record.
    sync(convex, [entry], feed, {"unlisted_fields": "drop"}, **options).ok()
    (kept,) = convex.rows("airbyte_rejected_records")
    assert (kept["record"], kept["detail"]) == ('{"card":{}}', "")


@pytest.mark.parametrize("fields", [None, ["id", "e_mail", "café", "card"]])
def test_another_spelling_of_a_hidden_field_is_hidden_too(convex, fields):
    row = {"id": 1, "E-Mail": "a", "email ": "b", "cafe\u0301": 1, "Card": {"Number": 1, "n": 2}}
    rules = [rule("e_mail", "hash", "token"), rule("café", "omit"), rule("card.number", "omit")]
    result = sync(convex, [stream("t", fields=fields)], [record("t", row)], mapping(*rules)).ok()
    assert convex.rows("t") == [
        {"id": 1, "E-Mail": hashed("a"), "email ": hashed("b"), "Card": {"n": 2}}
    ]
    assert 'field "E-Mail" is taken for "e_mail"' in result.warnings


def test_a_field_that_is_listed_or_has_an_entry_is_not_taken_for_a_hidden_one(convex):
    row = {"Email": 1, "id": 2, "o": {"Tel": 3}}
    rules = [rule("email", "omit"), rule("_id", "omit"), rule("o.tel", "omit"), rule("o.Tel")]
    rows = stored(convex, [row, {"o": {"tel": 4}}], mapping(*rules), ["email", "Email", "_id", "o"])
    assert rows == [row, {"o": {}}]


@pytest.mark.parametrize("typed", ["emial", "emal", "emails", "enail", "user.emial", "usr.email"])
def test_a_slip_that_no_catalog_shows_stops_the_sync_at_the_first_such_record(convex, typed):
    feed = [record("t", {"user": {"email": SECRET}} if "." in typed else {"email": SECRET})]
    target = mapping(rule(typed, "omit"))
    result = sync(convex, [stream("t")], feed, target, on_invalid_record="continue")
    assert "in its place" in result.config_error
    assert not any(SECRET.encode() in request.body for request in convex.server.requests)


def test_a_near_name_is_no_slip_if_it_is_numbered_has_an_entry_or_the_field_was_met(convex):
    rules = [*(rule(name, "omit") for name in ("tel1", "ip", "name", "mail")), rule("game")]
    rows = [{"tel2": 1, "id": 2, "game": 3, "mail": 4}, {"mails": 5, "tel1": 6, "ip": 7, "name": 8}]
    assert stored(convex, rows, mapping(*rules)) == [{"tel2": 1, "id": 2, "game": 3}, {"mails": 5}]


@pytest.mark.parametrize("fields", [None, ["o"], {"o": shape(lines={})}])
def test_a_path_may_mark_its_arrays_as_messages_do_and_has_no_wildcard(convex, fields):
    row = {"o": {"lines": [{"sku": SECRET}]}}
    target = mapping(rule("o.lines[].sku", "omit"))
    assert stored(convex, [row], target, fields) == [{"o": {"lines": [{}]}}]
    refused = sync(convex, [stream("t", fields=fields)], [], mapping(rule("o.lines.*.sku", "omit")))
    assert "no wildcard" in refused.config_error


def test_a_path_that_is_also_a_name_hides_both_fields(convex):
    fields = {"a.b": TEXT, "a": shape(b=TEXT)}
    rows = stored(
        convex, [{"a.b": SECRET, "a": {"b": SECRET}}], mapping(rule("a.b", "omit")), fields
    )
    assert rows == [{"a": {}}]


@pytest.mark.parametrize(
    ("mode", "conversion"), [("append", "omit"), ("append", "hash"), ("append_dedup", "hash")]
)
def test_verify_does_not_show_it_from_a_row_that_was_stored_in_the_clear(convex, mode, conversion):
    streams = [stream("t", mode, [["n"], ["email"]])]
    feed = [record("t", {"n": 1, "email": SECRET})]
    sync(convex, streams, feed).ok()
    finding = verified(convex, streams, feed, mapping(rule("email", conversion)))
    assert (finding.missing, finding.extra) == (1, 1)
    keys = [example.key for examples in finding.examples.values() for example in examples]
    assert keys == ([] if conversion == "omit" else [[1, "(hidden)"]] * 2)
    assert hashed(SECRET) not in repr(finding.examples)

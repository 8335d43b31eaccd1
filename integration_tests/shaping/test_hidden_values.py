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
    "schema.ts": GOOD | {"more": 1},
}


@pytest.mark.parametrize("on_invalid", ["fail", "continue"])
@pytest.mark.parametrize("mode", ["append_dedup", "atomic", "merge", "dry run"])
def test_it_stays_out_of_all_that_is_sent_kept_or_logged(convex, tmp_path, mode, on_invalid):
    convex.declare("t", email="string", cards="any")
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
        assert "cannot be stored" in result.config_error if stops else result.ok()
        assert stops or f"rejected {len(BAD)}" in result.logs
        sent = b"".join(request.body for request in convex.server.requests)
        everything = (result.stdout + path.read_bytes() + sent).decode()
        assert SECRET not in everything
        assert HASH_KEY not in everything


def test_the_rest_of_a_rejected_record_is_kept_as_the_source_sent_it(convex):
    feed = [record("t", b'{"email":"a","price":"free","n":1.10,"cards":[{"number":1,"brand":2}]}')]
    entry = stream("t", fields=FIELDS)
    sync(convex, [entry], feed, mapping(*RULES), on_invalid_record="continue").ok()
    (kept,) = convex.rows("airbyte_rejected_records")
    assert kept["record"] == '{"price":"free","n":1.10,"cards":[{"brand":2}]}'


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

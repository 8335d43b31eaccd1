"""Names that a table keeps, what the app's schema decides, and what the guards are told."""

import gc
import json
import random
import tracemalloc

import pytest

from connector_kit.catalog import parse_catalog
from connector_kit.errors import ConfigError
from connector_kit.output import Output
from destination_ingress.records import Record
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode import steps
from destination_ingress.targets.convex.encode.documents import as_exported, as_stored, canonical
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.encode.keys import key_document, key_of, keys_in
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import plan_tables
from integration_tests.harness.messages import stream

FORTY_TWO = {"$integer": "KgAAAAAAAAA="}
NEW_YEAR = 1_767_225_600_000


class Run:
    def __init__(self, fields=None, key=None, *, after=None, declared=None, rules=(), **options):
        entry = stream("t", "append_dedup" if key else "append", key, fields=fields)
        (self.stream,) = streams = parse_catalog({"streams": [entry]})
        names = after and after.plan.names.as_json()
        (self.plan,) = plan_tables(
            streams,
            PlanOptions(hash_key="k", streams=[{"stream": "t", "fields": [*rules]}], **options),
            remembered=lambda _table: names,
            declared=lambda _table: declared,
        ).values()
        self.encoder = Encoder([self.plan], Report(Output(lambda _: None), streams))
        self.seen = self.encoder.seen[self.stream]

    def store(self, row):
        """Its document, or the reason why it is invalid. The second time takes the fast path."""
        text = row if type(row) is bytes else json.dumps(row).encode()
        results = []
        for _ in range(2):
            payloads, rejections = self.encoder.encode([Record(self.stream, 1, text, False)])
            results += [json.loads(bytes(payload.body)) for payload in payloads]
            results += [rejection.cause.reason for rejection in rejections]
        assert results[0] == results[1]
        return results[0]


def v(kind, value=None):
    return {"type": kind, "value": value}


def table(**fields):
    """A name that ends in _ is optional."""
    entries = {
        name.rstrip("_"): {"fieldType": v(k) if type(k) is str else k, "optional": name[-1] == "_"}
        for name, k in fields.items()
    }
    return v("object", entries)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("key", [True, False])
@pytest.mark.parametrize(("old", "new"), [("_id", "source_id"), ("source_id", "_id"), ("市", "式")])
def test_a_stored_name_never_moves_and_a_new_field_takes_a_free_one(old, new, key, listed):
    first = Run([old] * listed, old if key else None)
    before = first.store({old: 1, "o": [{old: 1}]})
    for run in (Run([old, new] * listed, old if key else None, after=first), first):
        after = run.store({old: 1, new: 2, "o": [{old: 1, new: 2}]})
        (inner,) = after.pop("o")
        assert inner.items() > before["o"][0].items() and len(inner) == 2
        assert after.items() > before["o"][0].items() and len(after) == 2
        assert run.plan.key == first.plan.key


def test_the_name_of_a_field_that_has_gone_is_given_to_no_other():
    assert (first := Run(["市"])).store({"市": 1}) == {"source_shi": 1}
    assert "source_shi" not in Run(["式"], after=first).store({"式": 2})


def test_a_table_keeps_its_names_in_any_mode():
    keyed, appended = Run(key="Order ID"), Run()
    assert appended.store({"Order ID": 1}) == {"Order ID": 1}
    assert Run(after=keyed).store({"Order ID": 1}) == {"source_order_id": 1}
    assert keyed.plan.unindexable_key == ()
    assert Run(key="Order ID", after=appended).plan.unindexable_key == (("Order ID",),)


def test_a_target_outranks_the_name_that_a_table_has():
    (first := Run()).store({"_id": 1, "$ref": 2})
    second = Run(after=first, rules=[{"source": "_id", "target": "source_ref"}])
    row = second.store({"_id": 1, "$ref": 2})
    assert row.pop("source_ref") == 1 and list(row.values()) == [2]
    assert Run(after=second).store({"_id": 1, "$ref": 2}) == {"source_ref": 1, **row}


def test_whatever_comes_or_goes_each_field_has_one_name_of_its_own():
    names = ["_id", "$id", "source_id", "市", "式", "a b", "A-B", "a_b", "source_a_b", "x"]
    for seed in range(60):
        rng, run, pairs = random.Random(seed), None, set()
        style = rng.choice(["keep", "identifiers"])
        for _ in range(4):
            key = rng.choice([None, rng.choice(names)])
            run = Run(rng.sample(names, rng.randrange(4)), key, after=run, field_names=style)
            for _ in range(3):
                row = {name: name for name in [*rng.sample(names, 3), key or "x"]}
                pairs |= run.store(row).items()
        assert len(pairs) == len(dict(pairs)) == len({name for _, name in pairs}), seed


def test_what_is_kept_of_names_with_no_end_is_bounded(monkeypatch):
    monkeypatch.setattr(steps, "_ROOM_BYTES", 200_000)
    run, long = Run(), "x" * 900
    tracemalloc.start()
    try:
        for n in range(700):
            row = {f"{n} {long}": 1, "m": {f"{n}{long}": {"_a": 1}}}
            run.encoder.encode([Record(run.stream, 1, json.dumps(row).encode())])
            if n == 250:
                gc.collect()
                before = tracemalloc.get_traced_memory()[0]
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] - before < 600_000
    finally:
        tracemalloc.stop()
    assert len(run.plan.names.as_json()) < 250_000
    assert run.seen.fields is None


def test_the_fields_seen_are_those_of_valid_records():
    run = Run(key="id", nulls="drop", rules=[{"source": "x", "as": "omit"}])
    for row in ({"id": 1, "_a": {"inner": 1}, "x": 1}, {"refused": 1}, {"id": 2, "b": None}):
        run.store(row)
    assert run.seen.fields == {"id", "source_a", "b"}


@pytest.mark.parametrize(
    ("values", "kinds"),
    [
        ([1, 2.5, 0, 2**60], {"number"}),
        (["7", "-1.5e3", "1234567890123456"], {"numeric text"}),
        (["ab" * 32], {"hash"}),
        (["", "7a", "ab" * 31, "7\0"], {"text"}),
        ([False, [1], None], {"boolean", "other"}),
        ([None], set()),
    ],
)
def test_the_kinds_of_each_part_of_the_key_are_seen(values, kinds):
    run = Run(key=[["a"], ["b"]])
    for value in values:
        run.store({"a": value, "b": 1})
    assert run.seen.key_kinds == [kinds, {"number"}]


def test_a_rule_that_hides_is_unmatched_until_the_catalog_or_a_record_has_its_field():
    rules = [{"source": name, "as": "omit"} for name in ("listed", "o.card", "o.phone")]
    run = Run(["listed", "o"], rules=rules)
    assert run.seen.unmatched_rules == {"o.card", "o.phone"}
    run.store({"o": [{"Card": None}]})
    assert run.seen.unmatched_rules == {"o.phone"}


@pytest.mark.parametrize("form", ["json", "string", None])
@pytest.mark.parametrize("listed", [None, {"o": {}}, {"o": {"properties": {"ssn": {}}}}])
def test_an_omitted_field_does_not_survive_in_text(form, listed):
    run = Run(listed, rules=[{"source": "o", "as": form}, {"source": "o.ssn", "as": "omit"}])
    inner = {"ssn": "hunter2", "n": 1}
    texts = [json.dumps(each) for each in (inner, [1, inner], json.dumps(inner))]
    for value in (
        inner,
        [[inner]],
        *texts,
        texts,
        f"\ufeff{texts[0]}",
        str(inner),
        "{ssn: hunter2}",
    ):
        assert "hunter2" not in json.dumps(run.store({"o": value}))


@pytest.mark.parametrize(
    ("declared", "sent", "stored"),
    [
        ("bigint", b"42", FORTY_TWO),
        ("bigint", b'"42"', FORTY_TWO),
        ("bigint", b"42.0", FORTY_TWO),
        ("bigint", b"-9223372036854775808", {"$integer": "AAAAAAAAAIA="}),
        ("bytes", b'"aGk="', {"$bytes": "aGk="}),
        ("bytes", rb'"\\x6869"', {"$bytes": "aGk="}),
        ("number", b'"19.99"', 19.99),
        ("number", b'"2026-01-01T00:00:00Z"', NEW_YEAR),
        ("string", b"10115", "10115"),
        ("string", b"0.12345678901234567891", "0.12345678901234567891"),
        ("boolean", b'"TRUE"', True),
        (v("literal", "1"), b"1", "1"),
        (v("array", v("string")), b'[1,"a"]', ["1", "a"]),
        (v("array", v("string")), rb'"[1,\"a\"]"', ["1", "a"]),
        (table(unitPrice="number"), b'{"Unit Price":"2"}', {"unitPrice": 2}),
        (v("union", [v("number"), v("string")]), b'"7"', "7"),
        (v("union", [v("id"), v("null")]), b"7", 7),
        (v("array", v("id")), b"[7]", [7]),
        ("any", b'{"a_b":"7","n":null}', {"a_b": "7", "n": None}),
    ],
)
def test_a_declared_field_converts_a_value_where_nothing_is_lost(declared, sent, stored):
    assert Run(declared=table(f=declared)).store(b'{"f":%b}' % sent) == {"f": stored}


@pytest.mark.parametrize(
    ("declared", "sent", "reason"),
    [
        *(("bigint", each, "not_an_int64") for each in (1.5, 2**63, "x", "1e999999999", "")),
        ("bigint", "007", "lossy_conversion"),
        ("bytes", "not base64", "not_bytes"),
        ("number", "", "not_a_number"),
        ("number", "02134", "lossy_conversion"),
        ("number", "9007199254740993", "lossy_conversion"),
        ("number", "2026-01-01T00:00:00.000000001Z", "lossy_conversion"),
    ],
)
def test_a_conversion_that_would_lose_something_is_an_invalid_record(declared, sent, reason):
    assert Run(declared=table(f=declared)).store({"f": sent}) == reason


@pytest.mark.parametrize("nulls", ["keep", "drop"])
def test_a_null_is_absent_or_null_as_declared(nulls):
    run = Run(declared=table(a_="string", b=v("union", [v("string"), v("null")])), nulls=nulls)
    assert run.store({"a": None, "b": None}) == run.store(b'{"a":NaN,"b":NaN}') == {"b": None}


def test_a_field_takes_the_declared_spelling_of_its_name():
    (first := Run()).store({"Order ID": 1})
    declared = table(orderId="number", customerId="id", source_id="number", id="number")
    run = Run(["Order ID", "customer_id", "_id"], "Order ID", declared=declared, after=first)
    assert run.plan.key == (("orderId",),)
    row = run.store({"Order ID": 1, "customer_id": 2, "_id": 3})
    assert row == {"orderId": 1, "customerId": 2, "source_id": 3}
    assert Run(["customerId"], declared=declared, after=run).store({"customerId": 2}) == {
        "customerId": 2
    }


def test_two_spellings_of_a_declared_field_never_merge():
    run = Run(declared=table(customerId="number"))
    run.store({"customerId": 1})
    run.store({"customer_id": 2})
    assert run.store({"customerId": 1, "customer_id": 2}) == {"customerId": 1, "customer_id": 2}


def test_a_rule_outranks_the_schema_which_outranks_an_option_for_all_streams():
    day, fields = "2026-01-01", {"a_b": {}, "n": {}, "at": {"format": "date"}}
    rules = [{"source": "a_b", "target": "c"}, {"source": "n", "as": "number"}]
    declared = table(aB_="string", c="string", n="string", at="string")
    run = Run(fields, declared=declared, rules=rules, timestamps="epoch_ms")
    assert run.store({"a_b": 1, "n": "007", "at": day}) == {"c": "1", "n": 7, "at": day}


def test_the_fields_that_a_strict_table_lacks_are_one_error():
    fields = {"id": {}, "a": {}, "gone": {}, "o": {"items": {"properties": {"b": {}, "c": {}}}}}
    declared = table(id="number", o=v("array", table(c="any")))
    with pytest.raises(ConfigError, match=r'"a", "o\[\].b"\. .*"source": "a", "as": "omit"'):
        Run(fields, declared=declared, rules=[{"source": "gone", "as": "omit"}])


@pytest.mark.parametrize(
    ("arguments", "needs"),
    [
        ({"declared": table(o=v("array", table(n="bigint")))}, True),
        ({"rules": [{"source": "o.b", "as": "bytes"}]}, True),
        ({"declared": table(a="string", apps_="bigint"), "fields": ["a"]}, False),
        ({"declared": table(a=v("union", [v("bigint"), v("number")]))}, False),
    ],
)
def test_a_plan_knows_whether_it_needs_tagged_values(arguments, needs):
    assert Run(**arguments).plan.needs_tagged_values is needs


def test_tagged_values_equal_what_an_export_gives():
    body = json.dumps({"k": FORTY_TWO, "b": [{"$bytes": "aGk="}], "n": 42}).encode()
    (sent,), (held,) = (
        as_stored([body]),
        as_exported([b'{"k":42,"b":[{"$bytes":"aGk="}],"n":42.0}']),
    )
    assert canonical(sent) == canonical(held)
    assert key_of(sent, (("k",),)) != key_of(sent, (("n",),))
    assert json.loads(key_document(key_of(held, (("k",),)), (("k",),))) == {"k": FORTY_TWO}


def test_a_key_has_one_form_however_it_is_read():
    parts = [b"1", b"1e0", b"0", b"-0", b'"1"', b"true", b"null", b'{"b":1,"a":2}', b'""']
    paths = (("k",), ("n",))
    for body in [b'{"k":%b,"n":2}' % part for part in parts]:
        assert canonical(keys_in([body], paths)[0]) == key_of(as_stored([body])[0], paths)


@pytest.mark.parametrize(
    "write",
    [
        lambda n: n,
        lambda n: f"2026-01-01T00:{n // 60:02}:{n % 60:02}Z",
        lambda n: f"2026-01-01T{n % 2:02}:{n // 60:02}:{n % 60:02}+{n % 2:02}:00",
    ],
)
def test_the_newest_record_of_each_key_wins_wherever_the_order_first_breaks(write):
    for seed in range(30):
        rng, sent, newest = random.Random(seed), {}, {}
        (t,) = streams = parse_catalog(
            {"streams": [stream("t", "append_dedup", "id", cursor_field=["at"])]}
        )
        encoder = Encoder(
            plan_tables(streams, PlanOptions()).values(), Report(Output(print), streams)
        )
        rows = [(rng.randrange(9), n - 40 * (rng.random() < 0.05)) for n in range(150, 210)]
        texts = [json.dumps({"id": key, "at": write(n), "n": n}).encode() for key, n in rows]
        records, size = [Record(t, 1, text) for text in texts], rng.randint(1, 9)
        for start in range(0, len(rows), size):
            for payload in encoder.encode(records[start : start + size]).payloads:
                row = json.loads(bytes(payload.body))
                sent[row["id"]] = row["n"]
        for key, n in rows:
            newest[key] = max(n, newest.get(key, 0))
        assert sent == newest

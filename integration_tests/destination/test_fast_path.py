"""The fast path gives the same rows and notices as the walk, and takes ordinary records."""

import json
import random
from itertools import product
from unittest import mock

import pytest

from benchmarks.records import document
from benchmarks.shapes import SHAPES
from connector_kit.catalog import parse_catalog
from connector_kit.output import Output
from destination_ingress.records import Record
from destination_ingress.report.report import Report
from destination_ingress.sources.airbyte.messages import Parser
from destination_ingress.targets.convex.encode import encoder as encoder_module
from destination_ingress.targets.convex.encode import steps
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.plan import stored_names
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import plan_tables
from integration_tests.harness.messages import feed, record, stream
from integration_tests.harness.tricky_json import (
    TRICKY_NAMES,
    TRICKY_NUMBERS,
    TRICKY_TEXT,
    Raw,
    dump,
)
from integration_tests.shaping.drawing import OPTIONS
from integration_tests.shaping.syncs import rule

TEXTS = ["text", "text", "12", "2026-01-01", '[1,{"w":2}]', "__debezium_unavailable_value"]
KEYS = [
    *([["id"]], [["_id"]], [["Order ID"], ["k"]], [["k"], ["é"]]),
    *([["v", "k"]], [["v", "Order ID"]], [["id"], ["_ab_cdc_deleted_at"]]),
]


def outcome(entries, blocks, *, only_by_walk, declared=None, remembered=None, **options):
    """What each record becomes, what is logged and seen, and the records that were walked."""
    streams, log, results = parse_catalog({"streams": entries}), [], []
    report = Report(Output(log.append), streams)
    plans = plan_tables(
        streams,
        PlanOptions(hash_key="pepper", **options),
        defer=lambda _error: None,
        declared=lambda _table: declared,
        remembered=lambda _table: remembered and json.dumps(remembered),
    )
    encoder, parser = Encoder(plans.values(), report, lanes=4), Parser(streams, print)
    with mock.patch.object(encoder_module, "walk", wraps=encoder_module.walk) as walk:
        for lines in blocks:
            walk.reset_mock()
            records = parser.parse(feed(lines)).records
            payloads, rejections = encoder.encode(records, only_by_walk=only_by_walk)
            results += [(each.record.position, each.cause) for each in rejections]
            for each in payloads:
                row = json.loads(bytes(each.body), parse_int=float, parse_constant=pytest.fail)
                if id_field := plans[each.record.stream].id_field:
                    row[id_field] = row[id_field].partition("-")[2]
                text = json.dumps(row, sort_keys=True)  # In which -0 is not 0, nor true 1.
                results.append((each.record.position, text, each.deletes, each.lane, each.weight))
    counts = [(tally.changed, tally.renamed) for tally in report.tallies.values()]
    seen = [(vars(encoder.seen[s]), plans[s].names.as_json()) for s in streams]
    return (results, counts, sorted(log), seen), walk.call_count


def assert_both_paths_agree(entries, blocks, **options):
    """The last block is sent again, when its fields are known. Returns how many were declined."""
    blocks = [*blocks, blocks[-1]]
    fast, declined = outcome(entries, blocks, only_by_walk=False, **options)
    assert fast == outcome(entries, blocks, only_by_walk=True, **options)[0]
    return declined


def draw_value(rng, names, depth):
    kind = rng.random()
    if kind < 0.3 and depth < 4:
        if kind < 0.1:
            return [draw_value(rng, names, depth + 1) for _ in range(rng.randrange(4))]
        return draw_object(rng, names, depth + 1)
    if kind < 0.31:
        return Raw("[" * (levels := rng.randint(12, 16)) + "]" * levels)
    if kind < 0.45:
        return rng.choice([rng.choice(TRICKY_TEXT), Raw(rng.choice(TRICKY_NUMBERS))])
    number = rng.uniform(-1, 1) * 10 ** rng.randint(-20, 20)
    return rng.choice(
        [None, None, True, False, rng.choice(TEXTS), 1, number, int(number), Raw(f"{number:.17g}")]
    )


def draw_object(rng, names, depth=0):
    return {name: draw_value(rng, names, depth) for name in rng.sample(names, rng.randrange(5))}


def draw_sync(rng):
    """A few streams, whose records come mixed and share a few names, so that those often meet."""
    names = [*rng.sample(TRICKY_NAMES, 5), "v", "w", "z", "_ab_cdc_deleted_at"]
    keys = {name: rng.choice([None, rng.choice(KEYS)]) for name in "abc"[: rng.randint(1, 3)]}
    entries = []
    for name, key in keys.items():
        inner = {"properties": {field: {} for field in rng.sample(names, 2)}}
        listed = {n: inner | {"items": inner} for n in rng.sample(names, 3) if n != "rid"}
        entries.append(stream(name, "append_dedup" if key else "append", key, fields=listed))
        entries[-1]["cursor_field"] = rng.choice([[], ["w"], ["z", "w"]])
    blocks = []
    for _ in range(2):
        blocks.append(lines := [])
        style = rng.random() < 0.5, rng.choice(["", "", "", " ", "\t \r"]), rng.choice(["", " "])
        for name in rng.choices(list(keys), k=rng.choice([1, 30])):
            data = draw_object(rng, names)
            for first, *rest in keys[name] if keys[name] and rng.random() < 0.9 else ():
                part = rng.choice([1, 2, "a", draw_value(rng, names, 3)])
                data[first] = {**draw_object(rng, names, 3), rest[0]: part} if rest else part
            data = dict(rng.sample(list(data.items()), len(data)))
            data = data if rng.random() < 0.98 else draw_value(rng, names, 3)
            lines.append(record(name, dump(data, *style).encode()))
    options = {
        "record_id_field": rng.choice([None, None, "rid"]),
        "cdc_deletes": rng.choice(["delete", "delete", "flag"]),
    }
    if rng.random() < 0.6:
        options |= draw_mapping(rng, names, entries)
    return entries, blocks, options


def draw_mapping(rng, names, entries):
    options = {
        name: rng.choice(OPTIONS[name]) for name in ("field_names", "unlisted_fields", "nulls")
    }
    forms = [None, "string", "number", "epoch_ms", "int64", "json", "hash", "omit"]
    fields = [rule("w", rng.choice(forms), rng.choice([None, "u"])), rule("z.w", rng.choice(forms))]
    for entry in entries:
        listed = entry["stream"]["json_schema"]["properties"]
        listed |= {"w": {}, "z": {"properties": {"w": {}, "v": {"format": "date"}}}}
    return options | {
        "timestamps": rng.choice(OPTIONS["timestamps"]),
        "streams": [{"stream": "a", "fields": fields}],
        "declared": rng.choice([None, draw_validator(rng, "object", 3)]),
        "remembered": rng.choice([None, [["v", "old"], ["z", "v", "k"], [names[0], "source_id"]]]),
    }


def draw_validator(rng, kind, depth):
    def inner():
        kinds = ["string", "number", "bigint", "null", "any", *["union", "array", "object"] * depth]
        return draw_validator(rng, rng.choice(kinds), max(0, depth - 1))

    if kind == "object":
        names = ("id", "v", "w", "z", "orderId")
        value = {name: {"fieldType": inner(), "optional": rng.random() < 0.7} for name in names}
    else:
        value = [inner(), inner()] if kind == "union" else inner() if kind == "array" else None
    return {"type": kind, "value": value}


def test_any_records_get_the_same_rows_and_notices_on_both_paths():
    records = declined = 0
    for seed in range(150):
        entries, blocks, options = draw_sync(random.Random(seed))
        declined += assert_both_paths_agree(entries, blocks, **options)
        records += len(blocks[-1])
    assert 0.1 < declined / records < 0.6  # Else one of the paths has hardly been tried.


@pytest.mark.parametrize("escape", [True, False])
def test_each_tricky_name_and_value_alone_gets_the_same_on_both_paths(escape):
    rows = [{name: 1} for name in TRICKY_NAMES] + [{"a": text} for text in TRICKY_TEXT]
    rows += [{"a": Raw(number)} for number in TRICKY_NUMBERS]
    rows += [{"a": "]]]", "b": Raw("[" * levels + "]" * levels)} for levels in (14, 15, 16)]
    for row in rows:
        lines = [record("t", dump(each, escape).encode()) for each in ({"z": [row]}, row)]
        assert_both_paths_agree([stream("t")], [lines])


@pytest.mark.parametrize("id_field", [None, "rid"])
def test_records_at_the_limits_get_the_same_on_both_paths(id_field):
    wide = [dict.fromkeys(map(str, range(count)), 0) for count in range(1021, 1026)]
    rows = [*wide, *({"a": each} for each in wide), {"a": [0] * 8193}, {"a": [0] * 8192}]
    rows += [{"a": [[0] * 8000] * 15}, {"a": "x" * 2**20}, {"_a": [{"_": 0}] * 8000}]
    lines = [record("t", dump(row).encode()) for row in rows]
    assert_both_paths_agree([stream("t")], [lines], record_id_field=id_field)


def test_any_mark_of_deletion_gets_the_same_on_both_paths():
    marks = [b"null", b"NaN", b'"NaN"', b'"null"', b"-Infinity", b"false", b"0", b"[]"]
    marks += [b'"2026-01-01"', b"1767225600", b"1.7e12", b'""']
    lines = [record("t", b'{"id":1,"_ab_cdc_deleted_at": %b}' % mark) for mark in marks]
    assert_both_paths_agree([stream("t", "append_dedup", "id")], [lines])


def test_names_that_repeat_or_are_partly_escaped_get_the_same_rows_on_both_paths():
    members = [
        *(b'"id":1', rb'"i\u0064":null', rb'"_id":"\"_id\":"', rb'"\u005Fid":"\\"'),
        *(b'"source_id":{}', b'"_ab_cdc_deleted_at":1', rb'"\u005fab_cdc_deleted_at":null'),
    ]
    lines = [record("t", b"{%b}" % b",".join(each)) for each in product(members, repeat=3)]
    entries = [stream("t", "append_dedup", "id")]
    fast, plain = (outcome(entries, [lines] * 2, only_by_walk=w)[0][0] for w in (False, True))
    assert fast == plain  # The notices may also count a value that a later one hides.


def test_a_null_that_is_dropped_hides_an_earlier_value_of_its_name_on_both_paths():
    rows = [b'{"a":1,"a":null,"b":2}', rb'{"o":{"a":1,"\u0061":null}}', b'{"a":null}']
    lines = [record("t", row) for row in rows]
    assert_both_paths_agree([stream("t")], [lines], nulls="drop", record_id_field="rid")


def test_names_with_no_end_give_the_same_rows_when_the_room_for_them_is_used_up(monkeypatch):
    monkeypatch.setattr(steps, "_ROOM_BYTES", 20_000)
    monkeypatch.setattr(stored_names, "_NESTED_ROOM", 1000)
    rows = [{"_a": 1, "m": {f"_{n}": 1, f"${n}": 2}} for n in range(200)]
    blocks = [[record("t", row) for row in rows[start::4]] for start in range(4)]
    assert_both_paths_agree([stream("t")], blocks)
    (results, *_), _ = outcome([stream("t")], blocks, only_by_walk=False)
    assert all(sorted(json.loads(text)["m"].values()) == [1, 2] for _, text, *_ in results)


def test_cdc_fields_are_cut_out_wherever_they_stand():
    members = ['"_ab_cdc_lsn":12345678901234567890', '"_ab_cdc_deleted_at":""']
    members.append('"_ab_cdc_x":["}",NaN]')
    for space, after, at, count in product(["", " ", "  "], ["", " "], range(4), range(4)):
        chosen = members[:count]
        chosen.insert(at, '"id":1')
        line = record("t", f"{{{space}{f'{space},{after}'.join(chosen)}{space}}}".encode())
        assert assert_both_paths_agree([stream("t", "append_dedup", "id")], [[line] * 2]) == 0


@pytest.mark.parametrize(
    "odd",
    [b"9007199254740993", b"NaN", b'"a"', b"[]", b"{}", b"[" * 300 + b'{"_a":1}' + b"]" * 300],
)
def test_a_declined_record_leaves_its_neighbours_alone(odd):
    good = b'{"a":[{"_b":12345678901234567890}]}'
    lines = [record("t", data) for data in (odd, good, b'{"c":%b}' % odd, good, odd)]
    assert assert_both_paths_agree([stream("t")], [lines]) <= 3


@pytest.mark.parametrize("data", [b'{"a":1} ', b' {"a":1}', b'{"a": 1}\t', b'{"a":  1}'])
def test_space_around_a_record_does_not_spoil_its_record_id(data):
    (t,) = streams = parse_catalog({"streams": [stream("t")]})
    plans = plan_tables(streams, PlanOptions(record_id_field="rid")).values()
    encoder = Encoder(plans, Report(Output(print), streams), lanes=1)
    (payload,) = [encoder.encode([Record(t, 1, data)]) for _ in range(2)][1].payloads
    assert json.loads(bytes(payload.body)).keys() == {"a", "rid"}


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.name)
def test_real_shapes_stay_on_the_fast_path(shape):
    rng = random.Random(1)
    lines = [record("t", shape.data(number, rng)) for number in range(20)]
    assert assert_both_paths_agree([shape.catalog_entry("t")], [lines]) == 0


def test_a_mapped_record_stays_on_the_fast_path():
    rules = [rule("email", "hash"), rule("address", "json", "at"), rule("tags", "omit")]
    fields = {"created_at": {"format": "date-time"}}
    fields |= {name: {} for name in ("email", "address", "tags")}
    lines = [record("t", document(n, random.Random(n)) | {"o": [{"A b": None}]}) for n in range(9)]
    options = {"field_names": "identifiers", "nulls": "drop", "timestamps": "epoch_ms"}
    streams = [{"stream": "t", "fields": rules}]
    assert (
        assert_both_paths_agree([stream("t", fields=fields)], [lines], streams=streams, **options)
        == 0
    )


def test_colliding_names_and_changed_numbers_stay_on_the_fast_path():
    rows = [{"_id": 1, "source_id": 2}, {"_id": 3}, {"a": [{"é": float("nan"), "è": 2**60}]}]
    assert assert_both_paths_agree([stream("t")], [[record("t", row) for row in rows]]) == 0

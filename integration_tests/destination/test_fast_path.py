"""The fast path gives the same rows and notices as the reference, and takes ordinary records."""

import gc
import json
import random
from itertools import product

import pytest

from benchmarks.shapes import SHAPES
from connector_kit.catalog import parse_catalog
from connector_kit.output import Output
from destination_ingress.records import Record
from destination_ingress.report.report import Report
from destination_ingress.sources.airbyte.messages import Parser
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.encode.locator import Renaming
from destination_ingress.targets.convex.encode.name_notices import NameNotices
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

KEYS = [
    *([["id"]], [["_id"]], [["Order ID"], ["k"]], [["k"], ["é"]]),
    *([["v", "k"]], [["v", "Order ID"]], [["id"], ["_ab_cdc_deleted_at"]]),
]


def outcome(path, entries, blocks, **options):
    """What each record becomes and what is logged, and the lines that reached the reference."""
    streams, log, referred = parse_catalog({"streams": entries}), [], []
    report = Report(Output(log.append), streams)
    plans = plan_tables(streams, PlanOptions(**options))
    encoder, parser, results = Encoder(plans.values(), report, lanes=4), Parser(streams, print), []
    by_reference = encoder.encode_by_reference
    encoder.encode_by_reference = lambda records: referred.extend(records) or by_reference(records)
    for lines in blocks:
        payloads, rejections = getattr(encoder, path)(parser.parse(feed(lines)).records)
        results += [(each.record.position, each.fault) for each in rejections]
        for each in payloads:
            document = json.loads(bytes(each.body), parse_int=float, parse_constant=pytest.fail)
            if id_field := plans[each.record.stream].id_field:
                document[id_field] = document[id_field].partition("-")[2]
            text = json.dumps(document, sort_keys=True)  # In which -0 is not 0, nor true 1.
            results.append((each.record.position, text, each.deletes, each.lane, each.weight))
    counts = [(tally.changed, tally.renamed) for tally in report.tallies.values()]
    return (results, counts, sorted(log)), referred


def assert_both_paths_agree(entries, blocks, **options):
    """Returns how many records the fast path declined."""
    fast, declined = outcome("encode", entries, blocks, **options)
    assert fast == outcome("encode_by_reference", entries, blocks, **options)[0]
    return len(declined)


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
        [None, None, True, False, "text", 1, number, int(number), Raw(f"{number:.17g}")]
    )


def draw_object(rng, names, depth=0):
    return {name: draw_value(rng, names, depth) for name in rng.sample(names, rng.randrange(5))}


def draw_sync(rng):
    """A few streams, whose records come mixed and share a few names, so that those often meet."""
    names = [*rng.sample(TRICKY_NAMES, 5), "v", "w", "_ab_cdc_deleted_at"]
    keys = {name: rng.choice([None, rng.choice(KEYS)]) for name in "abc"[: rng.randint(1, 3)]}
    entries = []
    for name, key in keys.items():
        inner = {"properties": {field: {} for field in rng.sample(names, 2)}}
        listed = {n: inner | {"items": inner} for n in rng.sample(names, 3) if n != "rid"}
        entries.append(stream(name, "append_dedup" if key else "append", key, fields=listed))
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
    return entries, blocks, options


def test_any_records_get_the_same_rows_and_notices_on_both_paths():
    records = declined = 0
    for seed in range(400):
        entries, blocks, options = draw_sync(random.Random(seed))
        declined += assert_both_paths_agree(entries, blocks, **options)
        records += sum(map(len, blocks))
    assert 0.1 < declined / records < 0.5  # Else one of the paths has hardly been tried.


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
    lines = [record("t", b'{"id":1,"_ab_cdc_deleted_at": %b}' % mark) for mark in marks]
    assert_both_paths_agree([stream("t", "append_dedup", "id")], [lines])


def test_names_that_repeat_or_are_partly_escaped_get_the_same_rows_on_both_paths():
    members = [
        *(b'"id":1', rb'"i\u0064":null', rb'"_id":"\"_id\":"', rb'"\u005Fid":"\\"'),
        *(b'"source_id":{}', b'"_ab_cdc_deleted_at":1', rb'"\u005fab_cdc_deleted_at":null'),
    ]
    lines = [record("t", b"{%b}" % b",".join(each)) for each in product(members, repeat=3)]
    entries = [stream("t", "append_dedup", "id")]
    fast, plain = (outcome(p, entries, [lines])[0][0] for p in ("encode", "encode_by_reference"))
    assert fast == plain  # The notices may also count a value that a later one hides.


def test_a_field_that_keeps_a_contested_name_is_in_the_warning_on_both_paths():
    entries = [stream("t", fields={"_id": {}, "$id": {}})]
    assert_both_paths_agree(entries, [[record("t", {"source_id": 1, "_id": 2})]])


@pytest.mark.parametrize(("count", "declined"), [(100, 0), (2001, 2001)])
def test_names_that_never_repeat_go_to_the_reference_once_they_are_many(count, declined):
    rows = [{"m": {f"_{n}_{part}": 1 for part in range(5)}} for n in range(count)]
    lines = [record("t", row) for row in [{"plain": 1}, *rows]]
    assert assert_both_paths_agree([stream("t")], [lines]) == declined


def sparse_rows_with_a_collision(count):
    rng, columns = random.Random(1), [f"_{number}" for number in range(100)]
    return [dict.fromkeys(["_id", "$id", *rng.sample(columns, 48)], 1) for _ in range(count)]


def test_an_object_with_a_collision_is_noted_once_and_not_once_for_each_field(monkeypatch):
    lines = [record("t", row) for row in sparse_rows_with_a_collision(10)]
    assert assert_both_paths_agree([stream("t")], [lines]) == 0
    noted = []
    monkeypatch.setattr(NameNotices, "note", lambda _, place, names: noted.append(names))
    outcome("encode", [stream("t")], [lines])
    assert len(noted) == 10


def test_objects_with_a_collision_are_not_remembered_beyond_their_block():
    (t,) = streams = parse_catalog({"streams": [stream("t")]})
    plans = plan_tables(streams, PlanOptions()).values()
    encoder = Encoder(plans, Report(Output(print), streams), lanes=1)
    for row in sparse_rows_with_a_collision(20):
        encoder.encode([Record(t, 1, json.dumps(row).encode())])
    alive = [each for each in gc.get_objects() if type(each) is Renaming]
    assert sum(each.place.plan.stream is t for each in alive) <= 102  # One for each name.


def test_cdc_fields_are_cut_out_wherever_they_stand():
    members = ['"_ab_cdc_lsn":12345678901234567890', '"_ab_cdc_deleted_at":"}"', '"_ab_cdc_x":NaN']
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
    (payload,) = encoder.encode([Record(t, 1, data)]).payloads
    assert json.loads(bytes(payload.body)).keys() == {"a", "rid"}


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.name)
def test_real_shapes_stay_on_the_fast_path(shape):
    rng = random.Random(1)
    lines = [record("t", shape.data(number, rng)) for number in range(20)]
    assert assert_both_paths_agree([shape.catalog_entry("t")], [lines]) == 0


def test_colliding_names_and_changed_numbers_stay_on_the_fast_path():
    rows = [{"_id": 1, "source_id": 2}, {"_id": 3}, {"a": [{"é": float("nan"), "è": 2**60}]}]
    assert assert_both_paths_agree([stream("t")], [[record("t", row) for row in rows]]) == 0

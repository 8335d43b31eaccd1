"""Properties of naming and values, for any JSON at all."""

import json
import tempfile
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import example, given, seed, settings
from hypothesis import strategies as st

from connector_kit.catalog import parse_catalog
from connector_kit.output import Output
from destination_ingress.commands import write
from destination_ingress.feeds.messages import Parser
from destination_ingress.plan.options import PlanOptions
from destination_ingress.plan.stream import plan_streams
from destination_ingress.reporting.report import Report
from destination_ingress.targets.convex.encoding.encoder import Encoder
from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import feed, record, stream


class Raw(str):
    """Goes into the JSON as it is."""


TRICKY_NAMES = [
    *("id", "k", "_id", "$id", "source_id", "source_source_id", "_source_id", "Order ID"),
    *("source_order_id", "é", "è", "", " ", "___", "a.b", 'q"', "b\\", "\x7f", "\ud83d", "名前"),
    *("_ab_cdc_deleted_at", "_ab_cdc_lsn", "ab_cdc_lsn", "source_ab_cdc_lsn", "$ab_cdc", "rid"),
    *("x" * 1024, "x" * 1025, "é" * 600, "a:b", "{[", "_creationTime", "$integer"),
]
TRICKY_NUMBERS = [
    *("9007199254740992", "9007199254740993", "-9007199254740993", "1" + "0" * 50, "-0.0"),
    *("0.30000000000000004", "0.12345678901234567", "99999999999999.99", "1.0000000000000000"),
    *("1e999", "-1E+999", "1e-999", "1e308", "1e-05", "1.5e20", "123456789012345678e-2", "5e-324"),
    *("NaN", "-Infinity", "9007199254740993.0", "1e0000000000000000999"),
]
TRICKY_TEXT = ['"_a":', "\\", '\\"', "]]]]", "[" * 20, "1e999,", "9" * 20, "é", "\ud83d", "$5", ":"]
names = st.sampled_from(TRICKY_NAMES) | st.sampled_from(["id", "k", "v", "w"]) | st.text(max_size=4)
scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-3, 3),
    st.integers(-(2**65), 2**65),
    st.floats(),
    st.text(max_size=5),
    st.sampled_from(TRICKY_TEXT),
    st.sampled_from(TRICKY_NUMBERS).map(Raw),
    st.integers(13, 17).map(lambda levels: Raw("[" * levels + "]" * levels)),
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=4),
    max_leaves=4,
)
objects = st.dictionaries(names, values, max_size=4)
keys = st.sampled_from(
    [None, None, [["id"]], [["_id"]], [["Order ID"], ["k"]], [["v", "k"]], [["v", "Order ID"]]]
)
styles = st.tuples(st.booleans(), st.sampled_from(["", " ", "\t \r"]))


def dump(value, escape=True, space=""):
    if isinstance(value, Raw):
        return str(value)
    if isinstance(value, dict):
        members = [
            f"{dump(k, escape)}{space}:{space}{dump(v, escape, space)}" for k, v in value.items()
        ]
        return "{" + space + f"{space},".join(members) + space + "}"
    if isinstance(value, list):
        return "[" + f"{space},".join(dump(item, escape, space) for item in value) + "]"
    return json.dumps(value, ensure_ascii=escape or "\ud83d" in str(value))


def with_key(data, key, number):
    """Most records should get past the key check."""
    data = dict(data)
    for first, *rest in key if key and number % 4 != 3 else ():
        data.setdefault(first, {rest[0]: number % 2} if rest else number % 2)
    return data


def catalog(key, listed):
    return {"streams": [stream("t", "append_dedup" if key else "append", key, fields=listed)]}


def encoded(streams, lines, id_field, path):
    """What each record becomes, and what is reported, through one of the encoder's two paths."""
    report = Report(Output(lambda _: None), streams)
    encoder = Encoder(
        plan_streams(streams, PlanOptions(record_id_field=id_field)).values(), report, lanes=4
    )
    parser, results = Parser(streams, print), []
    # Three times, since the fast path learns from the blocks before.
    for block in (lines[:1], lines, lines):
        records = parser.parse(feed(block)).records
        payloads, rejections = getattr(encoder, path)(records)
        results += [(each.record.position, each.fault) for each in rejections]
        for each in payloads:
            document = json.loads(bytes(each.body))
            if id_field and not streams[0].key:
                document[id_field] = document[id_field].partition("-")[2]
            results.append((each.record.position, document, each.deletes, each.lane, each.weight))
    (tally,) = report.tallies.values()
    return results, tally.changed, tally.told


@seed(20261225)
@settings(max_examples=600, deadline=None, database=None)
@given(
    rows=st.lists(objects, min_size=1, max_size=3),
    key=keys,
    listed=st.lists(names.filter(lambda name: name != "rid"), max_size=3),
    style=styles,
    id_field=st.sampled_from([None, None, "rid"]),
)
@example([{"a": [0] * 8193}, {"a": [0] * 8192}], None, [], (True, ""), None)
@example([dict.fromkeys(map(str, range(n)), 0) for n in (1022, 1023)], None, [], (True, ""), None)
@example([{"a": [[0] * 8000] * 15}, {"a": "x" * 2**20}], None, [], (True, ""), None)
@example([{"_id": 1}, {"_id": 1, "source_id": 2}, {"_id": 3}], None, [], (True, ""), None)
@example([{"v": {"Order ID": 1, "source_order_id": 2}}], [["v", "Order ID"]], [], (True, ""), None)
@example([{"id": 2**60, "_ab_cdc_deleted_at": None}, [1], "x"], None, [], (True, " "), None)
def test_the_fast_path_and_the_full_path_give_the_same_rows(rows, key, listed, style, id_field):
    streams = parse_catalog(catalog(key, listed))
    rows = [with_key(row, key, n) if isinstance(row, dict) else row for n, row in enumerate(rows)]
    lines = [record("t", dump(row, *style).encode()) for row in rows]
    assert encoded(streams, lines, id_field, "encode") == encoded(
        streams, lines, id_field, "encode_by_reference"
    )


@pytest.mark.parametrize("escape", [True, False])
def test_each_tricky_name_and_value_alone_gets_the_same_on_both_paths(escape):
    rows = [{name: 1} for name in TRICKY_NAMES] + [{"a": text} for text in TRICKY_TEXT]
    rows += [{"a": Raw(number)} for number in TRICKY_NUMBERS]
    rows += [{"a": "]]]", "b": Raw("[" * levels + "]" * levels)} for levels in (14, 15, 16)]
    streams = parse_catalog(catalog(None, []))
    for row in rows:
        lines = [record("t", dump(each, escape).encode()) for each in ({"z": [row]}, row)]
        assert encoded(streams, lines, None, "encode") == encoded(
            streams, lines, None, "encode_by_reference"
        )


def outline(value):
    """The structure alone, which shrinks if two fields merge."""
    if isinstance(value, dict):
        return frozenset(Counter(map(outline, value.values())).items())
    return tuple(map(outline, value)) if isinstance(value, list) else None


@seed(20261225)
@settings(max_examples=60, deadline=None, database=None)
@given(rows=st.lists(objects, min_size=5, max_size=15), listed=st.lists(names, max_size=4))
def test_any_object_is_stored_with_no_field_merged_or_is_called_invalid(rows, listed):
    texts = [dump(row) for row in rows]
    with tempfile.TemporaryDirectory() as folder, Convex(Path(folder)) as convex:
        config = convex.config(on_invalid_record="continue")
        lines = feed([record("t", text.encode()) for text in texts])
        write(config, catalog(None, listed), [lines], Output(lambda _: None))
        stored, rejected = convex.rows("t"), convex.rows("airbyte_rejected_records")
        sent = [
            m["data"]
            for r in convex.server.received("import_airbyte")
            for m in r.json()["messages"]
            if m["tableName"] == "t"
        ]
    assert {row["reason"] for row in rejected} <= {"too_deep"}
    assert stored == sent  # The server had nothing to rename, round or refuse.
    invalid = {row["position"] for row in rejected}
    valid = [json.loads(text) for line, text in enumerate(texts, 1) if line not in invalid]
    assert list(map(outline, stored)) == list(map(outline, valid))

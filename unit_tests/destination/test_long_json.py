"""With tiny windows, so that small values take the path of long ones."""

import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from connector_kit.catalog import Stream
from destination_ingress.pipeline.validation import Validation
from destination_ingress.records import Record, long_json
from destination_ingress.records.json_text import LONG_BYTES
from destination_ingress.report.rejects import LongText
from destination_ingress.sources.airbyte.messages import Parser

TEXTS = st.text('a😀"\\,:[]{} \n', max_size=12)
VALUES = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False) | TEXTS,
    lambda inner: st.lists(inner, max_size=6) | st.dictionaries(TEXTS, inner, max_size=4),
    max_leaves=12,
)
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def depth_of(value):
    members = value.values() if isinstance(value, dict) else value
    return 1 + max(map(depth_of, members), default=0) if isinstance(value, list | dict) else 0


def is_accepted(check, text):
    try:
        check(text)
    except ValueError:
        return False
    return True


@SEEDED
@given(st.dictionaries(TEXTS, VALUES), st.integers(3, 30), st.sampled_from([None, 1]))
def test_reading_in_windows_gives_what_reading_whole_gives(value, window, indent):
    text = memoryview(json.dumps(value, ensure_ascii=False, indent=indent).encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(long_json, "WINDOW_BYTES", window)
        reader = long_json.Reader(json.loads, lambda long: json.loads(bytes(long)))
        assert reader.read(text) == value
        assert {n: json.loads(bytes(t)) for n, t in long_json.members(text).items()} == value
        assert long_json.depth(text) == depth_of(value)


@SEEDED
@given(VALUES, st.integers(3, 12), st.integers(0, 99), st.sampled_from(["", *'",:[]{}\\1']))
def test_damaged_json_is_refused_exactly_when_an_ordinary_parser_refuses(value, window, at, new):
    text = json.dumps([value, value])
    at %= len(text)
    damaged = (text[:at] + new + text[at + 1 :]).encode()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(long_json, "WINDOW_BYTES", window)
        verdict = is_accepted(long_json.check, memoryview(damaged))
    assert verdict == is_accepted(json.loads, damaged)


@pytest.mark.parametrize("dialect", ["draft-07/schema#", "draft/2020-12/schema"])
@pytest.mark.parametrize(
    "rule",
    [
        {"items": {"type": "array", "items": {"maximum": 28}}},
        {"items": {"type": "array", "items": {"maximum": 29}}},
        {"minItems": 30},
        {"minItems": 31},
        {"uniqueItems": True},
        {"contains": {"const": [29, 0]}},
        {"enum": [[]]},
        {"type": "string", "maxLength": 49},
        {"type": "string", "pattern": "x$"},
        {"type": "string"},
    ],
)
def test_a_long_record_gets_the_verdict_of_a_short_one(monkeypatch, dialect, rule):
    scheme = "http" if "07" in dialect else "https"
    schema = {"$schema": f"{scheme}://json-schema.org/{dialect}", "properties": {"a": rule}}
    stream = Stream(name="shapes", schema=schema)
    points = [[n, 0] for n in range(30)]
    values = [points, [points, points], [points, points[1:]], "x" * 50]
    records = [Record(stream, n, json.dumps({"a": a}).encode()) for n, a in enumerate(values)]

    def verdicts():
        return [(r.record.position, r.cause.message) for r in Validation([stream]).sift(records)[1]]

    whole = verdicts()
    monkeypatch.setattr("destination_ingress.records.data.LONG_BYTES", 10)
    monkeypatch.setattr(long_json, "WINDOW_BYTES", 20)
    assert verdicts() == whole


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_slices_of_a_long_text_add_up_to_it(size):
    text = LongText("aé😀€b".encode())
    assert "".join(text[at : at + size] for at in range(0, len(text), size)) == "aé😀€b"


@pytest.mark.parametrize("number", ["1", "NaN"])
def test_a_long_line_is_parsed_and_validated_without_a_copy(number):
    stream = Stream(name="a", schema={"properties": {"text": {"type": "string"}}})
    data = f'{{"n":{number},"text":"😀{"x" * 8 * LONG_BYTES}"}}'
    line = f'{{"type":"RECORD","record":{{"stream":"a","data":{data}}}}}\n'.encode()
    validation = Validation([stream])
    tracemalloc.start()
    try:
        (record,), _ = validation.sift(Parser([stream], print).parse(line).records)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert bytes(record.data).decode() == data
    assert peak < len(line)

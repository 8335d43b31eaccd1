import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from source_egress.schemas import described_fields
from source_egress.values import plain, plain_text


@pytest.mark.parametrize(
    ("encoded", "expected"),
    [
        ({"$int": "KgAAAAAAAAA="}, "42"),
        ({"$integer": "//////////8="}, "-1"),
        ({"$bytes": "AP8="}, "AP8="),
        ({"$float": "AAAAAAAA+H8="}, "NaN"),
        ({"$float": "AAAAAAAA8P8="}, "-Infinity"),
        ({"$set": [{"$int": "KgAAAAAAAAA="}]}, ["42"]),
        ({"$map": [["a", {"b": {"$bytes": ""}}]]}, [["a", {"b": ""}]]),
        ({"text": "$int", "nothing": None}, {"text": "$int", "nothing": None}),
    ],
)
def test_an_encoded_value_becomes_what_the_json_format_sends(encoded, expected):
    assert plain(encoded) == expected


@pytest.mark.parametrize("encoded", ["Kg==", "not base64"])
def test_a_garbled_number_is_refused(encoded):
    with pytest.raises(ValueError):
        plain({"$int": encoded})


def test_a_field_named_like_a_keyword_stays_in_the_schema():
    fields = {name: {"type": "string"} for name in ("required", "items", "additionalProperties")}
    assert described_fields({"properties": fields, "required": ["items"]}) == fields


def test_the_invalid_schema_that_convex_gives_a_declared_record_is_mended():
    record = {"type": "object", "additionalProperties": {"type": {"type": "string"}}}
    mended = {"type": "object", "additionalProperties": True}
    assert described_fields({"properties": {"tags": record}}) == {"tags": mended}


TRICKY_TEXT = st.text('a1-:,[]{}"\\$é ') | st.sampled_from(['{"$bytes":"AA=="}', ":1,", "\\"])
# Each value as the data sync API sends it, and as the `json` format does.
PAIRS = st.recursive(
    (
        TRICKY_TEXT | st.floats(allow_nan=False, allow_infinity=False) | st.booleans() | st.none()
    ).map(lambda value: (value, value))
    | st.integers(-(2**63), 2**63 - 1).map(lambda number: (number, str(number)))
    | st.sampled_from([({"$bytes": "12+/"}, "12+/"), ({"$float": "AAAAAAAA8H8="}, "Infinity")]),
    lambda pairs: (
        st.lists(pairs).map(lambda ps: ([p[0] for p in ps], [p[1] for p in ps]))
        | pairs.map(lambda pair: ({'k"1': pair[0]}, {'k"1': pair[1]}))
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(PAIRS, st.sampled_from([(",", ":"), (" , ", " : ")]))
def test_the_text_of_the_data_sync_api_becomes_that_of_the_json_format(pair, separators):
    sent, expected = (json.dumps({"v": value}, separators=separators).encode() for value in pair)
    assert plain_text(sent) == expected

import pytest

from source_egress.schemas import described_fields
from source_egress.values import plain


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

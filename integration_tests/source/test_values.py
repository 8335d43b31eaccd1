import json
import math

import jsonschema

from integration_tests.harness.convex import Convex, user_fields
from integration_tests.source.reader import Reader, full_refresh, incremental, rows
from local_convex.values import ConvexMap, ConvexSet

STORED = {
    "big": 2**63 - 1,
    "small": -(2**63),
    "blob": b"\x00\xff",
    "nothing": None,
    "floats": [42.0, -0.0, 5e-324, math.nan, math.inf, -math.inf],
    "text": 'Größe "$int" \\ \n \u2028 😀 %d }',
    "nested": {"list": [{"id": 2**53 + 1, "nothing": None}]},
}
EXPECTED = {
    **STORED,
    "big": "9223372036854775807",
    "small": "-9223372036854775808",
    "blob": "AP8=",
    "floats": [42.0, -0.0, 5e-324, "NaN", "Infinity", "-Infinity"],
    "nested": {"list": [{"id": "9007199254740993", "nothing": None}]},
}


def spelling(value):
    """Tells 42 from 42.0 and 0.0 from -0.0, and refuses what is not strict JSON."""
    return json.dumps(value, sort_keys=True, allow_nan=False)


def test_values_are_the_same_plain_json_in_both_dialects_and_both_phases(any_source):
    any_source.deployment.insert("items", STORED)
    first = any_source.read([incremental("items")]).ok()
    any_source.deployment.insert("items", STORED)
    second = any_source.read([incremental("items")], first.states).ok()
    seen = [user_fields(row) for row in rows(first) + rows(second)]
    assert spelling(seen) == spelling([EXPECTED, EXPECTED])


def test_the_sets_and_maps_of_2023_become_lists(tmp_path):
    with Convex(tmp_path, "ingress") as convex:
        convex.deployment.insert("items", {"s": ConvexSet([7]), "m": ConvexMap([(b"a", 1)])})
        (row,) = rows(Reader(convex).read([full_refresh("items")]).ok())
        formats = [request.query for request in convex.server.received("json_schemas")]
    assert user_fields(row) == {"s": ["7"], "m": [["YQ==", "1"]]}
    assert [query.rpartition("=")[2] for query in formats] == ["json", "convex_json"]


def test_a_page_laid_out_over_many_lines_still_gives_one_line_a_record(source):
    def indent(request, forward):
        status, headers, body = forward()
        return status, headers, json.dumps(json.loads(body), indent=2).encode() + b"\r\n"

    source.deployment.insert("items", STORED)
    source.server.fail("data/sync", indent)
    (row,) = rows(source.read([full_refresh("items")]).ok())
    assert user_fields(row) == EXPECTED


def test_a_page_of_large_documents_arrives_whole(source):
    texts = [letter * 700_000 for letter in "abcde"]
    for text in texts:
        source.deployment.insert("items", {"text": text})
    assert sorted(row["text"] for row in rows(source.read([full_refresh("items")]).ok())) == texts


def test_special_floats_can_be_null_while_their_names_stay_text(any_source):
    any_source.config["special_floats"] = "null"
    stored = {**STORED, "word": "NaN", "ratio": math.nan}
    any_source.deployment.insert("items", stored)
    any_source.deployment.insert("items", {"ratio": 0.5})
    (stream,) = any_source.streams()
    first = any_source.read([incremental("items")]).ok()
    any_source.deployment.insert("items", stored)
    second = any_source.read([incremental("items")], first.states).ok()
    floats = [42.0, -0.0, 5e-324, None, None, None]
    expected = {**EXPECTED, "floats": floats, "word": "NaN", "ratio": None}
    seen = [row for row in rows(first) + rows(second) if "word" in row]
    assert spelling(list(map(user_fields, seen))) == spelling([expected, expected])
    for row in seen:
        jsonschema.validate(row, stream["json_schema"])
    ratio = jsonschema.Draft7Validator(stream["json_schema"]["properties"]["ratio"])
    assert not ratio.is_valid("NaN")

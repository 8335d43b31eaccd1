import json

import pytest

from connector_kit.errors import ConfigError
from destination_ingress.sources.catalog_builder import build_catalog

INCREMENTAL = {"supported_sync_modes": ["incremental"], "default_cursor_field": ["at"]}
FIELDS = {"json_schema": {"properties": {"id": {"type": "integer"}, "a.b": {}, "c": {}, "at": {}}}}
STREAMS = [
    {"name": "users", "source_defined_primary_key": [["id"]], **INCREMENTAL},
    {"name": "events", "namespace": "web", **INCREMENTAL},
    {"name": "events", "namespace": "app", **INCREMENTAL},
    {"name": "sheet", "supported_sync_modes": ["full_refresh"], **FIELDS},
]
DISCOVERED = "Starting\r\n" + json.dumps({"type": "CATALOG", "catalog": {"streams": STREAMS}})


def build(text=DISCOVERED, **choices):
    defaults = {"streams": [], "modes": [], "keys": [], "cursors": []}
    return [
        (entry["sync_mode"], entry["destination_sync_mode"], entry["primary_key"])
        for entry in build_catalog(text, **defaults | choices)["streams"]
    ]


@pytest.mark.parametrize("text", [DISCOVERED, json.dumps({"streams": STREAMS}, indent=2)])
def test_defaults_follow_the_key_and_the_cursor(text):
    assert build(text) == [
        ("incremental", "append_dedup", [["id"]]),
        ("incremental", "append", []),
        ("incremental", "append", []),
        ("full_refresh", "overwrite", []),
    ]


def test_a_streams_own_mode_beats_the_shared_one():
    assert build(streams=["users", "web.events"], modes=["web.events=overwrite", "append"]) == [
        ("incremental", "append", [["id"]]),
        ("full_refresh", "overwrite", []),
    ]


def test_a_column_with_a_dot_is_not_a_nested_key():
    assert build(streams=["sheet"], keys=["sheet=a.b", "sheet=c.d"]) == [
        ("full_refresh", "append_dedup", [["a.b"], ["c", "d"]])
    ]


@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ({"streams": ["user"]}, 'no stream "user". It has "users"'),
        ({"streams": ["events"]}, 'Choose from "web.events", "app.events"'),
        ({"modes": ["upsert"]}, "not a mode"),
        ({"modes": ["append_dedup"]}, "Add --key"),
        ({"keys": ["sheet=id.x"]}, 'no field "id.x"'),
        ({"cursors": ["sheet=at"]}, "cannot be read incrementally"),
        ({"keys": ["sheet=ID"]}, 'no field "ID"'),
        ({"streams": ["users"], "keys": ["sheet=id"]}, "leaves out"),
        ({"text": '{"trace":{"error":{"message":"Bad password"}}}'}, "Bad password"),
    ],
)
def test_a_wrong_choice_says_what_there_is_to_choose(choices, cause):
    with pytest.raises(ConfigError) as caught:
        build(**choices)
    assert cause in caught.value.message

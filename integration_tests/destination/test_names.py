"""Stored names stay as they were released, and names that collide are warned of."""

import json
from pathlib import Path

import pytest

from connector_kit.catalog import parse_catalog
from connector_kit.output import Output
from destination_ingress.report.report import Report
from destination_ingress.sources.airbyte.messages import Parser
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import plan_tables
from integration_tests.harness.messages import record, records, stream
from integration_tests.shaping.syncs import sync

# Each case's table and row were made by the encoder of commit acdd70a.
RELEASED = Path(__file__).with_name("released") / "stored-names.jsonl"


@pytest.mark.parametrize("path", ["encode", "encode_by_reference"])
def test_tables_and_fields_keep_the_names_of_the_last_release(path):
    for case in map(json.loads, RELEASED.read_text().splitlines()):
        name, namespace, key = case["stream"], case["namespace"], case["key"]
        mode = "append_dedup" if key else "append"
        entry = stream(name, mode, key, namespace=namespace, fields=case["listed"])
        streams = parse_catalog({"streams": [entry]})
        (plan,) = plan_tables(streams, PlanOptions()).values()
        encode = getattr(Encoder([plan], Report(Output(lambda _: None), streams), lanes=1), path)
        block = Parser(streams, print).parse(record(name, case["data"], namespace))
        (payload,) = encode(block.records).payloads
        assert (plan.table, json.loads(bytes(payload.body))) == (case["table"], case["row"])


@pytest.mark.parametrize(
    ("listed", "rows"),
    [
        ([], [{"_id": "a"}, {"source_id": "b"}]),
        ([], [{"source_id": "b"}, {"_id": "a"}]),
        ([], [{"_id": "a", "source_id": "b"}]),
        (["_id", "source_id"], [{"_id": "a"}]),
    ],
)
def test_a_collision_is_warned_of_once_with_a_mapping_that_keeps_the_fields_apart(
    convex, listed, rows
):
    streams = [stream("t", fields=listed)]
    (warning,) = sync(convex, streams, records("t", rows * 3)).ok().warnings.splitlines()
    pins = json.loads(warning.partition('"streams": ')[2])
    apart = records("t", [{"_id": "a"}, {"source_id": "b"}])
    assert not sync(convex, streams, apart, {"streams": pins}).ok().warnings
    assert convex.rows("t")[-2:] == [{"source_source_id": "a"}, {"source_id": "b"}]


def test_a_new_column_that_moves_an_old_one_is_warned_of_before_it_has_a_value(convex):
    assert not sync(convex, [stream("t", fields=["市"])], records("t", [{"市": 1}])).ok().warnings
    result = sync(convex, [stream("t", fields=["市", "式"])], records("t", [{"市": 2}])).ok()
    assert 'fields "市" and "式" collide on the stored name "source_shi"' in result.warnings


def test_an_object_with_no_end_of_colliding_names_gets_few_warnings(convex):
    rows = [{"votes": {f"_{n}": 1, f"${n}": 2}} for n in range(300)]
    result = sync(convex, [stream("t")], records("t", rows)).ok()
    assert len(result.warnings.splitlines()) == 100
    assert all(sorted(row["votes"].values()) == [1, 2] for row in convex.rows("t"))

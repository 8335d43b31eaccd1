"""Stored names stay as they were released, and as earlier runs gave them."""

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
OLD = {"_id": 1, "市": 2}


@pytest.mark.parametrize("times", [1, 2], ids=["walk", "fast path"])
def test_tables_and_fields_keep_the_names_of_the_last_release(times):
    for case in map(json.loads, RELEASED.read_text().splitlines()):
        name, namespace, key = case["stream"], case["namespace"], case["key"]
        mode = "append_dedup" if key else "append"
        entry = stream(name, mode, key, namespace=namespace, fields=case["listed"])
        streams = parse_catalog({"streams": [entry]})
        (plan,) = plan_tables(streams, PlanOptions()).values()
        encode = Encoder([plan], Report(Output(lambda _: None), streams)).encode
        block = Parser(streams, print).parse(record(name, case["data"], namespace))
        (payload,) = [encode(block.records) for _ in range(times)][-1].payloads
        assert (plan.table, json.loads(bytes(payload.body))) == (case["table"], case["row"])


def test_a_new_column_moves_no_field_of_an_earlier_run(convex):
    sync(
        convex, [stream("t", "append_dedup", "_id", fields=["_id", "市"])], [record("t", OLD)]
    ).ok()
    new = OLD | {"source_id": 3, "式": 4}
    sync(convex, [stream("t", "append_dedup", "_id", fields=[*new])], [record("t", new)]).ok()
    (row,) = convex.rows("t")
    assert (row["source_id"], row["source_shi"], sorted(row.values())) == (1, 2, [1, 2, 3, 4])


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_key_keeps_a_name_that_cannot_be_indexed(convex, is_recorded):
    def run(mode, **target):
        return sync(convex, [stream("t", mode, "Order ID")], [record("t", row)], target)

    row = {"Order ID": 1}
    run("append").ok() if is_recorded else convex.deployment.insert("t", row)
    assert "cannot index" in run("append_dedup").config_error
    run("overwrite").ok()
    assert convex.rows("t") == [row]
    rules = [{"stream": "t", "fields": [{"source": "Order ID", "target": "id"}]}]
    for mode in ("overwrite", "append_dedup"):
        run(mode, streams=rules).ok()
        assert convex.rows("t") == [{"id": 1}]


def test_identifiers_takes_effect_on_a_table_only_when_it_is_overwritten(convex):
    feed, identifiers = records("t", [{"Unit Price": 1}]), {"field_names": "identifiers"}
    for target in ({}, identifiers):
        sync(convex, [stream("t")], feed, target).ok()
    assert convex.rows("t") == [{"Unit Price": 1}] * 2
    sync(convex, [stream("t", "overwrite")], feed, identifiers).ok()
    assert convex.rows("t") == [{"unit_price": 1}]

"""Notices of renames and collisions take little memory, whatever the names, and say if they end."""

import json
import tracemalloc

import pytest

from connector_kit.catalog import parse_catalog
from connector_kit.output import Output
from destination_ingress.records import Record
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode import name_notices
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import plan_tables
from integration_tests.harness.messages import stream

LONG = "_" * 10_000
RIVALS = {"_id": 1, "$id": 2}


@pytest.fixture(params=["encode", "encode_by_reference"])
def send(request, monkeypatch):
    """Encodes one block, with room for 30 columns, and returns the lines that this logged."""
    monkeypatch.setattr(name_notices, "_MAX_COLUMNS", 30)
    (t,) = streams = parse_catalog({"streams": [stream("t")]})
    plans, logged = plan_tables(streams, PlanOptions()).values(), []
    encoder = Encoder(plans, Report(Output(logged.append), streams), lanes=1)

    def send(*rows):
        logged.clear()
        records = [Record(t, 1, json.dumps(row).encode()) for row in rows]
        assert len(getattr(encoder, request.param)(records).payloads) == len(rows)
        return b"".join(logged).decode()

    return send


@pytest.mark.parametrize(
    ("rows", "watched"),
    [
        pytest.param([{"m": {f"_{n}": 1}} for n in range(20)], (True, True), id="few"),
        pytest.param([{"m": {"_a": 1}}] * 200, (True, True), id="repeated"),
        pytest.param([{"m": {f"_{n}": 1}} for n in range(200)], (False, True), id="many nested"),
        pytest.param([{f"_{n}": 1} for n in range(200)], (False, False), id="many on top"),
        pytest.param([{f"{n:a>1000}": {"_a": 1}} for n in range(10)], (False, True), id="parents"),
        pytest.param([{"_a" + LONG: 1}, {"_a": 1}], (False, True), id="a long name"),
        pytest.param([{"_a": 1}, {"_a" + LONG: 1}], (False, True), id="a long rival"),
    ],
)
def test_a_collision_is_told_while_there_is_room_and_the_end_of_the_room_once(send, rows, watched):
    before, nested, top = send(*rows), send({"nested": RIVALS}), send(RIVALS)
    assert ("collide" in nested, "collide" in top) == watched
    assert (before + nested + top).count("too many renamed fields") == (0 if all(watched) else 1)


def test_long_names_are_not_kept_once_they_are_told(send):
    tracemalloc.start()
    try:
        for n in range(3):  # These use up the room for collisions.
            send({f"_{n}{LONG}": 1})
        before, _ = tracemalloc.get_traced_memory()
        for n in range(3, 103):
            assert "is stored as" in send({f"_{n}{LONG}": 1})
        after, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert after - before < 20 * len(LONG)

"""The real airbyte-source-convex, which is also an outside check on the local deployment."""

import pytest

from integration_tests.harness.programs import virtualenv
from integration_tests.source.reader import Reader, incremental, numbers, positions, rows, saved
from integration_tests.source.test_values import STORED

ITEMS = [incremental("items")]


@pytest.fixture
def published(convex):
    programs = virtualenv("airbyte-source-convex==0.4.51", newest_python=(3, 11))
    return Reader(convex, [str(programs / "source-convex")])


def without_nulls(result):
    return [{k: v for k, v in row.items() if v is not None} for row in rows(result)]


def ids(records):
    return {row["_id"] for row in records}


@pytest.mark.slow
def test_our_streams_and_records_equal_those_of_the_published_source(source, published):
    source.deployment.snapshot_page_size = 7
    changed, doomed, *_ = source.fill("items", range(30))
    source.deployment.insert("items", STORED)

    (theirs,), (ours,) = published.streams(), source.streams()
    for key in ("name", "source_defined_primary_key", "default_cursor_field"):
        assert ours[key] == theirs[key]
    assert ours["json_schema"]["properties"].keys() == theirs["json_schema"]["properties"].keys()

    first = published.read(ITEMS).ok()
    assert len(rows(first)) == 31
    assert without_nulls(source.read(ITEMS).ok()) == without_nulls(first)

    source.deployment.replace(changed, STORED)
    source.deployment.delete(doomed)
    source.fill("items", [30])
    state = first.states[-1:]
    second = published.read(ITEMS, state).ok()
    assert len(rows(second)) == 3
    assert without_nulls(source.read(ITEMS, state).ok()) == without_nulls(second)


@pytest.mark.slow
def test_we_continue_from_every_state_of_the_published_source(source, published):
    """Its states fall inside pages, so each may repeat part of a page but must skip nothing."""

    def write_meanwhile(request, forward):
        source.fill("items", range(300, 500))
        return forward()

    page = source.deployment.snapshot_page_size = source.deployment.delta_page_size = 150
    source.fill("items", range(300))
    source.server.fail("document_deltas", write_meanwhile)
    theirs = published.read(ITEMS).ok()
    everything = ids(source.deployment.rows("items"))
    assert ids(rows(theirs)) == everything
    phases = {(s["snapshot_has_more"], bool(s["delta_cursor"])) for s in positions(theirs, "items")}
    assert phases == {(True, False), (True, True), (False, True)}

    written = []
    for message in theirs.messages:
        if message["type"] == "RECORD":
            written.append(message["record"]["data"])
        elif message["type"] == "STATE":
            ours = source.read(ITEMS, [message["state"]]).ok()
            assert ids(written) | ids(rows(ours)) == everything
            assert len(ids(written) & ids(rows(ours))) <= page
            assert positions(ours, "items")[-1]["version"] == 2


@pytest.mark.parametrize("rounding", [float, lambda ts: int(float(ts))], ids=["float", "integer"])
def test_a_published_cursor_that_was_rounded_up_loses_no_change(any_source, rounding):
    any_source.fill("items", range(40))
    written = rows(any_source.read(ITEMS).ok())
    missed = next(row for row in written if int(float(row["_ts"] - 1)) >= row["_ts"])
    cursor = rounding(missed["_ts"] - 1)
    state = {"snapshot_cursor": None, "snapshot_has_more": False, "delta_cursor": cursor}
    result = any_source.read(ITEMS, [saved("items", state)]).ok()
    assert numbers(result) == list(range(int(missed["n"]), 40))

"""On the older routes, a small import looks just like the app's own writes to a large table."""

import itertools

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.server import answer
from integration_tests.source.import_list import ImportList
from integration_tests.source.reader import QuickReader, numbers, rows
from integration_tests.source.test_guard import ITEMS, importing

SIZE = 1100  # More than one page of `list_snapshot`.


def copied(source):
    """The states after a first read of a large table."""
    importing(source, range(SIZE)).finish()
    return source.read(ITEMS).ok().states


def has_scanned(source):
    return any(b'"cursor"' in each.body for each in source.server.received("list_snapshot"))


def test_a_large_table_gets_no_row_of_a_small_import(any_source):
    states = copied(any_source)
    running = importing(any_source, [-1])
    any_source.fill("items", [SIZE])
    second = any_source.read(ITEMS, states).ok()
    running.add([{"n": -2.0}])
    running.fail()
    third = any_source.read(ITEMS, second.states).ok()
    assert (numbers(second), numbers(third), second.warnings + third.warnings) == ([SIZE], [], "")


@pytest.mark.parametrize("vintage", ["2026-02", "2026-07"])
def test_nor_does_it_on_an_older_server(tmp_path, vintage):
    with Convex(tmp_path, vintage=vintage) as convex:
        source = QuickReader(convex)
        states = copied(source)
        importing(source, [-1]).fail()
        assert rows(source.read(ITEMS, states).ok()) == []


def test_a_failed_restore_is_not_taken_for_an_earlier_version_of_a_row(deltas_source):
    changed, _ = deltas_source.fill("items", range(2))
    states = deltas_source.read(ITEMS).ok().states
    restore = deltas_source.deployment.begin_import("items")
    restore.add({**row, "n": -1.0} for row in deltas_source.deployment.rows("items"))
    restore.fail()
    deltas_source.deployment.replace(changed, {"n": 7.0})
    assert numbers(deltas_source.read(ITEMS, states).ok()) == [7]


def test_the_list_of_imports_spares_the_scan_unless_one_may_have_written(deltas_source):
    source, imports = deltas_source, ImportList(deltas_source.convex)
    states = copied(source)
    last_id = max(row["_id"] for row in source.deployment.rows("items"))

    def scans():
        for n in (1.0, 2.0):
            source.deployment.replace(last_id, {"n": n})
        source.server.requests.clear()
        result = source.read(ITEMS, states).ok()
        states.extend(result.states)
        assert (numbers(result), "private-value" in result.logs) == ([1, 2], False)
        assert ("scans its ids" in result.logs) == has_scanned(source)
        return has_scanned(source)

    assert not scans()
    imports.fail(imports.begin("other"))
    assert not scans()
    restore = imports.begin("items", is_restore=True)
    assert scans()
    imports.complete(restore)
    assert not scans()
    imports.fail(imports.begin("items"))
    assert scans()
    for _ in range(20):  # Which pushes the failed one off the list.
        imports.complete(imports.begin("other"))
    for _ in range(2):
        source.deployment.pass_time(days=11)
        assert scans()
    assert not scans()


@pytest.mark.parametrize(
    "reply",
    [
        answer(403, {"code": "OperationNotPermitted", "message": ""}),
        answer(500),
        answer(200, {"status": "success", "value": [{"state": "of another shape"}]}),
    ],
    ids=["forbidden", "failing", "changed"],
)
def test_without_the_list_of_imports_the_table_is_scanned(deltas_source, reply):
    states = copied(deltas_source)
    importing(deltas_source, [-1]).fail()
    deltas_source.fill("items", [SIZE])
    deltas_source.server.fail_with("/api/query", itertools.repeat(reply))
    result = deltas_source.read(ITEMS, states).ok()
    assert (numbers(result), "deployment:backups:view" in result.logs) == ([SIZE], True)

"""Imports, clears and restores, and positions that a server cannot go on from."""

import itertools
import json

import pytest

from connector_kit.reading import live_rows
from integration_tests.harness.convex import KEY, Convex
from integration_tests.harness.server import Request, answer
from integration_tests.source.reader import (
    QuickReader,
    after,
    copy_of,
    full_refresh,
    incremental,
    numbers,
    positions,
    rows,
    saved,
    statuses,
)

ITEMS = [incremental("items", fields=["n"])]
BOTH = [*ITEMS, incremental("other", fields=["n"])]


def importing(source, values):
    running = source.deployment.begin_import("items")
    running.add({"n": float(n)} for n in values)
    return running


def replace(source):
    importing(source, [8, 9]).finish()


def clear(source):
    importing(source, []).finish()


def drop_and_make_again(source):
    source.deployment.drop_table("items")
    source.fill("items", [9])


def restore_an_older_backup(source):
    running = source.deployment.begin_import("items")
    running.add(source.deployment.rows("items")[1:])
    running.finish()


def without_witness(result):
    """As version 1 saved it."""
    timestamp = positions(result, "items")[-1]["timestamp"]
    return [saved("items", {"version": 1, "phase": "changes", "timestamp": timestamp})]


@pytest.mark.parametrize("lose", [replace, clear, drop_and_make_again, restore_an_older_backup])
def test_a_replaced_table_fails_its_own_stream_on_every_read_until_a_refresh(current_source, lose):
    current_source.fill("items", range(3))
    current_source.fill("other", [0])
    states = current_source.read(BOTH).ok().states
    lose(current_source)
    for n in (1, 2):
        current_source.fill("other", [n])
        result = current_source.read(BOTH, states)
        assert 'Table "items" was cleared or replaced' in result.config_error
        assert "Refresh the stream" in result.config_error
        assert (rows(result, "items"), statuses(result, "items")[-1]) == ([], "INCOMPLETE")
        assert (numbers(result, "other"), statuses(result, "other")[-1]) == ([n], "COMPLETE")
        states += result.states
        current_source.deployment.pass_time(days=10)
    table = sorted(row["n"] for row in current_source.convex.rows("items"))
    assert copy_of(current_source.read(ITEMS).ok()) == table


@pytest.mark.parametrize("has_failed_before", [False, True])
def test_continue_warns_once_and_sends_the_new_rows(current_source, has_failed_before):
    config = {"on_replaced_table": "continue"}
    current_source.fill("items", range(3))
    states = current_source.read(ITEMS).ok().states
    replace(current_source)
    if has_failed_before:
        states += current_source.read(ITEMS, states).states
    result = current_source.read(ITEMS, states, config).ok()
    assert (numbers(result), "was cleared or replaced" in result.warnings) == ([8, 9], True)
    later = current_source.read(ITEMS, result.states, config).ok()
    assert (rows(later), later.warnings) == ([], "")


def test_an_import_that_fails_on_its_last_line_changes_nothing(current_source):
    kept, *_ = current_source.fill("items", range(3))
    first = current_source.read(ITEMS).ok()
    query, lines = "tableName=items&format=jsonLines&mode=replace", b'{"n":-1}\n' * 8100
    headers = {"Authorization": f"Convex {KEY}"}
    upload = Request("POST", "/api/import", query, headers, lines + b'{"_n":1}\n', 0)
    assert current_source.server.handle(upload)[0] == 400
    assert current_source.deployment.hidden_tables() == ["items"]
    current_source.deployment.replace(kept, {"n": 7.0})
    second = current_source.read(ITEMS, first.states).ok()
    assert (numbers(second), second.warnings) == ([7], "")
    assert numbers(current_source.read([full_refresh("items")]).ok()) == [1, 2, 7]


def test_a_failed_restore_overwrites_no_row(any_source):
    any_source.fill("items", range(3))
    first = any_source.read(ITEMS).ok()
    restore = any_source.deployment.begin_import("items")
    restore.add({**row, "n": -1.0} for row in any_source.deployment.rows("items"))
    running = any_source.read(ITEMS, first.states).ok()
    restore.fail()
    failed = any_source.read(ITEMS, running.states).ok()
    assert (rows(running), rows(failed), running.warnings, failed.warnings) == ([], [], "", "")


@pytest.mark.parametrize("state_of", [lambda result: result.states, without_witness])
def test_a_first_sync_during_an_import_that_succeeds_asks_for_a_refresh(current_source, state_of):
    current_source.fill("items", range(3))
    running = importing(current_source, [10, 11])
    first = current_source.read(ITEMS).ok()
    assert numbers(first) == [0, 1, 2]
    running.add([{"n": 12.0}])
    running.finish()
    assert "cleared or replaced" in current_source.read(ITEMS, state_of(first)).config_error


def test_a_row_of_a_running_import_never_vouches_for_a_large_table(deltas_source, monkeypatch):
    monkeypatch.setattr(live_rows, "_SMALL_TABLE_ROWS", 2)
    deltas_source.pages_of(2)
    deltas_source.fill("items", range(5))
    first = deltas_source.read(ITEMS).ok()
    running = importing(deltas_source, [10])
    second = deltas_source.read(ITEMS, first.states).ok()
    running.finish()
    assert "cleared or replaced" in deltas_source.read(ITEMS, second.states).config_error


@pytest.mark.parametrize("size", [2, 2000])
def test_a_table_that_never_had_a_row_takes_an_import_without_a_refresh(current_source, size):
    clear(current_source)
    running = importing(current_source, [-1])
    first = current_source.read(ITEMS).ok()
    running.add({"n": float(n)} for n in range(size))
    running.finish()
    second = current_source.read(ITEMS, first.states).ok()
    assert (rows(first), copy_of(second)) == ([], list(range(-1, size)))


def outlive_the_witness(source):
    states = source.read(ITEMS).ok().states
    for _ in range(2):
        source.deployment.pass_time(days=10)
        source.fill("other", [0])
        states += source.read(ITEMS, states).ok().states
    return states


@pytest.mark.parametrize("event", ["nothing", "a failed import", "every row changes", "emptied"])
def test_a_table_whose_witness_has_left_retention_does_not_fail(current_source, event):
    ids = current_source.fill("items", range(3))
    states = outlive_the_witness(current_source)
    if event != "nothing":
        importing(current_source, [-1]).fail()
    for id in ids:
        if event == "every row changes":
            current_source.deployment.replace(id, {"n": 7.0})
        elif event == "emptied":
            current_source.deployment.delete(id)
    result = current_source.read(ITEMS, states).ok()
    expected = {"every row changes": [7.0] * 3, "emptied": [None] * 3}.get(event, [])
    assert ([row.get("n") for row in rows(result)], result.warnings) == (expected, "")


@pytest.mark.parametrize("lose", [replace, clear, restore_an_older_backup])
def test_a_replaced_table_is_noticed_after_its_witness_has_left_retention(current_source, lose):
    current_source.fill("items", range(3))
    states = outlive_the_witness(current_source)
    lose(current_source)
    assert "cleared or replaced" in current_source.read(ITEMS, states).config_error


def test_a_clear_is_noticed_by_a_weekly_read_of_a_long_quiet_table(current_source):
    current_source.fill("items", range(3))
    states = outlive_the_witness(current_source)
    current_source.deployment.pass_time(days=7)
    clear(current_source)
    assert "cleared or replaced" in current_source.read(ITEMS, states).config_error


def test_a_restore_in_mid_read_cannot_take_a_delete_with_it_unseen(deltas_source):
    def restore_first(request, forward):
        backup = deltas_source.deployment.rows("items")
        running = deltas_source.deployment.begin_import("items")
        running.add(backup)
        running.finish()
        return forward()

    doomed, _ = deltas_source.fill("items", range(2))
    states = outlive_the_witness(deltas_source)
    deltas_source.deployment.delete(doomed)
    deltas_source.server.fail_with("document_deltas", after(0, restore_first))
    assert "cleared or replaced" in deltas_source.read(ITEMS, states).config_error


def test_a_position_in_the_future_asks_for_a_refresh_even_once_its_time_has_come(any_source):
    any_source.fill("items", [0])
    any_source.fill("other", [1])
    now = int(positions(any_source.read(ITEMS).ok(), "items")[-1]["timestamp"])
    ahead = {"version": 1, "phase": "changes", "timestamp": str(now + 3600 * 10**9)}
    states = [saved("items", ahead)]
    for _ in range(2):
        any_source.fill("items", [2])
        result = any_source.read(BOTH, states)
        assert 'stream "items" is ahead of the server' in result.config_error
        assert "Refresh the stream" in result.config_error
        assert (rows(result, "items"), statuses(result, "other")[-1]) == ([], "COMPLETE")
        states += result.states
        any_source.deployment.pass_time(days=1)


def test_a_state_of_another_deployment_is_refused_and_still_suits_its_own(current_source, tmp_path):
    current_source.fill("items", [0])
    first = current_source.read(ITEMS).ok()
    with Convex(tmp_path) as other:
        other.deployment.insert("items", {"n": 1.0})
        astray = current_source.read(ITEMS, first.states, other.access)
    assert "another deployment" in astray.config_error
    assert rows(astray) == []
    current_source.fill("items", [2])
    assert numbers(current_source.read(ITEMS, first.states + astray.states).ok()) == [2]


def test_a_lasting_500_falls_back_and_the_data_sync_api_is_taken_up_again(source):
    source.fill("items", [0])
    first = source.read(ITEMS).ok()
    importing(source, [-1]).fail()
    source.deployment.clean_up_hidden_tables()
    source.fill("items", [1])
    second = source.read(ITEMS, first.states).ok()
    assert "keeps failing" in second.logs
    source.deployment.restart()
    source.fill("items", [2])
    third = source.read(ITEMS, second.states).ok()
    assert (numbers(second), numbers(third)) == ([1], [2])
    assert "sync_cursor" in positions(third, "items")[-1]


def test_a_404_falls_back_from_a_saved_cursor(source):
    source.fill("items", [0])
    first = source.read(ITEMS).ok()
    source.fill("items", [1])
    source.server.fail_with("/v1/", itertools.repeat(answer(404)))
    assert numbers(source.read(ITEMS, first.states).ok()) == [1]


def test_each_api_is_used_alone_where_it_can_be(current_source):
    current_source.pages_of(2)
    current_source.fill("items", range(5))
    first = current_source.read(ITEMS).ok()
    current_source.fill("items", [5])
    assert numbers(current_source.read(ITEMS, first.states).ok()) == [5]
    asked = [r for r in current_source.server.requests if "source_egress_clock" not in r.query]
    used = {r.path.rpartition("/")[2] for r in asked} & {"sync", "list_snapshot", "document_deltas"}
    older = {"list_snapshot", "document_deltas"}
    assert used == ({"sync"} if current_source.uses_data_sync else older)


@pytest.mark.parametrize("vintage", ["2026-02", "2026-06", "2026-08"])
def test_no_server_is_made_to_send_other_tables(tmp_path, vintage):
    tables_sent = set()

    def watch(request, forward):
        reply = forward()
        if reply[0] == 200:
            tables_sent.update(value["_table"] for value in json.loads(reply[2])["values"])
        return reply

    with Convex(tmp_path, vintage=vintage) as convex:
        source, states = QuickReader(convex, export_api="deltas"), []
        for route in ("list_snapshot", "document_deltas"):
            source.server.fail_with(route, itertools.repeat(watch))
        for n in range(2):
            source.fill("secrets", [n])
            source.fill("items", [n])
            result = source.read(ITEMS, states).ok()
            assert numbers(result) == [n]
            states = result.states
    assert tables_sent == {"items"}

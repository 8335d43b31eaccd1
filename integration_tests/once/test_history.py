"""`airbyte_runs`, `status`, and the size of our own tables."""

import json
import os
from contextlib import suppress

import pytest

from connector_kit.errors import ConnectorError
from destination_ingress.targets.convex import session
from destination_ingress.targets.convex.own_tables import history, locks
from integration_tests.harness.messages import record, stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.once.runs import CRASH, events

# With RUNS=1000, the limits are the real ones.
RUNS = int(os.environ.get("RUNS", 36))


def status(convex, *flags):
    return run([*DESTINATION, "status", *arguments(convex.folder, config=convex.config()), *flags])


def test_status_tells_of_each_tables_runs(runs):
    convex = runs.convex
    assert status(convex, "--max-age", "1d").code == 1 and convex.deployment.tables() == []
    rows = [record("users", {"id": 1, "name": "hunter2"}), record("users", {})]
    convex.write([stream("users", "append_dedup", "id")], rows, on_invalid_record="continue").ok()
    runs.load([{"n": 1}])
    runs.kill_after(1)
    runs.load([{"n": 2}])
    runs.is_dead = False
    assert "hunter2" not in json.dumps(runs.history())

    with convex.start([stream("slow")]) as slow:
        slow.send([{"type": "STATE", "state": {"type": "LEGACY", "data": {}}}])
        slow.next_state()
        for row in convex.deployment.rows("airbyte_locks"):
            if row.get("tables") == ["events"]:  # Its process is this one, which lives on.
                convex.deployment.replace(row["_id"], row | {"alive_seconds": -60.0})
        tables = json.loads(status(convex, "--json").stdout)["tables"]
        words = status(convex).stdout.decode()
    users = tables["users"]
    assert (users["mode"], users["key"], users["rejected_records"]) == ("upsert", ["id"], 1)
    assert users["last_run"]["counts"] == {"received": 2, "stored": 1, "deleted": 0, "rejected": 1}
    assert tables["events"]["last_run"]["outcome"] == "died"
    assert tables["events"]["last_success"]["command"] == "load"
    assert [each["outcome"] for each in tables["slow"]["under_way"]] == ["running"]
    assert "users: upsert on id" in words and "under way:    write-" in words

    assert status(convex, "--table", "users", "--max-age", "1h").code == 0
    assert status(convex, "--table", "users", "--max-age", "0s").code == 1
    assert b'table "slow"' in status(convex, "--max-age", "1h").stderr


def test_a_failed_run_is_on_record(runs):
    with pytest.raises(ConnectorError):
        runs.sync(events(), lambda _: [[{"n": 1}], CRASH])
    (row,) = runs.history()
    assert (row["command"], row["outcome"], row["tables"][0]["stored"]) == ("sync", "failed", 1)


def test_a_wrong_clock_leaves_the_servers_times_on_record(runs, monkeypatch):
    monkeypatch.setattr(session, "now_ms", lambda: history.now_ms() + 10**10)
    runs.load([{"n": 1}])
    (row,) = runs.history()
    assert (
        history.now_ms() - 60_000 < row["started_at"] <= row["ended_at"] < history.now_ms() + 60_000
    )


def test_a_history_that_cannot_be_written_fails_no_run(runs):
    runs.convex.declare("airbyte_runs", other="string")
    runs.load([{"n": 1}])
    assert runs.table.total() == 1 and 'missing from table "airbyte_runs"' in runs.logs


def test_a_key_that_cannot_read_keeps_only_its_latest_run(unreadable):
    for _ in range(3):
        unreadable.load([{"n": 1}])
    assert [row["outcome"] for row in unreadable.history()] == ["succeeded"]


def test_our_tables_stay_bounded(runs, monkeypatch):
    scale = 1 if RUNS >= 1000 else 20
    monkeypatch.setattr(history, "_KEPT_RUNS", 100 // scale)
    monkeypatch.setattr(locks, "_MOST_FENCES", 200 // scale)
    runs.convex.write([stream("rare")], [record("rare", {"n": 1})]).ok()
    largest = dict.fromkeys(("airbyte_runs", "airbyte_locks", "airbyte_receipts"), 0)
    for n in range(RUNS):

        def steps(position, n=n):
            days = range(position or 0, n + 1)
            return [*([{"day": day}, day] for day in days), *[CRASH] * (n > RUNS // 2)]

        if n % 7 == 6:
            runs.kill_after(1)
        with suppress(ConnectorError):
            runs.sync(events("day"), steps)
        largest = {t: max(most, len(runs.convex.rows(t))) for t, most in largest.items()}
    assert max(runs.table.values()) == 1 and runs.table.total() >= RUNS - 1
    assert largest["airbyte_runs"] <= 200 // scale + 6 and largest["airbyte_receipts"] <= 15
    assert largest["airbyte_locks"] <= 400 // scale + 8
    assert any(row["tables"][0]["table"] == "rare" for row in runs.history())

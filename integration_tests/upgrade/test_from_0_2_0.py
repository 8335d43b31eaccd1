"""What release 0.2.0 stored goes on working. make_released.py says how it was made."""

import json
import shutil
import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
import requests

from integration_tests.harness.convex import KEY
from integration_tests.harness.messages import stream
from integration_tests.harness.process import SOURCE, Result, arguments, run
from integration_tests.harness.server import Server
from integration_tests.harness.targets import BackfillTarget, BackfillWebhookTarget, SemiLayerTarget
from integration_tests.standins.backfill_platform import build
from integration_tests.upgrade.jobs import (
    FIRST_NIGHT_NS,
    NAMES,
    RELEASED,
    Jobs,
    contents,
    saved_config,
    send_customers,
)
from local_convex.app import create_app
from local_convex.deployment import Deployment

SECOND_NIGHT = json.loads((RELEASED / "second-night.json").read_text(encoding="utf-8"))
FINISHED = [name for name in NAMES if not name.startswith("refresh")]
KEEP_THEIR_IDS = ("appended", "upserted", "merged", "mapped")


@pytest.fixture
def stored(tmp_path):
    for name in ("deployment.db", "state.json", "refresh.json"):
        shutil.copy(RELEASED / name, tmp_path)
    with (
        closing(Deployment(tmp_path / "deployment.db")) as deployment,
        Server(create_app(deployment, key=KEY)) as server,
    ):
        access = {"deployment_url": server.url, "access_key": KEY}

        def job(name, night):
            result = getattr(Jobs(tmp_path, access), name)(night)
            assert result.code == 0, (result.stderr + result.stdout).decode()
            return {t: deployment.rows(t) for t in deployment.tables() if t.startswith(name)}

        before = {table: deployment.rows(table) for table in deployment.tables()}
        yield SimpleNamespace(deployment=deployment, access=access, before=before, job=job)


def ids(rows):
    """By the source's own `_id`, which is stored under one of these names."""
    return {(row.get("source_source_id") or row["source_id"], row["_id"]) for row in rows}


def assert_as_after_the_second_night(tables, job):
    expected = {table: rows for table, rows in SECOND_NIGHT.items() if table.startswith(job)}
    assert expected and {table: contents(rows) for table, rows in tables.items()} == expected


def test_the_fixtures_are_of_the_formats_that_they_stand_for(stored):
    with closing(sqlite3.connect(f"file:{RELEASED}/deployment.db?immutable=1", uri=True)) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (2,)
    for table in ("airbyte_sync_state", "airbyte_generations", "airbyte_rejected_records"):
        assert {row["version"] for row in stored.before[table]} == {1}
    assert "UNFINISHED_REFRESH" in (RELEASED / "refresh.json").read_text()
    assert any("UNFINISHED_REFRESH" in row["text"] for row in stored.before["airbyte_sync_state"])


@pytest.mark.parametrize("job", FINISHED)
def test_the_same_command_again_leaves_each_row_once_under_its_names(stored, job):
    tables = stored.job(job, 1)
    assert tables.keys() == {table for table in stored.before if table.startswith(job)}
    for table, rows in tables.items():
        before = stored.before[table]
        times = 2 if job == "load_appended" else 1  # A finished append appends again.
        assert contents(rows) == contents(before * times), table
        if table.endswith((*KEEP_THEIR_IDS, "refreshed")):  # That refresh is a retry of its job.
            assert ids(before) <= ids(rows), table


@pytest.mark.parametrize("job", FINISHED)
def test_the_next_night_gives_the_rows_that_the_release_gave_and_keeps_their_ids(stored, job):
    tables = stored.job(job, 2)
    assert_as_after_the_second_night(tables, job)
    for table, rows in tables.items():
        if table.endswith(KEEP_THEIR_IDS):
            gone = {name for name, _ in ids(stored.before[table]) - ids(rows)}
            assert gone == ({"r3"} if table.endswith("merged") else set()), table


@pytest.mark.parametrize("job", ["refresh_file", "refresh_convex"])
def test_an_unfinished_refresh_is_done_again_and_then_no_more(stored, job):
    refreshed = stored.job(job, 2)
    assert_as_after_the_second_night(refreshed, job)
    table = f"{job}_appended"
    assert ids(refreshed[table]).isdisjoint(ids(stored.before[table]))
    assert stored.job(job, 2)[table] == refreshed[table]


def test_old_rejected_records_stay_beside_new_ones(stored):
    stored.job("write_mapped", 2)
    old, new = stored.deployment.rows("airbyte_rejected_records")
    assert [old] == stored.before["airbyte_rejected_records"]
    assert (new["reason"], new["record"]) == (old["reason"], old["record"])


def versions(result):
    return {(record["data"]["_id"], record["data"]["_ts"]) for record in result.records}


@pytest.mark.parametrize("api", ["auto", "deltas"])
@pytest.mark.parametrize("mode", ["incremental", "full_refresh"])
def test_the_source_goes_on_from_each_state_and_repeats_no_record(stored, tmp_path, mode, api):
    ahead = FIRST_NIGHT_NS + 3600 * 10**9 - time.time_ns()  # Convex keeps changes for 14 days.
    stored.deployment.clock = lambda: time.time_ns() + ahead
    config = saved_config("source", **stored.access, export_api=api)
    entry = stream("items", "append_dedup" if mode == "incremental" else "overwrite", "_id")
    lines = (RELEASED / f"{mode}-{api}.jsonl").read_bytes().splitlines(keepends=True)
    ends = [n for n, line in enumerate(lines, 1) if json.loads(line)["type"] == "STATE"]
    if mode == "full_refresh":
        ends.pop()  # After a finished one, the next starts afresh.
    assert ends
    for end in ends:
        start = Result(0, b"".join(lines[:end]))
        assert start.states[-1]["stream"]["stream_state"]["version"] == 2
        files = arguments(tmp_path, config=config, catalog={"streams": [entry]}, state=start.states)
        rest = run([*SOURCE, "read", *files]).ok()
        rows = [record["data"] for record in start.records + rest.records]
        assert versions(start).isdisjoint(versions(rest))
        copy = {row["_id"]: row for row in rows}.values()
        assert sorted(row["n"] for row in copy if not row["_deleted"]) == [2, 3, 4, 10, 11]


def send_the_released_requests(target, name):
    for request in json.loads((RELEASED / f"{name}-requests.json").read_text(encoding="utf-8")):
        url, body = target.server.url + request["url"], request["body"].encode()
        requests.post(url, body, headers=request["headers"], timeout=60).raise_for_status()


def test_the_deployed_webhook_connector_knows_its_documents_again(tmp_path):
    with BackfillWebhookTarget(tmp_path) as webhook:
        webhook.service.deploy(build(RELEASED / "connector"))
        send_the_released_requests(webhook, "webhook")
        before = webhook.service.documents("customer")
        config = saved_config("webhook", webhook_url=webhook.target["webhook_url"])
        send_customers(webhook, config).ok()
        assert len(before) == 5 and webhook.service.documents("customer") == before
        send_customers(webhook, config, "new").ok()
        assert len(webhook.service.documents("customer")) == 6


def test_backfills_rest_api_knows_its_documents_again(tmp_path):
    with BackfillTarget(tmp_path) as rest:
        send_the_released_requests(rest, "rest")
        before = rest.ids("customers")
        send_customers(rest, saved_config("rest", base_url=rest.server.url)).ok()
        assert len(before) == 5 and rest.ids("customers") == before
        assert len(rest.server.received(rest.write_route)) == 10


def test_a_saved_semilayer_config_still_syncs(tmp_path):
    with SemiLayerTarget(tmp_path) as semilayer:
        config = saved_config("semilayer", base_url=semilayer.server.url)
        assert send_customers(semilayer, config, 7, "a b").ok().warnings == ""
        assert semilayer.ids("customers") == ["7", "a b"]

import itertools
import json

import pytest

from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.sync_state import StateInConvex
from destination_ingress.targets.convex.settings import ConvexSettings
from integration_tests.harness.convex import Convex
from integration_tests.harness.process import Running
from integration_tests.harness.server import answer, lose_reply
from integration_tests.sync.nights import CRASH, Nights, at, positions, rows, said, wait_until

TABLE = "airbyte_sync_state"
REFUSAL = answer(401, {"code": "BadAdminKey", "message": "No"})
OLD, NEW = (json.dumps([letter * 4_500_000]) for letter in "ab")  # Three requests each.


def nights_on(convex):
    night = Nights(convex)
    night.state_flags = ["--state-in-convex", "shop"]
    return night


def opened(convex, name="shop"):
    """The store of a new run, and the state that it finds."""
    settings = ConvexSettings(type="convex", **convex.access)
    policy = RetryPolicy(sleep=lambda _seconds: None)
    store = StateInConvex(name, Deployment(settings, Output(lambda _line: None), policy))
    return store, store.read()


def save(convex, text, name="shop"):
    store, _ = opened(convex, name)
    store.prepare()
    store.write(text)


@pytest.mark.parametrize("deployment", [{"export_enabled": False}, {"dialect": "ingress"}])
def test_a_state_over_a_mebibyte_outlives_a_failed_night(tmp_path, deployment):
    cursor = {"id": 2**63 - 1, "seen": '😀é\\"\n' * 60_000}
    with Convex(tmp_path, **deployment) as convex:
        night = nights_on(convex)
        night.streams = night.streams[:2]
        said(night([*rows("users", 1), at("users", cursor)]))
        said(night([*rows("events", 1), at("events", 1), CRASH]), 1)
        said(night([at("users", 2)]))
        assert len(night.handed) > 2**20
        assert positions(night.handed) == {"users": cursor, "events": 1}
        assert [row["version"] for row in convex.rows(TABLE)] == [1]


def test_a_signal_saves_the_state_that_was_waiting_for_its_turn(convex):
    night = nights_on(convex)
    steps = [at("users", 1), ["wait for", "saved"], at("users", 2), *rows("users", 3)]
    with Running(night.command([*steps, ["wait for", "ever"]])) as running:
        wait_until(lambda: "users" in str(convex.rows(TABLE)))
        (convex.folder / "saved").touch()
        wait_until(lambda: convex.rows("users"))
        running.process.terminate()
        running.wait()
    assert positions(opened(convex)[1]) == {"users": 2}


def test_a_dry_run_creates_no_table(convex):
    said(nights_on(convex)([*rows("prices", 1), at("users", 1)], "--dry-run"))
    assert not convex.server.received("add_primary_key_indexes") and convex.rows(TABLE) == []


def test_a_key_that_cannot_read_fails_before_the_source_starts(tmp_path):
    with Convex(tmp_path, can_view_data=False) as convex:
        night = nights_on(convex)
        assert "deployment:data:view" in said(night([]), 1) and night.calls == []


def test_a_state_that_cannot_be_saved_fails_the_sync(convex):
    save(convex, "[]")
    convex.server.fail(convex.write_route, None, REFUSAL)
    words = said(nights_on(convex)([*rows("users", 1), at("users", 1)], "--stream", "users"), 1)
    assert "The latest state was not saved" in words


@pytest.mark.parametrize("parts_stored", [0, 1, 2])
def test_a_save_that_is_cut_short_leaves_the_one_before(convex, parts_stored):
    save(convex, OLD)
    faults = itertools.chain([None] * parts_stored, itertools.repeat(REFUSAL))
    convex.server.fail_with(convex.write_route, faults)
    with pytest.raises(ConnectorError):
        save(convex, NEW)
    convex.server.heal()
    assert opened(convex)[1] == OLD
    save(convex, "[]")
    assert [row["text"] for row in convex.rows(TABLE)] == ["[]"]


def test_a_lost_reply_spoils_no_save(convex):
    save(convex, OLD)
    convex.server.fail(convex.write_route, *[lose_reply, None] * 3)
    save(convex, NEW)
    assert opened(convex)[1] == NEW
    save(convex, "[]")
    assert len(convex.rows(TABLE)) == 1


def test_two_runs_under_one_name_leave_one_whole_state_and_other_names_alone(convex):
    save(convex, "[1]", name="crm")
    save(convex, "[]")
    (first, _), (second, _) = opened(convex), opened(convex)
    first.write(OLD)
    second.write(NEW)
    assert opened(convex)[1] in (OLD, NEW) and opened(convex, "crm")[1] == "[1]"


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ({"version": 2.0}, "a newer destination-ingress"),
        ({"save_id": "a", "part": 2.0, "parts": 2.0, "sequence": 1.0}, "missing or were edited"),
    ],
)
def test_rows_that_cannot_be_trusted_are_refused(convex, row, complaint):
    convex.deployment.insert(TABLE, {"name": "shop", **row})
    with pytest.raises(ConnectorError, match=complaint):
        opened(convex)

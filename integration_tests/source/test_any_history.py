"""Random histories of a table. After each read its copy is right, or it asks for a refresh."""

import itertools
import os
import random
import threading

import pytest

from connector_kit.reading import live_rows
from connector_kit.reading.guard import Guard, Sieve
from connector_kit.reading.imports import RecentImports
from connector_kit.reading.sync_routes import SyncRoutes
from integration_tests.harness.convex import Convex
from integration_tests.harness.server import answer
from integration_tests.source.import_list import ImportList
from integration_tests.source.reader import QuickReader, incremental, rows, statuses

TABLE = "items"
STREAMS = [incremental(TABLE, fields=["n"])]
# The server, and the config.
SETUPS = {
    "data sync": ({}, {}),
    "latest only": ({}, {"latest_only": True}),
    "deltas": ({}, {"export_api": "deltas"}),
    "deltas, imports listed": ({}, {"export_api": "deltas"}),
    "no cursor conversion": ({"vintage": "2026-07"}, {}),
    "no data sync": ({"vintage": "2026-02"}, {}),
}


@pytest.fixture(autouse=True)
def a_table_of_several_pages_is_large(monkeypatch):
    monkeypatch.setattr(live_rows, "_SMALL_TABLE_ROWS", 2)


class App:
    """Does to a table all that an app and its operators can."""

    def __init__(self, deployment, chance, imports):
        self.deployment = deployment
        self.imports = imports
        self.chance = chance
        self.numbers = map(float, itertools.count())
        self.running_import = self.listed_import = None
        self.tables_lost = 0
        self.lock = threading.Lock()

    def table(self):
        return {row["_id"]: row["n"] for row in self.deployment.rows(TABLE)}

    def act(self, times):
        weights = {
            self.insert: 8,
            self.update: 5,
            self.delete: 6,
            self.wait: 4,
            self.begin_import: 1.5,
            self.go_on_importing: 2,
            self.end_import: 2,
            self.clear: 0.3,
            self.drop: 0.3,
        }
        with self.lock:
            for action in self.chance.choices(list(weights), list(weights.values()), k=times):
                action()

    def insert(self):
        self.deployment.insert(TABLE, {"n": next(self.numbers)})

    def update(self):
        if ids := list(self.table()):
            self.deployment.replace(self.chance.choice(ids), {"n": next(self.numbers)})

    def delete(self):
        if ids := list(self.table()):
            self.deployment.delete(self.chance.choice(ids))

    def wait(self):
        """Long enough for a snapshot of the data sync API to turn to the log."""
        self.deployment.pass_time(seconds=31)
        self.deployment.insert("other", {})

    def begin_import(self):
        if not self.running_import:
            self.listed_import = self.imports.begin(TABLE)
            self.running_import = self.deployment.begin_import(TABLE)
            if self.chance.random() < 0.5:  # A restore keeps the ids.
                self.running_import.add({"_id": id, "n": next(self.numbers)} for id in self.table())

    def go_on_importing(self):
        if self.running_import:
            self.running_import.add({"n": next(self.numbers)} for _ in range(3))

    def end_import(self):
        ending, self.running_import = self.running_import, None
        if ending and self.chance.random() < 0.5:
            ending.finish()
            self.imports.complete(self.listed_import)
            self.tables_lost += 1
        elif ending:
            ending.fail()
            self.imports.fail(self.listed_import)

    def clear(self):
        if not self.running_import:
            self.deployment.begin_import(TABLE).finish()
            self.tables_lost += 1

    def drop(self):
        if not self.running_import:
            self.deployment.drop_table(TABLE)
            self.tables_lost += 1
            self.insert()


class Copy:
    """A destination, and the platform that keeps its state."""

    def __init__(self, app):
        self.rows, self.state = {}, []
        self.has_asked = False
        self.tables_lost_before = app.tables_lost

    def store(self, messages, states_kept=None):
        for message in messages:
            if row := message.get("record", {}).get("data"):
                self.rows.pop(row["_id"], None)
                self.rows |= {} if row["_deleted"] else {row["_id"]: row["n"]}
        states = [message["state"] for message in messages if "state" in message]
        self.state += states[:states_kept]


def live_through(folder, setup, seed, rounds=7):
    server_options, config = SETUPS[setup]
    chance = random.Random(f"{setup} {seed}")
    with Convex(folder, **server_options) as convex:
        deployment, source = convex.deployment, QuickReader(convex)
        deployment.sync_page_size = deployment.snapshot_page_size = chance.choice([2, 5, 100])
        deployment.delta_page_size = chance.choice([6, 128])
        deployment.sync_order = chance.choice(["oldest_first", "newest_first"])
        deployment.retention_days = 2
        app = App(deployment, chance, ImportList(convex, is_served="imports listed" in setup))
        for _ in range(chance.choice([1, 12])):
            app.insert()
        copy = Copy(app)

        def busy(request, forward):
            app.act(chance.randint(0, 2))
            return forward()

        def read():
            result = source.read(STREAMS, copy.state, config)
            if result.code and "Refused" not in result.error["message"]:
                assert "was cleared or replaced" in result.config_error
                assert statuses(result, TABLE)[-1] == "INCOMPLETE"
                assert app.tables_lost > copy.tables_lost_before, "It asked without cause."
            return result

        for _ in range(rounds):
            # Reads that race with the app, and that may be refused or killed.
            for _ in range(chance.randint(0, 2)):
                app.act(chance.randint(0, 4))
                refusal = [answer(400, {"code": "Refused"})] * chance.randint(0, 1)
                convex.server.fail("/api/", *[busy] * chance.randint(2, 12), *refusal)
                messages = read().messages
                convex.server.heal()
                if chance.random() < 0.5:
                    copy.store(messages)
                else:  # Records outrun states. Without its first state no source could know them.
                    copy.store(messages[: chance.randint(0, len(messages))], chance.randint(1, 3))
            app.act(chance.randint(0, 6))
            result = read()
            copy.store(result.messages)
            if result.code == 0:
                assert not copy.has_asked, "It stopped asking before it got its refresh."
                assert copy.rows == app.table(), "The copy is silently wrong."
                # Witnesses leave retention, though the cursor does not. No import takes days.
                for _ in range(1 if app.running_import else chance.choice([1, 1, 2])):
                    deployment.pass_time(days=0 if app.running_import else 1.5)
                    deployment.insert("other", {})
                    quiet = read().ok()
                    assert rows(quiet) == []
                    copy.store(quiet.messages)
            elif chance.random() < 0.3:
                copy.has_asked = True
            else:
                copy = Copy(app)


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("seed", range(int(os.environ.get("SOURCE_HISTORIES", 2))))
def test_after_each_read_the_copy_is_right_or_asks_for_a_refresh_with_cause(tmp_path, setup, seed):
    live_through(tmp_path, setup, seed)


@pytest.mark.parametrize(
    ("setup", "owner", "name", "stub"),
    [
        ("data sync", Guard, "check", lambda *_: None),
        ("data sync", SyncRoutes, "tablets", lambda *_: 1),
        ("deltas", Sieve, "sift", lambda _sieve, revisions, _page: (revisions, revisions)),
        ("deltas, imports listed", RecentImports, "may_have_hidden_rows", lambda *_: False),
    ],
    ids=["the witness", "the count of tablets", "the sieve", "the list of imports"],
)
def test_a_copy_goes_silently_wrong_without(tmp_path, monkeypatch, setup, owner, name, stub):
    monkeypatch.setattr(owner, name, stub)
    with pytest.raises(AssertionError, match="silently wrong"):
        for seed in range(30):
            live_through(tmp_path, setup, seed)

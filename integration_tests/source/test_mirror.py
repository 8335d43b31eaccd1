"""This source piped into our destination, from one local deployment to another."""

import itertools
import random
import threading

import pytest

from integration_tests.harness.convex import Convex, user_fields
from integration_tests.harness.server import answer, drop_connection
from integration_tests.source.reader import Reader, incremental

TABLES = ["users", "orders"]
STREAMS = [incremental(table, fields=["_id", "n", "note"]) for table in TABLES]


class App:
    """Writes to a deployment at random."""

    def __init__(self, deployment, seed):
        self.deployment = deployment
        self.random = random.Random(seed)
        self.ids = []
        self.lock = threading.Lock()

    def document(self):
        return {"n": self.random.random(), "note": self.random.choice([None, "", "Größe"])}

    def insert(self, table):
        self.ids.append(self.deployment.insert(table, self.document()))

    def work(self, writes):
        with self.lock:
            for _ in range(writes):
                kind = self.random.choice(["insert", "update", "delete"])
                if kind == "insert" or not self.ids:
                    self.insert(self.random.choice([*TABLES, "unselected"]))
                elif kind == "update":
                    self.deployment.replace(self.random.choice(self.ids), self.document())
                else:
                    self.deployment.delete(self.ids.pop(self.random.randrange(len(self.ids))))


@pytest.mark.parametrize(
    ("seed", "dialect"), [(1, "streaming_import"), (2, "streaming_import"), (3, "ingress")]
)
def test_a_copy_ends_equal_to_a_busy_original_despite_interruptions(tmp_path, seed, dialect):
    chance = random.Random(seed)
    with Convex(tmp_path, dialect) as original, Convex(tmp_path, dialect) as copy:
        original.deployment.snapshot_page_size = original.deployment.sync_page_size = 4
        original.deployment.delta_page_size = 5
        source, app = Reader(original), App(original.deployment, seed)
        for table in TABLES * 20:
            app.insert(table)

        def busy(request, forward):
            app.work(2)
            return forward()

        states = []
        for interruption in ["refusal", "kill", None, "lost states", "refusal", "kill"]:
            app.work(40)
            faults = [busy, drop_connection, *[busy] * chance.randint(2, 3)]
            if interruption == "refusal":
                faults.append(answer(400))
            original.server.fail_with("/api/", itertools.chain(faults, itertools.repeat(busy)))
            result = source.read(STREAMS, states)
            assert bool(result.code) == (interruption == "refusal")
            lines = result.stdout.splitlines()
            original.server.heal()
            if interruption == "kill":
                lines = lines[: chance.randint(len(lines) // 3, len(lines))]
            echoed = copy.write(STREAMS, lines).states
            # A platform stores states now and then, so a crash can lose the latest. If that took
            # a stream's very first state, no source could know which rows to send deletes for.
            states += echoed[: len(echoed) // 2] if interruption == "lost states" else echoed

        copy.write(STREAMS, source.read(STREAMS, states).ok().stdout).ok()
        for table in TABLES:
            expected = {row["_id"]: user_fields(row) for row in original.deployment.rows(table)}
            copied = copy.rows(table)
            assert len(copied) == len(expected) > 0
            assert {r["source_id"]: {"n": r["n"], "note": r["note"]} for r in copied} == expected

"""Our runs, in any mode and however they end, between the writes of a live app."""

import itertools
import random
from collections import Counter
from unittest import mock

import pytest

from destination_ingress.targets.convex.guards.table import TableGuard
from integration_tests.guards.runs import refer_to_t
from integration_tests.harness.convex import Convex, user_fields
from integration_tests.harness.messages import records, status, stream
from integration_tests.harness.server import answer
from integration_tests.shaping.syncs import mapping, rule, sync

SEEDS = range(16)
STEPS = 14


class History:
    def __init__(self, convex, seed):
        self.convex, self.rng = convex, random.Random(seed)
        self.apps_rows, self.starred, self.referred = {}, set(), set()
        self.outcomes = Counter()
        self.habit = self._choices()
        refer_to_t(convex)

    def step(self):
        self.rng.choices([self._run, self._add_a_row, self._star, self._refer], [12, 1, 1, 1])[0]()
        stored = self._stored()
        assert all(stored.get(id_) == row for id_, row in self.apps_rows.items())
        assert all(stored.get(id_, {}).get("starred") for id_ in self.starred)
        assert self.referred <= stored.keys()

    def _stored(self):
        return {row["_id"]: user_fields(row) for row in self.convex.deployment.rows("t")}

    def _add_a_row(self):
        row = self.rng.choice([{"note": "the app's"}, {"v": 1.0}])
        self.apps_rows[self.convex.deployment.insert("t", row)] = row

    def _star(self):
        if ours := [id_ for id_ in self._stored() if id_ not in self.apps_rows]:
            self.starred.add(id_ := self.rng.choice(ours))
            self.convex.deployment.patch(id_, {"starred": True})

    def _refer(self):
        """To a row that the source keeps. It may rightly delete others."""
        lasting = [i for i, row in self._stored().items() if row.get("email") == "0@example.com"]
        if lasting:
            self.referred.add(lasting[0])
            self.convex.deployment.insert("notes", {"of": lasting[0]})

    def _choices(self):
        choose = self.rng.choice
        mode = choose(["append", "append_dedup", "overwrite", "overwrite"])
        key = choose(["id", "id", "email", *[None] * (mode != "append_dedup")])
        return mode, key, choose([False, False, True]), choose(["auto"] * 4 + ["atomic", "clear"])

    def _run(self):
        rng, convex = self.rng, self.convex
        if rng.random() < 0.25:
            self.habit = self._choices()
        mode, key, casts, strategy = self.habit
        extra = rng.choice([{}, {"a": 1}, {"b": 2}])
        rows = [
            {"id": n, "email": f"{n}@example.com", "v": rng.randint(0, 1), **extra}
            for n in range(40)
            if n == 0 or rng.random() < 0.9
        ]
        end = rng.choices(["whole", "unproved", "cut", "failed", "refused"], [6, 2, 1, 1, 1])[0]
        messages = records("t", rows[:3] if end in ("cut", "failed") else rows)
        messages += {"whole": [status("t", "COMPLETE")], "failed": [status("t", "INCOMPLETE")]}.get(
            end, []
        )
        if end == "refused":
            faults = itertools.chain([None] * rng.randint(2, 14), itertools.repeat(answer(401)))
            convex.server.fail_with("/api/", faults)
        takes_over = rng.random() < 0.15
        options = mapping(*[rule("id", "string")] * casts, overwrite_strategy=strategy)
        options |= {"take_over": ["t"] * takes_over}
        before = self._stored()
        result = sync(convex, [stream("t", mode, key)], messages, options)
        convex.server.heal()
        if takes_over:
            stored = self._stored()
            self.apps_rows = {i: row for i, row in self.apps_rows.items() if i in stored}
            self.starred = {i for i in self.starred if "starred" in stored.get(i, ())}
            self.referred &= stored.keys()
        self.outcomes[mode, result.code] += 1
        if result.code == 0:
            is_small = len(before.keys() - self.apps_rows) <= 13  # Then a cut cannot be told.
            sent = (
                rows[:3] if end in ("cut", "failed") and (mode != "overwrite" or is_small) else rows
            )
            sent = [{**row, "id": str(row["id"])} for row in sent] if casts else sent
            self._check(mode, key, before, sent)

    def _check(self, mode, key, before, sent):
        old = [row for id_, row in before.items() if id_ not in self.apps_rows]
        held = [row for id_, row in self._stored().items() if id_ not in self.apps_rows]
        if mode == "append_dedup":  # As people tell rows apart, whatever the key's type.
            identities = {_identity(row[key]) for row in sent}
            old = [row for row in old if _identity(row[key]) not in identities]
        assert _multiset(held) == _multiset(sent if mode == "overwrite" else old + sent)


def _identity(value):
    return str(value).removesuffix(".0")


def _multiset(rows):
    return Counter(frozenset(row.items()) for row in rows)


def histories(folder):
    for seed in SEEDS:
        with Convex(folder, export_enabled=seed % 3 > 0) as convex:
            history = History(convex, seed)
            for _ in range(STEPS):
                history.step()
            yield history


def test_what_the_app_wrote_stays_and_a_run_that_succeeds_leaves_the_source(tmp_path, monkeypatch):
    monkeypatch.setenv("CONNECTOR_BACKOFF_SECONDS", "0.0001")
    outcomes = sum((history.outcomes for history in histories(tmp_path)), Counter())
    assert all(outcomes[mode, 0] >= 10 for mode in ("append", "append_dedup", "overwrite"))
    assert outcomes["overwrite", 1] >= 10


def test_that_does_not_hold_without_the_guard_for_the_apps_fields(tmp_path, monkeypatch):
    monkeypatch.setenv("CONNECTOR_BACKOFF_SECONDS", "0.0001")
    with mock.patch.object(TableGuard, "judge_survey"), pytest.raises(AssertionError):
        list(histories(tmp_path))

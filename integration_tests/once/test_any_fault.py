"""Whatever the network does and whenever a run is killed, rerunning gives each record once."""

import itertools
import os
import random
import threading
from contextlib import suppress

import pytest

from connector_kit.errors import ConnectorError
from destination_ingress.targets.convex.own_tables.locks import Locks
from destination_ingress.targets.convex.own_tables.receipts import Receipts
from integration_tests.once.runs import CRASH, events, multiset

SEEDS = range(int(os.environ.get("SEEDS", 3)))
MOST_RUNS = 60


class Network:
    """Drops, delays and repeats requests and answers, and kills the client."""

    def __init__(self, runs, chance):
        self._runs, self._chance = runs, chance
        self._held = []
        self._lock = threading.Lock()
        runs.meet = runs.always = self._meet

    def _meet(self, request, forward):
        with self._lock:
            weights = {"pass": 70, "drop": 4, "lose": 6, "delay": 8, "repeat": 8, "kill": 4}
            (fate,) = self._chance.choices(list(weights), list(weights.values()))
            before, after = (self._due() for _ in range(2))
            if fate in ("delay", "repeat", "kill") and request.path.endswith("records"):
                self._held.append(forward)
        for late in before:
            late()
        reply = forward() if fate in ("pass", "lose", "repeat") else None
        for late in after:
            late()
        if fate == "kill":
            self._runs.kill()
        return None if fate == "lose" else reply

    def _due(self):
        due = [each for each in self._held if self._chance.random() < 0.07]
        self._held = [each for each in self._held if each not in due]
        return due

    def deliver_the_rest(self):
        while self._held:
            self._held.pop()()


class Feed:
    """Rows with many equal ones, read in another order each time, by a source that can crash."""

    def __init__(self, chance, has_cursor, kinds=3):
        self._chance, self._has_cursor, self._kinds = chance, has_cursor, kinds
        self.stream = events("day" if has_cursor else None)
        self.pages = []

    def grow(self):
        for _ in range(3):
            day = {"day": len(self.pages)} if self._has_cursor else {}
            size = self._chance.randint(1, 6)
            self.pages.append([day | {"n": self._kind()} for _ in range(size)])

    def _kind(self):
        return self._chance.randrange(self._kinds)

    @property
    def rows(self):
        return list(itertools.chain(*self.pages))

    def steps(self, position):
        # A cursor's last value is read again. An offset is not.
        first = 0 if position is None else position + (not self._has_cursor)
        for number, page in list(enumerate(self.pages))[first:]:
            rows = self._chance.sample(page, len(page))
            if self._chance.random() < 0.1:
                yield rows[:-1]
                yield CRASH
            yield [*rows, number]


def until_it_succeeds(runs, command):
    """A run that is killed just after it has recorded its success counts as one."""
    successes = {run["name"] for run in runs.history() if run["outcome"] == "succeeded"}
    for _ in range(MOST_RUNS):
        with suppress(ConnectorError):
            command()
        if any(r["outcome"] == "succeeded" and r["name"] not in successes for r in runs.history()):
            return
    raise TimeoutError(runs.logs)


def load(runs, chance):
    feed = Feed(chance, has_cursor=False)
    feed.grow()
    feed.grow()
    from_python = chance.random() < 0.5
    until_it_succeeds(runs, lambda: (runs.load_rows if from_python else runs.load)(feed.rows))
    return feed


def sync(runs, chance, has_cursor):
    feed = Feed(chance, has_cursor)
    for _night in range(2):
        feed.grow()
        until_it_succeeds(runs, lambda: runs.sync(feed.stream, feed.steps))
    return feed


def platform(runs, chance, has_cursor):
    """Without a cursor, only what the rows hold can tell which state the platform kept."""
    feed, position = Feed(chance, has_cursor, kinds=3 if has_cursor else 10**6), None
    for job in range(2):
        feed.grow()
        for _ in range(MOST_RUNS):
            echoed = runs.attempt(job, feed.stream, feed.steps, position)
            if not runs.is_dead and len(feed.pages) - 1 in echoed:
                break
            position = chance.choice([position, *echoed[:-1]] + echoed[-1:] * 2)
            if position == len(feed.pages) - 1:
                break
        position = len(feed.pages) - 1
    return feed


STORIES = {
    "load": load,
    "sync by offset": lambda *given: sync(*given, has_cursor=False),
    "sync by cursor": lambda *given: sync(*given, has_cursor=True),
    "platform by offset": lambda *given: platform(*given, has_cursor=False),
    "platform by cursor": lambda *given: platform(*given, has_cursor=True),
}


def ends_with_each_record_once(runs, story, seed):
    network = Network(runs, random.Random(seed))
    feed = STORIES[story](runs, random.Random(seed))
    network.deliver_the_rest()
    return runs.table == multiset(feed.rows)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("story", STORIES)
def test_the_table_ends_up_equal_to_the_source(runs, story, seed):
    assert ends_with_each_record_once(runs, story, seed)


def test_it_does_not_with_the_fences_taken_out(runs, monkeypatch):
    monkeypatch.setattr(Receipts, "fence", lambda *_: None)
    monkeypatch.setattr(Locks, "by_first_key", Locks.changes)

    def afresh(seed):
        runs.convex.deployment.drop_table("events")
        return ends_with_each_record_once(runs, "load", seed)

    assert not all(map(afresh, range(20)))

"""Night after night of overwrites, with kills, faults and failed sources, from the saved state."""

import itertools
import json
import random
import threading
from unittest import mock

import pytest

from connector_kit.errors import ConnectorError
from connector_kit.output import Output, OutputClosed
from destination_ingress.airbyte.protocol import write
from destination_ingress.state.rewind import Rewinder
from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import feed, record, status, stream
from integration_tests.harness.process import QUICK_RETRIES
from integration_tests.harness.server import (
    CONFLICT,
    GATEWAY_PAGE,
    answer,
    drop_connection,
    lose_reply,
)
from integration_tests.overwrite.sources import STRATEGIES, bare_state, generation

NAMES = ["a", "b"]
FAULTS = [*[None] * 12, CONFLICT, answer(429), GATEWAY_PAGE, drop_connection, lose_reply]
SEEDS = range(4)
NIGHTS = 7


class Night:
    """One sync, in this process. After `kill_after` requests, it is cut off from everything."""

    def __init__(self, convex, rng, config, streams, messages):
        self.echoed, self.has_succeeded, self._is_killed = [], False, False
        self._requests_left = rng.choice([rng.randint(1, 14), 10**6, 10**6])
        self._faults = itertools.cycle(rng.choices(FAULTS, k=50))
        self._commit = threading.Lock()
        convex.server.heal()
        convex.server.fail_with("/api/", itertools.repeat(self._meet))
        try:
            write(config, {"streams": streams}, [feed(messages)], Output(self._hear))
            self.has_succeeded = True
        except (OutputClosed, ConnectorError):
            pass
        with self._commit:
            self._is_killed = True

    def _meet(self, request, forward):
        def forward_unless_killed():
            with self._commit:
                if self._is_killed:
                    return answer(401)(request, forward)
                self._requests_left -= 1
                self._is_killed = not self._requests_left
                return forward()

        fault = next(self._faults)
        return fault(request, forward_unless_killed) if fault else forward_unless_killed()

    def _hear(self, lines):
        if self._is_killed:
            raise OutputClosed
        self.echoed += [m["state"] for m in map(json.loads, lines.splitlines()) if "state" in m]


def read(rng, tables, saved, is_global):
    """The source: it resumes each stream from its saved position, and may die anywhere."""
    positions, messages = dict(saved), []
    for name in NAMES:
        messages.append(status(name, "STARTED"))
        start = saved.get(name, {}).get("next", 0)
        for number, row in list(enumerate(tables[name]))[start:]:
            positions[name] = {"next": number + 1}
            messages.append(record(name, row))
            if rng.random() < 0.5:
                entries = [bare_state(n, p)["state"]["stream"] for n, p in positions.items()]
                shared = {"type": "GLOBAL", "global": {"stream_states": entries}}
                own = bare_state(name, positions[name])
                messages.append({"type": "STATE", "state": shared} if is_global else own)
        messages.append(status(name, "COMPLETE"))
    return messages[: rng.randint(1, len(messages) - 1)] if rng.random() < 0.3 else messages


def save(saved, echoed):
    for state in echoed:
        for entry in state["global"]["stream_states"] if "global" in state else [state["stream"]]:
            saved[entry["stream_descriptor"]["name"]] = entry["stream_state"]


def new_tables(rng):
    return {
        name: [{"id": n, "v": rng.randint(0, 1)} for n in range(8) if rng.random() < 0.7]
        for name in NAMES
    }


def nights(folder, seed, strategy, *, by_generation):
    """Yields what the tables hold and what they should, after each sync that succeeds."""
    rng = random.Random(f"{seed}{strategy}{by_generation}")
    saved, job, tables = {}, 2, new_tables(rng)
    # Without an id of their own, appended rows can be stored twice by a resend.
    options = {"overwrite_strategy": strategy, "record_id_field": "rid"}
    env = {**QUICK_RETRIES, "CONNECTOR_BACKOFF_SECONDS": "0.0001"}
    with Convex(folder) as convex, mock.patch.dict("os.environ", env):
        for _ in range(NIGHTS):
            streams = [stream("a", "overwrite", "id"), stream("b", "overwrite")]
            if by_generation:
                streams = [
                    generation("a", job, mode="append_dedup", key="id"),
                    generation("b", job),
                ]
            messages = read(rng, tables, saved, is_global=seed % 2)
            night = Night(convex, rng, convex.config(options), streams, messages)
            save(saved, night.echoed)
            if night.has_succeeded:
                held = {n: convex.rows(n, by="id") for n in NAMES}
                yield {n: [{"id": r["id"], "v": r["v"]} for r in held[n]] for n in NAMES}, tables
            if not by_generation:
                tables = new_tables(rng)
            elif night.has_succeeded:  # A new job starts with no state. A retry keeps it.
                saved, job, tables = {}, job + 1, new_tables(rng)


@pytest.mark.parametrize("by_generation", [False, True], ids=["overwrite", "refresh"])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_after_every_sync_that_succeeds_the_table_equals_the_source(
    tmp_path, strategy, by_generation
):
    results = [r for s in SEEDS for r in nights(tmp_path, s, strategy, by_generation=by_generation)]
    assert len(results) >= len(SEEDS)
    for held, wanted in results:
        assert held == wanted


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_that_does_not_hold_if_states_are_echoed_with_their_position(tmp_path, strategy):
    results = (r for seed in SEEDS for r in nights(tmp_path, seed, strategy, by_generation=False))
    with mock.patch.object(Rewinder, "rewound", lambda _, state: state.text):
        assert any(held != wanted for held, wanted in results)

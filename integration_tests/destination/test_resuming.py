"""Any feed, any faults and any kill point, and then a resume as the platform would do it."""

import contextlib
import itertools
import json
import tempfile
import threading
from pathlib import Path
from unittest import mock

from hypothesis import given, seed, settings
from hypothesis import strategies as st

from connector_kit.errors import ConnectorError
from connector_kit.output import Output, OutputClosed
from destination_ingress.airbyte.protocol import write
from destination_ingress.targets.convex.deployment import pacing
from integration_tests.harness.convex import DIALECTS, Convex
from integration_tests.harness.messages import deletion, feed, record, state, stream
from integration_tests.harness.process import QUICK_RETRIES
from integration_tests.harness.server import (
    CONFLICT,
    GATEWAY_PAGE,
    answer,
    delay,
    drop_connection,
    lose_reply,
)

STREAMS = [stream("log"), stream("a", "append_dedup", "id"), stream("b", "append_dedup", "id")]
FAULTS = [None, None, delay(0.03), CONFLICT, answer(429), GATEWAY_PAGE, drop_connection, lose_reply]
events = st.lists(
    st.tuples(
        st.sampled_from(["log", "a", "b"]),
        st.sampled_from(["put", "put", "put", "delete", "invalid", "state", "state"]),
        st.integers(0, 5),
    ),
    min_size=15,
    max_size=60,
)


def message(number, name, action, key):
    if action == "state":
        return state(name, number)
    if action == "delete":
        return deletion(name, id=key, n=number)
    return record(name, {"id": key, "n": number, "list": [0] * 8193 * (action == "invalid")})


class Run:
    """One sync, in this process. After `kill_after` writes, it is cut off from everything."""

    def __init__(self, convex, numbered, faults, kill_after, lanes):
        self.convex, self.numbered, self.echoed, self.untrue = convex, numbered, [], []
        self.is_killed = False
        self._faults = itertools.chain(faults, itertools.repeat(None))
        self._writes_left = kill_after
        self._commit = threading.Lock()
        convex.server.heal()
        convex.server.fail_with(convex.write_route, itertools.repeat(self._meet))
        # With no receipts to read, only an id lets an append outlast a lost answer.
        ids = {"record_id_field": "rid"} if convex.write_route == "airbyte_ingress" else {}
        config = convex.config(
            {"max_concurrent_requests": lanes, **ids}, on_invalid_record="continue"
        )
        lines = [feed([message(number, *event)]) for number, event in numbered]
        with contextlib.suppress(OutputClosed, ConnectorError):
            write(config, {"streams": STREAMS}, lines, Output(self._hear))
        with self._commit:
            self.is_killed = True

    def _meet(self, request, forward):
        def forward_unless_killed():
            with self._commit:
                if self.is_killed:
                    return answer(401)(request, forward)
                reply = forward()
                self._writes_left -= 1
                self.is_killed = self._writes_left <= 0
                return reply

        fault = next(self._faults)
        return fault(request, forward_unless_killed) if fault else forward_unless_killed()

    def _hear(self, lines):
        if self.is_killed:
            raise OutputClosed
        for echo in (m["state"] for m in map(json.loads, lines.splitlines()) if "state" in m):
            self.echoed.append(echo)
            self.untrue += missing_before(self.convex, self.numbered, echo["id"])


def missing_before(convex, numbered, position):
    """The records before `position` that are neither stored, nor superseded, nor set aside."""
    rows = {name: convex.rows(name) for name in ("log", "a", "b")}
    set_aside = {json.loads(row["record"])["n"] for row in convex.rows("airbyte_rejected_records")}
    missing = []
    for number, (name, action, key) in numbered:
        if number >= position or action == "state":
            continue
        versions = [row["n"] for row in rows[name] if row["id"] == key]
        if action == "invalid":
            is_there = number in set_aside
        elif name == "log":
            is_there = number in versions
        elif versions:
            is_there = versions[0] >= number and (action, versions[0]) != ("delete", number)
        else:
            is_there = any(n >= number and e == (name, "delete", key) for n, e in numbered)
        missing += [number] * (not is_there)
    return missing


def clean_run(numbered, name):
    rows = {}
    for number, (stream_name, action, key) in numbered:
        if (stream_name, action) == (name, "put"):
            rows[key] = {"id": key, "n": number, "list": []}
        elif (stream_name, action) == (name, "delete"):
            rows.pop(key, None)
    return [rows[key] for key in sorted(rows)]


@seed(20261225)
@settings(max_examples=40, deadline=None, database=None)
@given(
    events=events,
    faults=st.lists(st.sampled_from(FAULTS), min_size=5, max_size=25),
    kill_after=st.integers(1, 25),
    lanes=st.sampled_from([4, 2, 1]),
    dialect=st.sampled_from(DIALECTS),
)
def test_every_acknowledged_record_is_stored_and_a_resume_ends_as_a_clean_run(
    events, faults, kill_after, lanes, dialect
):
    numbered = list(enumerate(events))
    with (
        tempfile.TemporaryDirectory() as folder,
        Convex(Path(folder), dialect) as convex,
        mock.patch.dict("os.environ", {**QUICK_RETRIES, "CONNECTOR_BACKOFF_SECONDS": "0.0001"}),
        mock.patch.object(pacing, "_WEIGHT_PER_REQUEST", 8),  # Many requests from few records.
    ):
        first = Run(convex, numbered, faults, kill_after, lanes)
        saved = {echo["stream"]["stream_descriptor"]["name"]: echo["id"] for echo in first.echoed}
        rest = [(n, event) for n, event in numbered if n > saved.get(event[0], -1)]
        second = Run(convex, rest, reversed(faults), 10**6, lanes)

        assert first.untrue == second.untrue == []
        echoed = first.echoed + second.echoed
        assert [echo["id"] for echo in echoed] == [n for n, e in numbered if e[1] == "state"]
        assert missing_before(convex, numbered, len(numbered)) == []
        for name in ("a", "b"):
            assert convex.rows(name, by="id") == clean_run(numbered, name)
        counted = sum(sum(echo["destinationStats"].values()) for echo in echoed)
        last = {e[0]: n for n, e in numbered if e[1] == "state"}
        assert counted == sum(e[1] != "state" and n < last.get(e[0], -1) for n, e in numbered)

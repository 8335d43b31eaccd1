import itertools
import math

import msgspec
import pytest

from connector_kit.catalog import Stream
from connector_kit.output import Output
from connector_kit.pool import Received
from connector_kit.retry import RetryPolicy
from destination_ingress.pipeline.lanes import Lanes
from destination_ingress.records import Payload, Record
from destination_ingress.targets.convex.deployment.import_api import ImportApi
from destination_ingress.targets.convex.deployment.pacing import write_budget
from destination_ingress.targets.convex.plan.values import KEYED_WEIGHT
from destination_ingress.targets.convex.settings import ConvexSettings
from destination_ingress.targets.semilayer.rate_limit import SlidingWindow
from integration_tests.harness.server import unused_url

MIB = 2**20


@pytest.mark.parametrize(
    ("url", "setting", "budget"),
    [
        ("https://happy-otter-123.convex.cloud", None, 3 * MIB),
        ("https://happy-otter-123.eu-west-1.CONVEX.cloud/", None, 3 * MIB),
        ("https://happy-otter-123.convex.cloud", 0, math.inf),
        ("https://convex.example.com", None, 3 * MIB),
        ("http://10.0.0.5:3210", None, 3 * MIB),
        ("http://localhost:3210", None, math.inf),
        ("http://[::1]:3210", None, math.inf),
        ("http://127.0.0.1:3210", 0.5, MIB / 2),
    ],
)
def test_every_deployment_but_a_local_one_is_paced_by_default(url, setting, budget):
    settings = ConvexSettings(
        type="convex", deployment_url=url, access_key="k", max_write_mib_per_second=setting
    )
    assert write_budget(settings) == budget


@pytest.fixture
def deployment(clock):
    return Deployment(clock)


class Deployment:
    """The real client and lanes. Its server charges by the formula measured on Convex."""

    def __init__(self, clock):
        self.clock, self.charges, self.logged, self.indexes = clock, [], [], []
        self.failures, self.index_is_ready_at = iter(()), 0

    def connect(self, limit):
        access = {"deployment_url": unused_url(), "access_key": "k"}
        settings = ConvexSettings(type="convex", max_write_mib_per_second=limit, **access)
        policy = RetryPolicy(clock=self.clock.now, sleep=self.clock.sleep, first_wait_seconds=20)
        self.client = ImportApi(settings, Output(self.logged.append), policy)
        self.client.http._pool.send = self._answer
        self.client.connect()
        return self.client

    def sync(self, rows, key=()):
        stream, lanes = Stream(name="t"), Lanes(self.client.throttle.limits)
        bodies, weight = map(msgspec.json.encode, rows), KEYED_WEIGHT if key else 1
        lanes.add(
            [Payload(Record(stream, n, b""), b, None, weight) for n, b in enumerate(bodies)], 0
        )
        while batch := lanes.take(0, hurry=True):
            self.client.write_in_parts("t", key, [p.body for p in batch.payloads])
            lanes.done(batch)
            lanes.limits = self.client.throttle.limits

    def busiest_second(self):
        return max(
            sum(cost for time, cost in self.charges if start <= time < start + 1)
            for start, _ in self.charges
        )

    def _answer(self, request, *_):
        self.clock.sleep(0.002)
        if "primary_key_indexes" in request.url:
            is_ready = self.clock.now() >= self.index_is_ready_at
            return Received(200, msgspec.json.encode({"indexesReady": is_ready}), "")
        if request.method == "GET":
            indexes = [{"fields": [*fields, "_creationTime"]} for fields in self.indexes]
            schema = {"tables": [{"tableName": "t", "indexes": indexes}]}
            return Received(200, msgspec.json.encode(schema), "")
        if status := next(self.failures, None):
            return Received(status, b"", "")
        body = msgspec.json.decode(request.data)
        key = [path[0] for path in body["tables"]["t"].get("primaryKey", [])]
        cost = 0
        for row in (message["data"] for message in body["messages"]):
            cost += size_of(row) + 292
            for fields in filter(None, [*self.indexes, key]):
                cost += 100 + sum(size_of(row[field]) for field in fields)
        self.charges.append((self.clock.now(), cost))
        return Received(200, b"", "")


def size_of(value):
    match value:
        case dict():
            return 2 + sum(len(name) + 1 + size_of(item) for name, item in value.items())
        case list():
            return 2 + sum(map(size_of, value))
        case str():
            return 2 + len(value.encode())
    return 9


SHAPES = {
    "short text": lambda n: {"id": n, "text": "x" * 80},
    "small numbers": lambda n: {"id": n, "text": "", "values": [n % 10] * 60},
    "long digits": lambda n: {"id": n, "text": "", "values": [0.12345678901234568] * 20},
    "mixed": lambda n: {"id": n, "text": "é" * 9, "values": [1] * (2000 if n % 50 == 0 else 0)},
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("key", "indexes"), [((), []), ((("id",),), []), ((("id",),), [["text"], ["id", "text"]])]
)
def test_the_pace_is_within_a_tenth_of_what_convex_counts(deployment, shape, key, indexes):
    deployment.indexes = indexes
    deployment.connect(1)
    deployment.sync(map(SHAPES[shape], range(4000)), key)
    spent = sum(cost for _, cost in deployment.charges[:-1])
    assert spent / deployment.charges[-1][0] == pytest.approx(MIB, rel=0.1)
    assert deployment.busiest_second() < 4 / 3 * MIB  # So that 3 MiB stays inside a budget of 4.


def test_no_burst_follows_a_pause_or_a_change_to_costlier_rows(deployment):
    deployment.connect(1)
    deployment.sync(map(SHAPES["long digits"], range(2000)))
    deployment.clock.sleep(30)
    deployment.sync([{"values": [0.12345678901234568] * 200}] * 400 + [{"values": [1] * 2000}] * 99)
    assert deployment.busiest_second() < 4 / 3 * MIB


@pytest.mark.parametrize(
    ("limit", "rows", "warnings"), [(None, 3000, 1), (None, 900, 0), (0, 3000, 0)]
)
def test_a_sync_that_nobody_chose_to_leave_unpaced_warns_once(deployment, limit, rows, warnings):
    deployment.connect(limit)
    deployment.sync([{"text": "x" * 4000}] * rows)
    assert (deployment.busiest_second() > 4 * MIB) == (rows == 3000)
    assert b"".join(deployment.logged).count(b"max_write_mib_per_second") == warnings


@pytest.mark.parametrize("delay", ["pacing", "retries"])
def test_waiting_is_not_taken_for_the_servers_time(deployment, delay):
    throttle = deployment.connect(1 if delay == "pacing" else 0).throttle
    deployment.failures = itertools.cycle([503, None] if delay == "retries" else [None])
    deployment.sync(map(SHAPES["short text"], range(5000)))
    assert deployment.clock.now() > 1
    assert throttle.limits.full_requests * throttle.limits.weight_per_request >= 2000


@pytest.mark.parametrize(("seconds", "reports"), [(1, 0), (10, 1), (40, 3)])
def test_only_a_long_wait_for_an_index_is_reported(deployment, seconds, reports):
    deployment.index_is_ready_at = seconds
    deployment.connect(0).add_indexes({"t": (("id",),)})
    assert deployment.clock.now() >= seconds
    assert b"".join(deployment.logged).count(b"Waiting for the primary key index") == reports


def test_no_minute_holds_more_requests_than_allowed(clock):
    window, times = SlidingWindow(10, 60, clock.now, clock.sleep), []
    for _ in range(25):
        window.wait_for_turn()
        times.append(clock.now())
        clock.sleep(0.5)
        window.request_ended()
    assert times[9] == 4.5
    assert all(60 < later - earlier < 61 for earlier, later in zip(times, times[10:], strict=False))

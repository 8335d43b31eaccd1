"""The real lanes and window against a model of a server, on a simulated clock."""

import heapq
import itertools
import math
import random
from dataclasses import dataclass, field

from connector_kit.catalog import Stream
from destination_ingress.pipeline.lanes import Lanes
from destination_ingress.records import Payload, Record
from destination_ingress.targets.convex.deployment.pacing import transaction_limits
from destination_ingress.targets.convex.deployment.window import Window
from destination_ingress.targets.convex.plan.values import KEYED_WEIGHT

_ROWS_PER_PAYLOAD = 25  # One payload stands for several rows, which keeps the simulation quick.
_BODY = b"x" * 290 * _ROWS_PER_PAYLOAD
_BUFFERED_ROWS = 50_000


@dataclass
class Server:
    """It serves `cores` requests at a time, in order of arrival."""

    round_trip: float
    cores: int
    per_row: float
    per_request: float = 0.0
    slowdown: object = lambda now: 1  # By the time.
    work: list = field(default_factory=list)  # When each request arrived, and when a core was free.

    def __post_init__(self):
        self._free_at = [0.0] * self.cores

    @property
    def limit(self):
        return self.cores / self.per_row

    def serve(self, rows, now):
        start = max(now, heapq.heappop(self._free_at))
        end = start + (self.per_request + rows * self.per_row) * self.slowdown(start)
        heapq.heappush(self._free_at, end)
        self.work.append((now, self._free_at[0]))
        return end

    def app_wait(self, start=0.0, end=math.inf):
        """The 98th percentile of the wait for a core, for an app that writes at any moment."""
        waits = []
        for (arrived, free_at), (following, _) in itertools.pairwise(self.work):
            ticks = range(
                math.ceil(max(arrived, start) * 100), math.ceil(min(following, end) * 100)
            )
            waits += [max(0.0, free_at - tick / 100) for tick in ticks]
        return sorted(waits)[int(len(waits) * 0.98)]


class Sync:
    def __init__(self, server, rows, *, keyed=False, most=8, source=lambda now: math.inf, jitter=0):
        """`source` gives the rows read by a time. `jitter` is the longest delay in the client."""
        self.seconds = 0.0
        self.sent = []  # The time and the rows of each request, and how many were then in flight.
        self._server, self._jitter, self._random = server, jitter, random.Random(1)
        self._window = Window(transaction_limits(most))
        self._window.note_round_trip(server.round_trip)
        self._lanes = Lanes(self._window.limits)
        self._events, self._order = [], itertools.count()
        self._idle_connections, self._in_flight = 1, 0
        unread = self._payloads(rows, most if keyed else 0)
        self._read = self._stored = 0
        while self._stored < rows:
            available = min(source(self.seconds), rows, self._stored + _BUFFERED_ROWS)
            count = int(available - self._read) // _ROWS_PER_PAYLOAD
            if count >= 100 or (count and available == rows) or not self._in_flight:
                self._lanes.add(list(itertools.islice(unread, count)), self.seconds)
                self._read += count * _ROWS_PER_PAYLOAD
            self._send(hurry=self._read == rows)
            if self._events:
                self.seconds, _, happen = heapq.heappop(self._events)
                happen()
            else:
                self.seconds += 0.01
        self.rate = rows / self.seconds

    def _payloads(self, rows, lanes):
        stream, weight = Stream(name="t"), _ROWS_PER_PAYLOAD * (KEYED_WEIGHT if lanes else 1)
        for number in range(rows // _ROWS_PER_PAYLOAD):
            lane = number % lanes if lanes else None
            yield Payload(Record(stream, number, b""), _BODY, lane, weight)

    def _send(self, hurry):
        while True:
            self._lanes.limits = self._window.limits
            batch = self._lanes.take(self.seconds, hurry=hurry)
            if not batch:
                return
            self._start(batch)

    def _start(self, batch):
        rows, one_way = len(batch.payloads) * _ROWS_PER_PAYLOAD, self._server.round_trip / 2
        flight = self._window.depart(self._window.size_of(batch.weight, batch.size), self.seconds)
        self._in_flight += 1
        self.sent.append((self.seconds, rows, self._in_flight))
        handshakes = 0 if self._idle_connections else 4 * one_way
        self._idle_connections = max(0, self._idle_connections - 1)

        def reach_the_server():
            done = self._server.serve(rows, self.seconds)
            self._at(done + one_way + self._random.uniform(0, self._jitter), come_back)

        def come_back():
            self._window.arrive(flight, self.seconds)
            self._lanes.done(batch)
            self._idle_connections += 1
            self._in_flight -= 1
            self._stored += rows

        leaves = self.seconds + handshakes + self._random.uniform(0, self._jitter)
        self._at(leaves + one_way, reach_the_server)

    def _at(self, time, happen):
        heapq.heappush(self._events, (time, next(self._order), happen))

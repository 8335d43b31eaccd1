"""Payloads waiting to be sent, and which of them make the next request. No I/O, and no clock.

A lane is a queue whose payloads must land in order, such as those of one key. So it has one
request in flight at most. The exception is the lane None, for payloads whose order is free.
"""

import math
from bisect import bisect_right, insort_left, insort_right
from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import accumulate, chain
from operator import attrgetter

from destination_ingress.records import Payload, grouped, position_of
from destination_ingress.targets.base import Limits

LINGER_SECONDS = 1.0  # How long a payload waits for company, and so a state for its echo.
_BYTES_PER_PAYLOAD = 300  # Python's own cost of a record and its payload, roughly.
_FREE_SHARE = 0.6
_KEPT_BYTES = 32 * 2**20
_position = attrgetter("position")


@dataclass(frozen=True, eq=False)
class Batch:
    lane: Hashable
    payloads: list[Payload]
    position: int  # Of its earliest record.
    weight: int
    size: int
    memory: int


class Run:
    """Payloads that arrived together, with their totals.

    A lane holds runs and not single payloads, so that filling a request adds up a few totals. Only
    the one run that a request's limit cuts through is measured payload by payload.
    """

    def __init__(self, payloads: list[Payload], arrived: float) -> None:
        self.payloads = payloads
        self.arrived = arrived
        self.position = position_of(payloads[0])
        self.weight = sum([payload.weight for payload in payloads])
        self.size = sum([len(payload.body) for payload in payloads])
        data = sum([len(payload.record.data) for payload in payloads])
        self.memory = self.size + data + _BYTES_PER_PAYLOAD * len(payloads)

    def count_fitting(self, weight: int, size: int) -> int:
        weights = list(accumulate([payload.weight for payload in self.payloads]))
        sizes = list(accumulate([len(payload.body) for payload in self.payloads]))
        return min(bisect_right(weights, weight), bisect_right(sizes, size))


@dataclass
class _Lane:
    # Sorted by position. A stream that waited for its table to be cleared joins out of turn.
    runs: list[Run] = field(default_factory=list)
    weight: int = 0
    size: int = 0
    busy: bool = False
    last_sent: float = -math.inf

    @property
    def position(self) -> float:
        return self.runs[0].position if self.runs else math.inf

    def cut(self, weight: int, size: int) -> list[Run]:
        """Remove as much as fits. A payload that is too large for any request goes alone."""
        taken: list[Run] = []
        while self.runs:
            run = self.runs[0]
            fits_whole = run.weight <= weight and run.size <= size
            count = len(run.payloads) if fits_whole else run.count_fitting(weight, size)
            if taken and not count:
                break
            del self.runs[0]
            if rest := run.payloads[count or 1 :]:
                insort_left(self.runs, Run(rest, run.arrived), key=_position)
                run = Run(run.payloads[: count or 1], run.arrived)
            taken.append(run)
            weight -= run.weight
            size -= run.size
            self.weight -= run.weight
            self.size -= run.size
        return taken


class _Arrivals:
    """Keeps the latest payloads alive, so that Python frees them in the order that it made them.

    Freed lane by lane they leave the heap scattered, which makes a keyed sync an eighth slower.
    """

    def __init__(self) -> None:
        self._kept: deque[tuple[list[Payload], int]] = deque()
        self._memory = 0

    def add(self, payloads: list[Payload], memory: int, *, settled_before: float) -> None:
        self._kept.append((payloads, memory))
        self._memory += memory
        while self._kept and (
            self._memory > _KEPT_BYTES or position_of(self._kept[0][0][-1]) < settled_before
        ):
            self._memory -= self._kept.popleft()[1]


class Lanes:
    def __init__(self, limits: Limits) -> None:
        self.memory = 0  # Waiting and in flight.
        self.limits = limits
        self._lanes: defaultdict[Hashable, _Lane] = defaultdict(_Lane)
        self._in_flight: set[Batch] = set()
        self._arrivals = _Arrivals()

    @property
    def idle(self) -> bool:
        return self.oldest_position == math.inf

    @property
    def oldest_position(self) -> float:
        """The position of the first record that is waiting or in flight."""
        positions = [lane.position for lane in self._lanes.values()]
        positions += [batch.position for batch in self._in_flight]
        return min(positions, default=math.inf)

    def add(self, payloads: list[Payload], now: float) -> None:
        groups, before = grouped([payload.lane for payload in payloads], payloads), self.memory
        for name, group in groups.items():
            lane, run = self._lanes[name], Run(group, now)
            insort_right(lane.runs, run, key=_position)
            lane.weight += run.weight
            lane.size += run.size
            self.memory += run.memory
        if len(groups) > 1:
            self._arrivals.add(payloads, self.memory - before, settled_before=self.oldest_position)

    def drop_from(self, position: float) -> None:
        """Forget the waiting payloads from this position on. Only for a sync that is failing."""
        for lane in self._lanes.values():
            runs = [([p for p in r.payloads if position_of(p) < position], r) for r in lane.runs]
            lane.runs = [Run(payloads, run.arrived) for payloads, run in runs if payloads]

    def next_due(self) -> float:
        """When `take` will next have a batch, if nothing else happens."""
        return min((self._due(lane) for _, lane in self._free_lanes()), default=math.inf)

    def take(self, now: float, *, hurry: bool) -> Batch | None:
        """The oldest batch that may go now. `hurry` means that no more records are coming yet."""
        ready = [(n, lane) for n, lane in self._free_lanes() if hurry or self._due(lane) <= now]
        if not ready:
            return None
        name, lane = min(ready, key=lambda item: item[1].position)
        runs = lane.cut(self.limits.weight_per_request, self.limits.bytes_per_request)
        lane.busy = name is not None
        lane.last_sent = now
        payloads = list(chain.from_iterable(run.payloads for run in runs))
        weight, size = sum(run.weight for run in runs), sum(run.size for run in runs)
        memory = sum(run.memory for run in runs)
        batch = Batch(name, payloads, runs[0].position, weight, size, memory)
        self._in_flight.add(batch)
        return batch

    def done(self, batch: Batch) -> None:
        self._in_flight.remove(batch)
        self._lanes[batch.lane].busy = False
        self.memory -= batch.memory

    def _free_lanes(self) -> list[tuple[Hashable, _Lane]]:
        if not self._has_room():
            return []
        return [(name, lane) for name, lane in self._lanes.items() if lane.runs and not lane.busy]

    def _has_room(self) -> bool:
        limits = self.limits
        used = sum(
            max(batch.weight / limits.weight_per_request, batch.size / limits.bytes_per_request)
            for batch in self._in_flight
        )
        # The limits drift, so a slot counts as free when most of it is.
        has_share = used + _FREE_SHARE <= limits.full_requests
        return has_share and len(self._in_flight) < limits.concurrent_requests

    def _due(self, lane: _Lane) -> float:
        limits = self.limits
        if lane.weight >= limits.weight_per_request or lane.size >= limits.bytes_per_request:
            return -math.inf
        return max(
            lane.runs[0].arrived + LINGER_SECONDS, lane.last_sent + limits.partial_gap_seconds
        )

"""Payloads waiting to be sent, and which of them make the next request. No I/O, and no clock.

A lane is a queue whose payloads must land in order, such as those of one key. So it has one
request in flight at most. The exception is the lane None, for payloads whose order is free. Lanes
that are numbers only share out the work, so their payloads may travel in one request.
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


class _Group:
    """Payloads that arrived together, with their totals.

    A lane holds groups and not single payloads, so that filling a request adds up a few totals.
    Only the one group that a request's limit cuts through is measured payload by payload.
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

    def cut(self, count: int) -> "_Group":
        """Removes and returns the first ones. Some must stay, and those are not measured again."""
        head = _Group(self.payloads[:count], self.arrived)
        self.payloads = self.payloads[count:]
        self.position = position_of(self.payloads[0])
        self.weight -= head.weight
        self.size -= head.size
        self.memory -= head.memory
        return head


@dataclass
class _Lane:
    # Sorted by position. A stream that was staged joins out of turn.
    groups: list[_Group] = field(default_factory=list)
    weight: int = 0
    size: int = 0
    busy: bool = False
    last_sent: float = -math.inf

    @property
    def position(self) -> float:
        return self.groups[0].position if self.groups else math.inf

    def cut(self, weight: int, size: int) -> list[_Group]:
        """Remove as much as fits. A payload that is too large for any request goes alone."""
        taken: list[_Group] = []
        while self.groups:
            group = self.groups[0]
            fits_whole = group.weight <= weight and group.size <= size
            count = len(group.payloads) if fits_whole else group.count_fitting(weight, size)
            if taken and not count:
                break
            del self.groups[0]
            if (count or 1) < len(group.payloads):
                rest, group = group, group.cut(count or 1)
                insort_left(self.groups, rest, key=_position)
            taken.append(group)
            weight -= group.weight
            size -= group.size
            self.weight -= group.weight
            self.size -= group.size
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
        by_lane, before = grouped([payload.lane for payload in payloads], payloads), self.memory
        for name, members in by_lane.items():
            lane, group = self._lanes[name], _Group(members, now)
            insort_right(lane.groups, group, key=_position)
            lane.weight += group.weight
            lane.size += group.size
            self.memory += group.memory
        if len(by_lane) > 1:
            self._arrivals.add(payloads, self.memory - before, settled_before=self.oldest_position)

    def drop_from(self, position: float) -> None:
        """Forget the waiting payloads from this position on. Only for a sync that is failing."""
        for lane in self._lanes.values():
            kept = [([p for p in g.payloads if position_of(p) < position], g) for g in lane.groups]
            lane.groups = [_Group(payloads, group.arrived) for payloads, group in kept if payloads]

    def join_the_few(self) -> None:
        """Put numbered lanes into one, if a single request can take all that they have.

        Nothing may be added until that is settled, as it could overtake.
        """
        lanes = [lane for name, lane in self._lanes.items() if type(name) is int and lane.groups]
        weight, size = sum(lane.weight for lane in lanes), sum(lane.size for lane in lanes)
        fits = weight <= self.limits.weight_per_request and size <= self.limits.bytes_per_request
        if len(lanes) > 1 and fits and not self._in_flight:
            groups = [group for lane in lanes for group in lane.groups]
            payloads = sorted((p for group in groups for p in group.payloads), key=position_of)
            for lane in lanes:
                lane.groups, lane.weight, lane.size = [], 0, 0
            lanes[0].groups = [_Group(payloads, min(group.arrived for group in groups))]
            lanes[0].weight, lanes[0].size = weight, size

    def next_due(self) -> float:
        """When `take` will next have a batch, if nothing else happens."""
        return min((self._due(lane) for _, lane in self._free_lanes()), default=math.inf)

    def take(self, now: float, *, hurry: bool) -> Batch | None:
        """The oldest batch that may go now. `hurry` means that no more records are coming yet."""
        ready = [(n, lane) for n, lane in self._free_lanes() if hurry or self._due(lane) <= now]
        if not ready:
            return None
        name, lane = min(ready, key=lambda item: item[1].position)
        groups = lane.cut(self.limits.weight_per_request, self.limits.bytes_per_request)
        lane.busy = name is not None
        lane.last_sent = now
        payloads = list(chain.from_iterable(group.payloads for group in groups))
        weight, size = sum(group.weight for group in groups), sum(group.size for group in groups)
        memory = sum(group.memory for group in groups)
        batch = Batch(name, payloads, groups[0].position, weight, size, memory)
        self._in_flight.add(batch)
        return batch

    def done(self, batch: Batch) -> None:
        self._in_flight.remove(batch)
        self._lanes[batch.lane].busy = False
        self.memory -= batch.memory

    def _free_lanes(self) -> list[tuple[Hashable, _Lane]]:
        if not self._has_room():
            return []
        return [(name, lane) for name, lane in self._lanes.items() if lane.groups and not lane.busy]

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
            lane.groups[0].arrived + LINGER_SECONDS, lane.last_sent + limits.partial_gap_seconds
        )

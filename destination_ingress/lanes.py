"""Records waiting to be sent, and which of them make the next request. No I/O, and no clock."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import accumulate

from destination_ingress.records import Record
from destination_ingress.targets.base import Limits

BUFFER_BYTES = 48 * 2**20  # Waiting and in flight. With this much, reading pauses.
LINGER_SECONDS = 1.0  # How long a record waits for company, and so a state for its echo.
_BYTES_PER_RECORD = 250  # Python's own cost of a record, roughly.


@dataclass(frozen=True, eq=False)
class Batch:
    lane: Hashable
    records: list[Record]
    memory: int


@dataclass
class _Lane:
    records: list[Record] = field(default_factory=list)
    arrivals: deque[tuple[int, float]] = field(default_factory=deque)  # Last position, and when.
    weight: int = 0
    size: int = 0
    busy: bool = False
    last_sent: float = -math.inf


class Lanes:
    """A lane has one request in flight at most, so its records land in order.

    The exception is the lane None, for records whose order does not matter.
    """

    def __init__(self, limits: Limits) -> None:
        self.memory = 0
        self._limits = limits
        self._lanes: defaultdict[Hashable, _Lane] = defaultdict(_Lane)
        self._in_flight: set[Batch] = set()

    @property
    def idle(self) -> bool:
        return self.oldest_position == math.inf

    @property
    def oldest_position(self) -> float:
        """The position of the first record that is waiting or in flight."""
        queues = [lane.records for lane in self._lanes.values()]
        queues += [batch.records for batch in self._in_flight]
        return min((records[0].position for records in queues if records), default=math.inf)

    def add(self, records: list[Record], now: float) -> None:
        groups: defaultdict[Hashable, list[Record]] = defaultdict(list)
        for record in records:
            groups[record.lane].append(record)
        for name, group in groups.items():
            lane = self._lanes[name]
            size = sum([len(record.body) for record in group])
            lane.records += group
            lane.arrivals.append((group[-1].position, now))
            lane.weight += sum([record.weight for record in group])
            lane.size += size
            self.memory += _memory(group, size)

    def drop_from(self, position: int) -> None:
        """Forget the waiting records from this position on. Only for a sync that is failing."""
        for lane in self._lanes.values():
            del lane.records[bisect_left(lane.records, position, key=lambda r: r.position) :]

    def next_due(self) -> float:
        """When `take` will next have a batch, if nothing else happens."""
        return min((self._due(lane) for _, lane in self._free_lanes()), default=math.inf)

    def take(self, now: float, *, hurry: bool) -> Batch | None:
        """The oldest batch that may go now. `hurry` means that no more records are coming yet."""
        ready = [(n, lane) for n, lane in self._free_lanes() if hurry or self._due(lane) <= now]
        if not ready:
            return None
        name, lane = min(ready, key=lambda item: item[1].records[0].position)
        records, size = self._cut(lane)
        lane.busy = name is not None
        lane.last_sent = now
        batch = Batch(name, records, _memory(records, size))
        self._in_flight.add(batch)
        return batch

    def done(self, batch: Batch) -> None:
        self._in_flight.remove(batch)
        self._lanes[batch.lane].busy = False
        self.memory -= batch.memory

    def _free_lanes(self) -> list[tuple[Hashable, _Lane]]:
        if len(self._in_flight) >= self._limits.concurrent_requests:
            return []
        return [
            (name, lane) for name, lane in self._lanes.items() if lane.records and not lane.busy
        ]

    def _due(self, lane: _Lane) -> float:
        limits = self._limits
        if lane.weight >= limits.weight_per_request or lane.size >= limits.bytes_per_request:
            return -math.inf
        return max(
            lane.arrivals[0][1] + LINGER_SECONDS, lane.last_sent + limits.partial_gap_seconds
        )

    def _cut(self, lane: _Lane) -> tuple[list[Record], int]:
        """Remove as many records as fit one request. One that is too large goes alone."""
        limits = self._limits
        head = lane.records[: limits.weight_per_request]
        weights = list(accumulate([record.weight for record in head]))
        del head[max(1, bisect_right(weights, limits.weight_per_request)) :]
        sizes = list(accumulate([len(record.body) for record in head]))
        del head[max(1, bisect_right(sizes, limits.bytes_per_request)) :]
        count = len(head)
        del lane.records[:count]
        lane.weight -= weights[count - 1]
        lane.size -= sizes[count - 1]
        while lane.arrivals and lane.arrivals[0][0] <= head[-1].position:
            lane.arrivals.popleft()
        return head, sizes[count - 1]


def _memory(records: list[Record], body_bytes: int) -> int:
    return body_bytes + sum([len(r.data) for r in records]) + _BYTES_PER_RECORD * len(records)

"""Records waiting to be sent, and which of them make the next request. No I/O, and no clock."""

import math
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import accumulate, chain

from destination_ingress.records import Record, grouped
from destination_ingress.targets.base import Limits

BUFFER_BYTES = 48 * 2**20  # Waiting and in flight. With this much, reading pauses.
LINGER_SECONDS = 1.0  # How long a record waits for company, and so a state for its echo.
_BYTES_PER_RECORD = 250  # Python's own cost of a record, roughly.


@dataclass(frozen=True, eq=False)
class Batch:
    lane: Hashable
    records: list[Record]
    memory: int


class _Run:
    """Records that joined a lane together. Their totals spare most batches a pass over them."""

    def __init__(self, records: list[Record], arrived: float) -> None:
        self.records = records
        self.arrived = arrived
        self.weight = sum([record.weight for record in records])
        self.size = sum([len(record.body) for record in records])
        data = sum([len(record.data) for record in records])
        self.memory = self.size + data + _BYTES_PER_RECORD * len(records)

    def count_fitting(self, weight: int, size: int) -> int:
        weights = list(accumulate([record.weight for record in self.records]))
        sizes = list(accumulate([len(record.body) for record in self.records]))
        return min(bisect_right(weights, weight), bisect_right(sizes, size))


@dataclass
class _Lane:
    runs: deque[_Run] = field(default_factory=deque)
    weight: int = 0
    size: int = 0
    busy: bool = False
    last_sent: float = -math.inf

    @property
    def position(self) -> float:
        return self.runs[0].records[0].position if self.runs else math.inf

    def cut(self, weight: int, size: int) -> list[_Run]:
        """Remove as much as fits. A record that is too large for any request goes alone."""
        taken: list[_Run] = []
        while self.runs:
            run = self.runs[0]
            fits_whole = run.weight <= weight and run.size <= size
            count = len(run.records) if fits_whole else run.count_fitting(weight, size)
            if taken and not count:
                break
            self.runs.popleft()
            if rest := run.records[count or 1 :]:
                self.runs.appendleft(_Run(rest, run.arrived))
                run = _Run(run.records[: count or 1], run.arrived)
            taken.append(run)
            weight -= run.weight
            size -= run.size
            self.weight -= run.weight
            self.size -= run.size
        return taken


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
        positions = [lane.position for lane in self._lanes.values()]
        positions += [batch.records[0].position for batch in self._in_flight]
        return min(positions, default=math.inf)

    def add(self, records: list[Record], now: float) -> None:
        for name, group in grouped([record.lane for record in records], records).items():
            lane, run = self._lanes[name], _Run(group, now)
            lane.runs.append(run)
            lane.weight += run.weight
            lane.size += run.size
            self.memory += run.memory

    def drop_from(self, position: int) -> None:
        """Forget the waiting records from this position on. Only for a sync that is failing."""
        for lane in self._lanes.values():
            runs = [([r for r in run.records if r.position < position], run) for run in lane.runs]
            lane.runs = deque(_Run(records, run.arrived) for records, run in runs if records)

    def next_due(self) -> float:
        """When `take` will next have a batch, if nothing else happens."""
        return min((self._due(lane) for _, lane in self._free_lanes()), default=math.inf)

    def take(self, now: float, *, hurry: bool) -> Batch | None:
        """The oldest batch that may go now. `hurry` means that no more records are coming yet."""
        ready = [(n, lane) for n, lane in self._free_lanes() if hurry or self._due(lane) <= now]
        if not ready:
            return None
        name, lane = min(ready, key=lambda item: item[1].position)
        runs = lane.cut(self._limits.weight_per_request, self._limits.bytes_per_request)
        lane.busy = name is not None
        lane.last_sent = now
        records = list(chain.from_iterable(run.records for run in runs))
        batch = Batch(name, records, sum(run.memory for run in runs))
        self._in_flight.add(batch)
        return batch

    def done(self, batch: Batch) -> None:
        self._in_flight.remove(batch)
        self._lanes[batch.lane].busy = False
        self.memory -= batch.memory

    def _free_lanes(self) -> list[tuple[Hashable, _Lane]]:
        if len(self._in_flight) >= self._limits.concurrent_requests:
            return []
        return [(name, lane) for name, lane in self._lanes.items() if lane.runs and not lane.busy]

    def _due(self, lane: _Lane) -> float:
        limits = self._limits
        if lane.weight >= limits.weight_per_request or lane.size >= limits.bytes_per_request:
            return -math.inf
        return max(
            lane.runs[0].arrived + LINGER_SECONDS, lane.last_sent + limits.partial_gap_seconds
        )

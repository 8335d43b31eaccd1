"""All that is taken in and not yet settled: waiting for a start, in a lane or in flight."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from connector_kit.catalog import Stream
from destination_ingress.pipeline.delivery import Delivery, Receipt
from destination_ingress.pipeline.lanes import Batch, Lanes, Run
from destination_ingress.pipeline.workers import Workers
from destination_ingress.records import Cause, Payload, Rejection, grouped, position_of
from destination_ingress.targets.base import Send, Target

_REJECTS_LANE = object()
_REJECTED_BYTES_PER_BATCH = 2**20


class _ToSetAside(Payload, frozen=True, gc=False, kw_only=True):
    cause: Cause


@dataclass(eq=False)
class _Start:
    """Streams whose writers are getting ready, and the payloads that wait for them."""

    streams: list[Stream]
    position: float
    waiting: list[Run] = field(default_factory=list)


Done = tuple[Batch, Receipt] | _Start


class Outbox:
    def __init__(
        self,
        target: Target,
        delivery: Delivery,
        set_aside: Callable[[list[Rejection]], None] | None,
        workers: Workers[Done],
        clock: Callable[[], float],
    ) -> None:
        """`set_aside` is None when a rejected record stops the sync."""
        self._target = target
        self._delivery = delivery
        self._set_aside = set_aside
        self._workers = workers
        self._clock = clock
        self._lanes = Lanes(target.current_limits())
        self._starts: set[_Start] = set()
        self._start_of: dict[Stream, _Start] = {}
        self._dropped_from = math.inf

    @property
    def memory(self) -> int:
        waiting = sum(run.memory for start in self._starts for run in start.waiting)
        return self._lanes.memory + waiting

    @property
    def oldest_position(self) -> float:
        """Of the first message that is not settled. Infinite when the outbox is empty."""
        return min([self._lanes.oldest_position, *(start.position for start in self._starts)])

    def start(self, steps: dict[Stream, Send], position: float) -> None:
        """Run these on another thread. Their streams, and states from `position` on, wait."""
        start = _Start(list(steps), position)
        self._starts.add(start)
        self._start_of |= dict.fromkeys(steps, start)

        def job() -> Done:
            for step in steps.values():
                step()
            return start

        self._workers.submit(job)

    def add(self, payloads: list[Payload]) -> None:
        now = self._clock()
        if not self._starts:
            self._lanes.add(payloads, now)
            return
        starts = [self._start_of.get(payload.record.stream) for payload in payloads]
        for start, group in grouped(starts, payloads).items():
            if start:
                start.waiting.append(Run(group, now))
            else:
                self._lanes.add(group, now)

    def add_rejections(self, rejections: list[Rejection]) -> None:
        """They travel in a lane of their own, so that later states wait until they are kept."""
        per_byte = self._lanes.limits.weight_per_request / _REJECTED_BYTES_PER_BATCH
        payloads: list[Payload] = [
            _ToSetAside(r, b"", _REJECTS_LANE, math.ceil(len(r.data) * per_byte), cause=cause)
            for r, cause in rejections
        ]
        self._lanes.add(payloads, self._clock())

    def drop_from(self, position: float) -> None:
        self._dropped_from = position
        self._lanes.drop_from(position)

    def send_what_is_due(self, *, hurry: bool) -> None:
        while True:
            self._lanes.limits = self._target.current_limits()  # Each request can change them.
            batch = self._lanes.take(self._clock(), hurry=hurry)
            if not batch:
                return
            self._workers.submit(self._job(batch))

    def receipts(self, *, wait: bool) -> Iterator[Receipt]:
        """What is done. `wait` lasts until something is, a batch is due, or the feed wakes us."""
        due = self._lanes.next_due() if wait else -math.inf
        for done in self._workers.results(None if due == math.inf else max(0, due - self._clock())):
            if isinstance(done, _Start):
                self._let_in(done)
            else:
                yield done[1]  # Before the batch is done, so that no state can pass a rejection.
                self._lanes.done(done[0])

    def _let_in(self, start: _Start) -> None:
        self._starts.remove(start)
        for stream in start.streams:
            del self._start_of[stream]
        for run in start.waiting:
            wanted = [p for p in run.payloads if position_of(p) < self._dropped_from]
            self._lanes.add(wanted, run.arrived)

    def _job(self, batch: Batch) -> Callable[[], Done]:
        deliver = None if batch.lane is _REJECTS_LANE else self._delivery.job(batch.payloads)

        def on_a_workers_thread() -> Done:
            receipt = deliver() if deliver else Receipt(rejections=_rejections_in(batch))
            if receipt.rejections and self._set_aside:
                self._set_aside(receipt.rejections)
            return batch, receipt

        return on_a_workers_thread


def _rejections_in(batch: Batch) -> list[Rejection]:
    return [Rejection(p.record, p.cause) for p in batch.payloads if isinstance(p, _ToSetAside)]

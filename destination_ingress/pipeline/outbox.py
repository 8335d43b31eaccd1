"""All that is taken in and not yet settled: waiting in a lane, or in flight."""

import math
from collections.abc import Callable, Iterator

from connector_kit.workers import Workers
from destination_ingress.pipeline.delivery import Delivery, Receipt
from destination_ingress.pipeline.lanes import Batch, Lanes
from destination_ingress.records import Cause, Payload, Rejection
from destination_ingress.targets.base import Target

_REJECTS_LANE = object()
_REJECTED_BYTES_PER_BATCH = 2**20


class _ToSetAside(Payload, frozen=True, gc=False, kw_only=True):
    cause: Cause


Done = tuple[Batch, Receipt]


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

    @property
    def memory(self) -> int:
        return self._lanes.memory

    @property
    def oldest_position(self) -> float:
        """Of the first record that is not settled. Infinite when the outbox is empty."""
        return self._lanes.oldest_position

    def add(self, payloads: list[Payload]) -> None:
        self._lanes.add(payloads, self._clock())

    def add_rejections(self, rejections: list[Rejection]) -> None:
        """They travel in a lane of their own, so that later states wait until they are kept."""
        per_byte = self._lanes.limits.weight_per_request / _REJECTED_BYTES_PER_BATCH
        payloads: list[Payload] = [
            _ToSetAside(r, b"", _REJECTS_LANE, math.ceil(len(r.data) * per_byte), cause=cause)
            for r, cause in rejections
        ]
        self._lanes.add(payloads, self._clock())

    def drop_from(self, position: float) -> None:
        self._lanes.drop_from(position)

    def join_the_few(self) -> None:
        self._lanes.join_the_few()

    def send_what_is_due(self, *, hurry: bool) -> None:
        while True:
            self._lanes.limits = self._target.current_limits()  # Each request can change them.
            batch = self._lanes.take(self._clock(), hurry=hurry)
            if not batch:
                return
            self._workers.submit(self._job(batch))

    def receipts(self, *, wait: bool) -> Iterator[Receipt]:
        """What is done. `wait` lasts until something is, a batch is due, or the source wakes us."""
        due = self._lanes.next_due() if wait else -math.inf
        seconds = None if due == math.inf else max(0, due - self._clock())
        for batch, receipt in self._workers.results(seconds):
            yield receipt  # Before the batch is done, so that no state can pass a rejection.
            self._lanes.done(batch)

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

"""The threads that wait on I/O for the pipeline. They report to it through one queue."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from queue import SimpleQueue

from destination_ingress.delivery import Outcome
from destination_ingress.lanes import Batch


@dataclass(frozen=True)
class Delivered:
    batch: Batch
    outcome: Outcome


# A block of lines, the end of the input, a batch that is done, or a thread's failure.
Event = bytes | None | Delivered | Exception
_READ_AHEAD = 2


class Reader:
    """Reads a block only when allowed, so that a slow target slows the source down."""

    def __init__(self, blocks: Iterator[bytes], events: SimpleQueue[Event]) -> None:
        self._blocks = blocks
        self._events = events
        self._permits: SimpleQueue[bool] = SimpleQueue()
        self._owed = _READ_AHEAD
        threading.Thread(target=self._run, daemon=True).start()

    def block_taken(self) -> None:
        self._owed += 1

    def read_on(self) -> None:
        for _ in range(self._owed):
            self._permits.put(True)
        self._owed = 0

    def stop(self) -> None:
        self._permits.put(False)

    def _run(self) -> None:
        try:
            while self._permits.get():
                block = next(self._blocks, None)
                self._events.put(block)
                if block is None:
                    return
        except Exception as error:
            self._events.put(error)


class Senders:
    def __init__(
        self, count: int, deliver: Callable[[Batch], Outcome], events: SimpleQueue[Event]
    ) -> None:
        self._count = count
        self._deliver = deliver
        self._events = events
        self._batches: SimpleQueue[Batch | None] = SimpleQueue()
        for _ in range(count):
            threading.Thread(target=self._run, daemon=True).start()

    def send(self, batch: Batch) -> None:
        self._batches.put(batch)

    def stop(self) -> None:
        for _ in range(self._count):
            self._batches.put(None)

    def _run(self) -> None:
        while batch := self._batches.get():
            try:
                self._events.put(Delivered(batch, self._deliver(batch)))
            except Exception as error:
                self._events.put(error)
            del batch  # Or an idle thread would keep its last batch in memory.

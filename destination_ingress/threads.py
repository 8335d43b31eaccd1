"""The threads that wait on I/O for the pipeline. They report to it through one queue."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from queue import SimpleQueue

from destination_ingress.delivery import Outcome
from destination_ingress.lanes import Batch
from destination_ingress.lines import BLOCK_BYTES


@dataclass(frozen=True)
class Delivered:
    batch: Batch
    outcome: Outcome


# A batch that is done, a sender's failure, or None when there is input to take.
Event = Delivered | Exception | None


class Reader:
    """Reads only one block ahead, so that a slow target slows the source down."""

    def __init__(self, pieces: Iterator[bytes], events: SimpleQueue[Event]) -> None:
        self._pieces = pieces
        self._events = events
        self._changed = threading.Condition()
        self._waiting: list[bytes] = []
        self._waiting_bytes = 0
        self._end: Exception | None = None
        self._is_stopped = False
        threading.Thread(target=self._run, daemon=True).start()

    def take(self) -> bytes:
        """All the whole lines that have arrived. Raises EOFError once there will be no more."""
        with self._changed:
            if self._end and not self._waiting:
                raise self._end
            pieces, self._waiting, self._waiting_bytes = self._waiting, [], 0
            self._changed.notify()
        return b"".join(pieces)

    def stop(self) -> None:
        with self._changed:
            self._is_stopped = True
            self._changed.notify()

    def _run(self) -> None:
        try:
            for piece in self._pieces:
                with self._changed:
                    if not self._waiting:
                        self._events.put(None)
                    self._waiting.append(piece)
                    self._waiting_bytes += len(piece)
                    self._changed.wait_for(
                        lambda: self._is_stopped or self._waiting_bytes < BLOCK_BYTES // 2
                    )
                    if self._is_stopped:
                        return
            self._end = EOFError()
        except Exception as error:
            self._end = error
        self._events.put(None)


class Senders:
    def __init__(self, count: int, events: SimpleQueue[Event]) -> None:
        self._count = count
        self._events = events
        self._jobs: SimpleQueue[tuple[Batch, Callable[[], Outcome]] | None] = SimpleQueue()
        for _ in range(count):
            threading.Thread(target=self._run, daemon=True).start()

    def send(self, batch: Batch, job: Callable[[], Outcome]) -> None:
        self._jobs.put((batch, job))

    def stop(self) -> None:
        for _ in range(self._count):
            self._jobs.put(None)

    def _run(self) -> None:
        while work := self._jobs.get():
            try:
                self._events.put(Delivered(work[0], work[1]()))
            except Exception as error:
                self._events.put(error)
            del work  # Or an idle thread would keep its last batch in memory.

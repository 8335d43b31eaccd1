"""The threads that wait on requests for the pipeline, and hand back what came of them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Generic, TypeVar

T = TypeVar("T")


class Workers(Generic[T]):
    """Daemon threads, unlike an executor's, so that a silent server cannot hold up the exit."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], T] | None] = SimpleQueue()
        self._results: SimpleQueue[T | BaseException | None] = SimpleQueue()
        self._threads = 0
        self._running = 0

    def submit(self, job: Callable[[], T]) -> None:
        self._running += 1
        if self._running > self._threads:
            self._threads += 1
            threading.Thread(target=self._work, daemon=True).start()
        self._jobs.put(job)

    def wake(self) -> None:
        """End the wait in `results`. Any thread may call this."""
        self._results.put(None)

    def results(self, wait_seconds: float | None) -> Iterator[T]:
        """Wait for the first, then give all that there are. A job's error is raised here."""
        with suppress(Empty):
            while True:
                result = self._results.get(timeout=wait_seconds)
                wait_seconds = 0.0
                if isinstance(result, BaseException):
                    raise result
                if result is not None:
                    self._running -= 1
                    yield result

    def close(self) -> None:
        for _ in range(self._threads):
            self._jobs.put(None)

    def _work(self) -> None:
        while job := self._jobs.get():
            try:
                self._results.put(job())
            except BaseException as error:
                self._results.put(error)
            del job  # Or an idle thread would keep its last batch in memory.

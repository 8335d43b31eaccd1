"""Threads that wait on requests, and hand back what came of them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Generic, TypeVar

T = TypeVar("T")
Item = TypeVar("Item")
_AT_ONCE = 8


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


def together(call: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """As `map`, for a call that waits on a request. Many items share a few threads."""
    threads = min(_AT_ONCE, len(items))
    if threads <= 1:
        return list(map(call, items))
    results: dict[int, T] = {}

    def call_on(index: int) -> tuple[int, T]:
        return index, call(items[index])

    with closing(Workers[tuple[int, T]]()) as workers:
        for index in range(len(items)):
            while index - len(results) >= threads:
                results.update(workers.results(None))
            workers.submit(partial(call_on, index))
        while len(results) < len(items):
            results.update(workers.results(None))
    return [results[index] for index in range(len(items))]

"""The one way that items cross from a producer's thread to their consumer."""

import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")
Put = Callable[[T], None]


class Abandoned(BaseException):
    """Raised in a producer whose consumer has gone. No `except Exception` can swallow it."""


class Bridge(Generic[T]):
    """Runs `produce` on a thread, which waits while `capacity` of its items are not yet taken.

    Whatever the producer raises, `SystemExit` too, reaches the consumer after the items that came
    before it. `wake` is called, on the producer's thread, when there is something new to take.
    """

    def __init__(
        self,
        produce: Callable[[Put[T]], object],
        *,
        capacity: int = 1,
        weigh: Callable[[T], int] = lambda _item: 1,
        wake: Callable[[], None] = lambda: None,
    ) -> None:
        self._capacity = capacity
        self._weigh = weigh
        self._wake = wake
        self._changed = threading.Condition()
        self._waiting: list[T] = []
        self._weight = 0
        self._has_ended = False
        self._error: BaseException | None = None
        self._is_closed = False
        threading.Thread(target=self._run, args=[produce], daemon=True).start()

    def take(self) -> list[T] | None:
        """All that has arrived, without waiting. None once the producer has returned."""
        with self._changed:
            if self._has_ended and not self._waiting:
                if self._error is not None:
                    raise self._error
                return None
            items, self._waiting, self._weight = self._waiting, [], 0
            self._changed.notify_all()
        return items

    def __iter__(self) -> Iterator[T]:
        """Each item, waiting for it. Leaving the loop early closes the bridge."""
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting or self._has_ended)
                if (items := self.take()) is None:
                    return
                items.reverse()
                while items:  # Popped, so that an item is freed once its consumer lets go.
                    yield items.pop()
        finally:
            self.close()

    def close(self) -> None:
        """The producer ends at its next item. It is not waited for, as it may be blocked."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _put(self, item: T) -> None:
        with self._changed:
            if not self._waiting:
                self._wake()
            self._waiting.append(item)
            self._weight += self._weigh(item)
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._is_closed or self._weight < self._capacity)
            if self._is_closed:
                raise Abandoned

    def _run(self, produce: Callable[[Put[T]], object]) -> None:
        try:
            produce(self._put)
        except Abandoned:
            pass
        except BaseException as error:
            self._error = error
        with self._changed:
            self._has_ended = True
            self._changed.notify_all()
        self._wake()


def each_of(items: Iterable[T]) -> Callable[[Put[T]], None]:
    """The producer that hands over the items of an iterable."""

    def produce(put: Put[T]) -> None:
        for item in items:
            put(item)

    return produce

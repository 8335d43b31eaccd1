"""A sliding window of requests."""

from collections import deque
from collections.abc import Callable


class SlidingWindow:
    """For requests that go one at a time."""

    def __init__(
        self,
        requests: int,
        seconds: float,
        clock: Callable[[], float],
        sleep: Callable[[float], None],
    ) -> None:
        self._seconds = seconds
        self._clock = clock
        self._sleep = sleep
        self._ends: deque[float] = deque(maxlen=requests)

    def wait_for_turn(self) -> None:
        if len(self._ends) == self._ends.maxlen:
            self._sleep(max(0.0, self._ends[0] + self._seconds - self._clock()))

    def request_ended(self) -> None:
        """The service counted it at some moment before now, so counting from now is safe."""
        self._ends.append(self._clock())

"""How large a write may be and when it may go, by the window, the write budget and any proxy."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from connector_kit.http import HttpError
from connector_kit.retry import RetryPolicy
from destination_ingress.targets.base import Limits
from destination_ingress.targets.convex.deployment.pacing import (
    DEFAULT_BUDGET,
    LastSecond,
    Pacer,
    transaction_limits,
    write_budget,
)
from destination_ingress.targets.convex.deployment.window import Flight, Window
from destination_ingress.targets.convex.deployment.write_cost import TableWrite, WriteCost
from destination_ingress.targets.convex.settings import ConvexSettings

_SLICES_PER_SECOND = 8  # A second can hold the budget and one more request, so that is kept small.
_SAMPLES_TO_PACE = 24
_SAMPLES_TO_WARN = 4
_OVER_THE_DEFAULT_BUDGET = (
    f"This sync writes over {DEFAULT_BUDGET // 2**20} MiB a second by Convex's count, which is a "
    "deployment's default write budget. Above it, Convex refuses your app's mutations with HTTP "
    "429. Set max_write_mib_per_second to 3 to leave the app room, or to 0 if nothing else writes "
    "there or its budget is raised."
)


class Demand(NamedTuple):
    """What one write asks of the server."""

    size: float  # As a share of the largest request.
    cost: float  # In bytes of the write budget. 0 when nothing depends on it.


class Throttle:
    """Safe to share between threads."""

    def __init__(
        self, settings: ConvexSettings, warn: Callable[[str], None], policy: RetryPolicy
    ) -> None:
        self.upper_limits = transaction_limits(settings.max_concurrent_requests)
        self._warn = warn
        self._policy = policy
        self._budget = write_budget(settings)
        self._pacer = Pacer(self._budget)
        self._is_paced = self._budget < math.inf
        self._should_warn = not self._is_paced and settings.max_write_mib_per_second is None
        self._last_second = LastSecond()
        self._cost = WriteCost({})
        self._window = Window(self.upper_limits)
        self._most_size = 1.0
        self._lock = threading.Lock()
        self._fit_the_budget(Demand(size=1.0, cost=5 * 2**20))  # Until a write shows better.

    @property
    def limits(self) -> Limits:
        """For the next request."""
        with self._lock:
            return self._window.limits

    def note_schema(self, schema: Mapping[str, Any]) -> None:
        self._cost = WriteCost(schema)

    def note_round_trip(self, seconds: float) -> None:
        with self._lock:
            self._window.note_round_trip(seconds)

    def keep_within(self, size: float) -> None:
        """From now on, and as a share of the largest request."""
        with self._lock:
            self._most_size = min(self._most_size, size)
            self._window.largest_size = min(self._window.largest_size, self._most_size)

    def measure(self, tables: Sequence[TableWrite], *, weight: int, json_bytes: int) -> Demand:
        size = self._window.size_of(weight, json_bytes)
        samples = _SAMPLES_TO_PACE if self._is_paced else _SAMPLES_TO_WARN * self._should_warn
        demand = Demand(size, self._cost.estimate(tables, samples=samples) if samples else 0.0)
        if self._is_paced and demand.cost:
            self._fit_the_budget(demand)
        return demand

    def is_too_large(self, demand: Demand) -> bool:
        """Whether it should be split, by what was learned since its records were picked."""
        would_burst = demand.cost > 2 * self._budget / _SLICES_PER_SECOND
        return would_burst or demand.size > min(1.0, 1.25 * self._most_size)

    @contextmanager
    def attempts(self, demand: Demand) -> Iterator[Callable[[], None]]:
        """Gives what to call before each attempt at a write. Only a successful one is timed."""
        flights: list[Flight] = []

        def forget_the_failed() -> None:
            with self._lock:
                while flights:
                    self._window.lose(flights.pop())

        def start_attempt() -> None:
            forget_the_failed()
            flights.append(self._depart(demand))

        try:
            yield start_attempt
            self._arrive(flights.pop(), demand)
        except HttpError as error:
            if error.reply.status == 413:  # A proxy does not say how much it takes.
                self.keep_within(demand.size / 2)
            raise
        finally:
            forget_the_failed()

    def _depart(self, demand: Demand) -> Flight:
        """Waits for the write's turn. Its time in flight starts only then."""
        with self._lock:
            wait = self._pacer.reserve(demand.cost, self._policy.clock())
        if wait:
            self._policy.sleep(wait)
        with self._lock:
            return self._window.depart(demand.size, self._policy.clock())

    def _arrive(self, flight: Flight, demand: Demand) -> None:
        with self._lock:
            now = self._policy.clock()
            self._window.arrive(flight, now)
            if self._should_warn and self._last_second.add(demand.cost, now) > DEFAULT_BUDGET:
                self._should_warn = False
                self._warn(_OVER_THE_DEFAULT_BUDGET)

    def _fit_the_budget(self, demand: Demand) -> None:
        fitting = demand.size * self._budget / _SLICES_PER_SECOND / demand.cost
        with self._lock:
            self._window.largest_size = min(fitting, self._most_size)

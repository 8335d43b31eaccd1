"""How much to keep in flight, judged by how long replies take. No I/O, and no clock of its own.

The app's writes queue behind ours, so the time that a reply takes beyond the bare round trip is
about the longest that the app waits. The window grows while that time is short, and shrinks when
it is long. Sizes here are shares of the largest request that Convex takes in one transaction.
"""

import math
from dataclasses import dataclass, replace

from destination_ingress.targets.base import Limits

# Smaller requests waste the server's time on overhead, and larger ones make the app wait. So the
# window is cut into pieces of about this size, which grow at the limit on their number.
_USUAL_SIZE = 1 / 8
# They also grow while replies come sooner than this, as each request costs us some CPU time too.
_QUICK_SECONDS = 0.06
_PIECE_SMOOTHING = 0.25
_STRETCH = 1.25  # The window gets a second request when it outgrows this many pieces.
_FAIR_WAIT_SECONDS = 0.09  # About what a plain loop with 1,000 rows a request makes the app wait.
# A slow server is not a crowded one. A reply may always take this many times the work that its own
# request needs, which keeps part of the next request waiting.
_QUEUE_ALLOWANCE = 1.3
# With this much work in a request, the round trip costs so little that a larger one gains nothing.
_ROUND_TRIPS_OF_WORK = 6
_LEAST_SCALE, _MOST_SCALE = 0.5, 2.0  # Of the window, in one round of replies.


@dataclass(frozen=True)
class Flight:
    size: float
    started: float
    in_flight: float  # All that was on its way when it left, itself included.
    opens_connection: bool


class Window:
    def __init__(self, upper_limits: Limits) -> None:
        self.largest_size = 1.0  # The owner may change it at any time.
        self._upper = upper_limits
        self._total = min(2, upper_limits.concurrent_requests) * _USUAL_SIZE
        self._piece = _USUAL_SIZE
        self._in_flight: list[float] = []
        self._connections = 1
        self._round_trip = math.inf
        self._usual_work = math.inf  # Seconds for a request of the usual size that meets no queue.
        self._has_met_a_queue = False

    @property
    def limits(self) -> Limits:
        """For the next request."""
        size = min(self._total / self._requests, self.largest_size)
        return replace(
            self._upper,
            weight_per_request=math.ceil(self._upper.weight_per_request * size),
            bytes_per_request=math.ceil(self._upper.bytes_per_request * size),
            full_requests=self._requests,
        )

    def size_of(self, weight: int, json_bytes: int) -> float:
        upper = self._upper
        return max(weight / upper.weight_per_request, json_bytes / upper.bytes_per_request)

    def note_round_trip(self, seconds: float) -> None:
        self._round_trip = min(self._round_trip, seconds)

    def depart(self, size: float, now: float) -> Flight:
        self._in_flight.append(size)
        opens_connection = len(self._in_flight) > self._connections
        self._connections += opens_connection
        return Flight(size, now, sum(self._in_flight), opens_connection)

    def lose(self, flight: Flight) -> None:
        """It failed, so its time says nothing of the server's speed."""
        self._in_flight.remove(flight.size)

    def arrive(self, flight: Flight, now: float) -> None:
        self._in_flight.remove(flight.size)
        seconds = max(now - flight.started, 1e-6)
        self.note_round_trip(seconds)
        if flight.size >= self._usual_size / 2:  # Else it is too small to measure by.
            wait = max(seconds - self._round_trip, 1e-6)
            self._learn_usual_work(flight, wait)
            self._learn_piece(flight, wait)
        scale = self._scale(flight, seconds)
        if scale > 1:
            # A slow source leaves the window unused, and then a quick reply proves nothing.
            counts = flight.in_flight * scale > self._total * 0.75
        else:  # The window may have shrunk since, or handshakes may be all that made it late.
            counts = flight.in_flight * scale < self._total and not flight.opens_connection
        if counts and scale == _LEAST_SCALE:  # Very late, so unused room is given up at once.
            self._total = min(self._total, flight.in_flight)
        if counts:  # Each reply moves the window by its own share of the round.
            self._total += flight.size * (scale - 1)
        most = self._upper.concurrent_requests * self.largest_size
        self._total = min(max(self._total, self._usual_size), most)

    @property
    def _usual_size(self) -> float:
        return min(_USUAL_SIZE, self.largest_size)

    @property
    def _requests(self) -> int:
        wanted = math.ceil(self._total / min(self._piece, self.largest_size) + 1 - _STRETCH)
        return min(max(1, wanted), self._upper.concurrent_requests)

    def _scale(self, flight: Flight, seconds: float) -> float:
        """What a whole round of such replies should multiply the window by."""
        wait, allowed = max(seconds - self._round_trip, 1e-6), self._allowed_wait(flight.size)
        self._has_met_a_queue |= wait > allowed and not flight.opens_connection
        # At first a long round trip must not slow the growth, or a far server takes long to fill.
        is_starting = wait <= allowed and not self._has_met_a_queue
        scale = allowed / wait if is_starting else (self._round_trip + allowed) / seconds
        return min(max(scale, _LEAST_SCALE), _MOST_SCALE)

    def _learn_usual_work(self, flight: Flight, wait: float) -> None:
        # Part of the work is the same for any size, so a larger request is not scaled down.
        work = wait * max(1.0, self._usual_size / flight.size)
        # A small request that went alone met no queue of ours, so it shows if the server slowed.
        is_alone = flight.in_flight == flight.size and self._total <= self._usual_size * _STRETCH
        self._usual_work = work if is_alone else min(self._usual_work, work)

    def _learn_piece(self, flight: Flight, wait: float) -> None:
        quick = min(max(flight.size * _QUICK_SECONDS / wait, _USUAL_SIZE), 1.0)
        self._piece += (quick - self._piece) * _PIECE_SMOOTHING

    def _allowed_wait(self, size: float) -> float:
        if self._usual_work == math.inf:
            return _FAIR_WAIT_SECONDS
        work = min(
            self._usual_work * size / self._usual_size, _ROUND_TRIPS_OF_WORK * self._round_trip
        )
        return max(_FAIR_WAIT_SECONDS, _QUEUE_ALLOWANCE * max(work, self._usual_work))

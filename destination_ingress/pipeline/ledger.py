"""The checkpoint ledger. It does no I/O, so the main promise can be tested with plain values."""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from connector_kit.catalog import StreamId


class Acknowledgement(NamedTuple):
    position: int
    stream: StreamId | None
    stored: int
    rejected: int


@dataclass(slots=True)
class _Held:
    position: int
    stream: StreamId | None
    received: int
    # Rejections of any stream, between the state before and this one.
    rejections: Counter[StreamId] | None


class Ledger:
    """Releases states in arrival order, each once every earlier record is stored or set aside."""

    def __init__(self) -> None:
        self._held: deque[_Held] = deque()
        self._received: Counter[StreamId] = Counter()  # Not yet counted in a held state.
        self._latest_rejections: Counter[StreamId] = Counter()  # After the last held state.
        self._passed_rejections: Counter[StreamId] = Counter()  # Not yet in a released state.

    def receive(self, counts: Mapping[StreamId, int]) -> None:
        """Count records that came after every state held so far."""
        self._received.update(counts)

    def hold(self, position: int, stream: StreamId | None) -> None:
        """A stream of None stands for a state that covers them all."""
        rejections = None
        if self._latest_rejections:
            rejections, self._latest_rejections = self._latest_rejections, Counter()
        self._held.append(_Held(position, stream, _take(self._received, stream), rejections))

    def reject(self, stream: StreamId, position: int) -> None:
        index = bisect_left(self._held, position, key=lambda held: held.position)
        if index == len(self._held):
            self._latest_rejections[stream] += 1
        else:
            held = self._held[index]
            held.rejections = held.rejections or Counter()
            held.rejections[stream] += 1

    def release(self, *, settled_before: float) -> Iterator[Acknowledgement]:
        """`settled_before` is the position of the first record not yet stored or set aside."""
        while self._held and self._held[0].position < settled_before:
            held = self._held.popleft()
            self._passed_rejections.update(held.rejections)
            rejected = _take(self._passed_rejections, held.stream)
            yield Acknowledgement(held.position, held.stream, held.received - rejected, rejected)


def _take(counts: Counter[StreamId], stream: StreamId | None) -> int:
    """Remove and return what a state covers: its own stream's count, or those of all."""
    if stream is not None:
        return counts.pop(stream, 0)
    total = counts.total()
    counts.clear()
    return total

"""What a run needs from the place that records come from."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol

from connector_kit.catalog import Stream, StreamId
from destination_ingress.records import Record, Rejection, State


@dataclass(slots=True)
class Block:
    """A stretch of the input. Positions rise within each list, and from block to block."""

    records: list[Record] = field(default_factory=list)
    states: list[State] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)  # Of `records`, by the source.


class Outcome(Enum):
    WHOLE = auto()  # Something proves that nothing is missing, such as a COMPLETE status.
    FAILED = auto()
    UNKNOWN = auto()  # The input just ended, as it does both after a success and after a crash.
    UNREACHED = auto()  # Of one stream: the source worked on others, and said nothing of this.


@dataclass(frozen=True)
class End:
    outcome: Outcome
    # If set, what came before is stored, no old rows are removed, and the run raises this.
    error: BaseException | None = None
    streams: Mapping[StreamId, Outcome] = field(default_factory=dict)  # Where more is known.

    def outcome_of(self, stream: StreamId) -> Outcome:
        return self.streams.get(stream, self.outcome)


class Reading(Protocol):
    """One pass over a source. Its methods are called on the pipeline's thread."""

    def open(self, wake: Callable[[], None]) -> None:
        """Called once the target is ready. Any thread may call `wake`."""

    def take(self) -> Block | End | None:
        """The next block, or the end. None means nothing yet, and that `wake` will be called."""

    def close(self) -> None:
        """Called once after `open`, however the run went, and perhaps before the end."""


class Source(Protocol):
    """An Airbyte program, stdin, files, a database or Python rows."""

    streams: list[Stream]

    def read(self, state: str | None = None) -> Reading:
        """Its records belong to `streams` as they are now, so a run may replace those first.

        `state` is Airbyte's JSON array of states, and None means from the start.
        """


class IteratorReading(Reading):
    """Blocks that are made on demand, on the pipeline's thread. Running out is `outcome`."""

    def __init__(self, blocks: Iterable[Block], outcome: Outcome = Outcome.UNKNOWN) -> None:
        self._blocks = iter(blocks)
        self._end = End(outcome)

    def open(self, wake: Callable[[], None]) -> None:
        return

    def take(self) -> Block | End:
        try:
            return next(self._blocks, self._end)
        except Exception as error:
            return End(Outcome.FAILED, error)

    def close(self) -> None:
        if close := getattr(self._blocks, "close", None):
            close()

"""How far a table has been read, and the steps by which a feed takes it further."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Literal

from connector_kit.catalog import StreamId
from connector_kit.errors import ConfigError
from connector_kit.reading.pages import Revision

RefreshCause = Literal["replaced", "ahead"]


class PositionLost(ConfigError):
    """The server cannot continue from a position. The message is its error code."""


class PositionAhead(PositionLost):
    """The position is in the server's future, or is that of another deployment."""


CLOCK_BEHIND = "the server's clock was behind it"


class TableReplaced(Exception):
    """Rows that were sent have gone without a delete."""


@dataclass(frozen=True)
class Witness:
    """A recent revision of the tablet that was copied. Convex logs it only while that lives."""

    id: str | None  # None in a state from before witnesses, which gives just the time.
    timestamp: int


@dataclass(frozen=True)
class Listing:
    """A place in a walk of `list_snapshot`."""

    snapshot: int
    cursor: str


@dataclass(frozen=True, kw_only=True)
class Position:
    # Every change up to this time is sent, for the rows that the snapshot has covered.
    timestamp: int
    # A snapshot with neither a listing nor a sync cursor has to start again.
    in_snapshot: bool = False
    listing: Listing | None = None
    sync_cursor: str | None = None  # Kept only while its sync follows the live tablet alone.
    last_id: str | None = None  # Where each row is sent once: the highest id so far.
    witness: Witness | None = None  # None only while the copy is empty.
    # Remembered, since the evidence leaves retention and the server's clock catches up.
    needs_refresh: RefreshCause | None = None


@dataclass(frozen=True)
class Step:
    """Revisions to send, and the position that is reached once they are sent."""

    table: StreamId
    revisions: Sequence[Revision] = ()
    position: Position | None = None
    from_data_sync: bool = False  # Then documents are in export_json, and have no `_ts`.
    in_snapshot: bool = False


@dataclass(eq=False)
class Progress:
    """One table in one read."""

    table: StreamId
    position: Position | None = None
    # A snapshot alone, with each row exactly once, rather than a snapshot and then changes.
    rows_once: bool = False
    avoids_data_sync: bool = False
    has_hidden_tablet: bool = False
    met_a_new_tablet: bool = False  # Its sync announced one, which may be hidden.

    def __post_init__(self) -> None:
        self.witness = self.position.witness if self.position else None

    @property
    def reached(self) -> Position:
        assert self.position is not None
        return self.position

    def start_snapshot(self, timestamp: int) -> None:
        last_id = self.position.last_id if self.position and self.rows_once else None
        self.position = Position(timestamp=timestamp, in_snapshot=True, last_id=last_id)

    def send(self, step: Step, *, surely_live: Sequence[Revision] | None = None) -> Iterator[Step]:
        """Only a revision that is surely of the live tablet may become the witness."""
        if candidates := step.revisions if surely_live is None else surely_live:
            newest, known = max(candidates, key=attrgetter("ts")), self.witness
            if known is None or known.id is None or newest.ts > known.timestamp:
                self.witness = Witness(newest.id, newest.ts)
            if self.reached.witness is None and not self.rows_once:
                # Ahead of the first row, so that a retry knows that the copy may not be empty.
                yield self.reach()
        if step.revisions:
            yield step

    def move(self, **changes: Any) -> None:
        self.position = replace(self.reached, witness=self.witness, **changes)

    def reach(self, **changes: Any) -> Step:
        self.move(**changes)
        return Step(self.table, position=self.position)

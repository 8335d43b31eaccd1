"""What the pipeline needs from a service."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from connector_kit.catalog import Stream
from destination_ingress.records import Record
from destination_ingress.report import Words

Send = Callable[[], None]


@dataclass(frozen=True, kw_only=True)
class Limits:
    weight_per_request: int  # Most records weigh 1.
    bytes_per_request: int  # Of the records' bodies. The target leaves room for its envelope.
    concurrent_requests: int
    partial_gap_seconds: float = 0.0  # From a lane's last request until one that is not full.


class Target(Protocol):
    """`request`, its calls and `keep_rejected` run on several threads, the rest on one.

    The methods that have a body here are optional.
    """

    limits: Limits
    words: Words = Words()

    def check(self) -> None:
        """Prove the URL and the key. Changes nothing."""

    def plan(self, streams: list[Stream]) -> None:
        """Refuse a catalog that cannot work, and log where each stream goes. Changes nothing."""

    def prepare(self) -> None:
        """Make the service ready for the planned streams."""
        return

    def encode(self, records: list[Record]) -> None:
        """Give each record its `body` and `lane`, or a `fault`."""

    def start(self, streams: list[Stream]) -> None:
        """Called once for a stream, before its first record or state goes any further."""
        return

    def request(self, batch: list[Record]) -> Send:
        """Build the call that stores all of these, or stores none and raises `Refused`.

        A target that knows which records are to blame sets their `fault` before it raises.
        The call runs on another thread. Work on each record is best done before, since handing
        thousands of objects to another core costs more than encoding them.
        """

    def rehearse(self, batch: list[Record]) -> None:
        """Refuse what a request would, as far as that is known without changing anything."""
        return

    def defers(self, stream: Stream) -> bool:
        """Whether this overwrite is durable only after `finish`, so that states wait for it."""
        return False

    def finish(self, stream: Stream) -> None:
        """Called at the end for a deferred stream, if the source completed it."""
        return

    def identify(self, record: Record) -> dict[str, str | None]:
        """The service's own names for a rejected record."""
        return {}

    def keep_rejected(self, entries: list[dict[str, Any]]) -> bool:
        """Store rejected records in the service. False when it has no place for them."""
        return False

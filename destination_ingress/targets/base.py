"""What the pipeline needs from a service."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from destination_ingress.records import (
    Cause,
    Encoded,
    Note,
    Payload,
    Record,
    Refused,
    Rejection,
    State,
)
from destination_ingress.records.columns import Expected
from destination_ingress.report.findings import Finding
from destination_ingress.report.rejects import RejectedRecords
from destination_ingress.report.report import SummaryTerms
from destination_ingress.state.owners import Table
from destination_ingress.state.store import Store

Send = Callable[[], None]


class Deliver(Protocol):
    def __call__(
        self, pieces: Iterable[list[Payload]], rejections: Sequence[Rejection] = (), /
    ) -> None:
        """Treats these as any others, and returns once they are all stored or set aside."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    weight_per_request: int  # Most payloads weigh 1.
    bytes_per_request: int  # Of the payloads' bodies. The target leaves room for its envelope.
    concurrent_requests: int
    # What is in flight may add up to this many full requests. Small ones use only their share.
    full_requests: float = math.inf
    partial_gap_seconds: float = 0.0  # From a lane's last request until one that is not full.


@dataclass(frozen=True, kw_only=True)
class Job:
    """What a run shares with its reruns. A target stores only digests of the names."""

    command: str
    name: str | None = None  # None if nothing says that a later run would repeat this one.
    lock: str | None = None  # Of two runs with the same one, only the first goes on.
    is_alone: bool = False  # No other run may write to its tables, as if it overwrote them.
    keeps_state: bool = False
    platform_job: str | None = None
    attempt: int = 0
    # In place of `name`, for each stream of a load: its files' names, and any fingerprint.
    inputs: Mapping[Stream, tuple[list[str], str | None]] = field(default_factory=dict)


class BatchRefused(Exception):
    """The service refused a batch, because of something in it.

    `culprits` are the records known to be at fault. `resend` is what to send in place of all the
    others, in order. Without either, the batch is halved until one record is left to blame.
    Nothing was stored but `stored`, which is for a service that takes the good records of a batch.
    """

    def __init__(
        self,
        cause: Cause,
        culprits: Sequence[Rejection] = (),
        resend: list[list[Payload]] | None = None,
        stored: Sequence[Payload] = (),
    ) -> None:
        super().__init__(cause.message)
        self.cause = cause
        self.culprits = list(culprits)
        self.resend = resend
        self.stored = list(stored)


class Mode:
    """How one stream's old rows go, and when its records are durable.

    This class keeps the old rows, and lets each record go at once. The methods are called only on
    the pipeline's thread.
    """

    # Whether its records are durable only after `finish`, so states wait. `accept` may turn it on.
    is_deferred = False

    def accept(self, payloads: list[Payload]) -> Encoded:
        """Those to send now, and those that are invalid. The mode keeps and counts the rest."""
        return Encoded(payloads, [])

    def note_rejected(self, record: Record) -> None:
        """One of the stream's records is set aside."""

    def judge_ahead(self, *, is_whole: bool) -> None:
        """Before any of several streams finishes: refuse input that is plainly wrong or cut."""

    def finish(self, deliver: Deliver, *, is_whole: bool) -> None:
        """The input has ended, and all that was sent is settled. `is_whole` if that is proved."""

    def preview(self, *, is_whole: bool) -> None:
        """In a dry run, in place of `finish`: refuse what it would, and change nothing."""


class Verifier(Protocol):
    def add(self, records: list[Record]) -> None:
        """The tables should hold these."""

    def findings(self) -> list[Finding]:
        """Read the tables, and compare."""


class Target(Protocol):
    """`request` and its calls run on several threads, the rest on one."""

    limits: Limits  # They hold for the whole run.
    terms: SummaryTerms = SummaryTerms()
    rejected_records: RejectedRecords = RejectedRecords()

    def current_limits(self) -> Limits:
        """For the next request, within `limits`. Optional."""
        return self.limits

    def check(self) -> None:
        """Prove the URL and the key. Changes nothing."""

    def expected_columns(self, stream: Stream, names: Sequence[str]) -> Mapping[str, Expected]:
        """What these columns of a file should be, as far as is known before `plan`. Optional."""
        return {}

    def belong_to(self, job: Job) -> None:
        """Before `plan`, which may then take the job's lock. Optional."""
        return

    def go_on_from(self, positions: Mapping[Stream, str]) -> None:
        """After `plan`: a digest of the state that the source gets, if it has one. Optional."""
        return

    def plan(self, streams: list[Stream]) -> Mapping[Stream, Mode]:
        """Refuse a catalog that cannot work, and log where each stream goes. Stores no record.

        The modes are finished in the order that they have here.
        """

    def prepare(self) -> None:
        """Make the service ready for the planned streams. Optional."""
        return

    def encode(self, records: list[Record]) -> Encoded:
        """A payload or a rejection for each record."""

    def leave_out_landed(
        self, payloads: list[Payload], states: list[State], *, is_last: bool
    ) -> tuple[list[Payload], list[Note]]:
        """Of one block: what no earlier run has stored, and notes for `request`. Optional.

        Payloads may be held back until their stream's next state, or the last block.
        """
        return payloads, []

    def request(self, batch: list[Payload]) -> Send:
        """Build the call that stores all of these, or else raises `BatchRefused`.

        The call runs on another thread. Work on each payload is best done before, since handing
        thousands of objects to another core costs more than encoding them.
        """

    def predict_rejections(self, batch: list[Payload]) -> list[Rejection]:
        """Those that a request would meet, as far as is known without sending. Optional."""
        return []

    def finish(self, deliver: Deliver) -> None:
        """Every mode has finished, and the last states are about to leave. Optional."""
        return

    def preview(self, deliver: Deliver) -> None:
        """In a dry run, in place of `finish`. Optional."""
        return

    def close(self, failure: BaseException | None) -> None:
        """The run is over, whichever way. Any state has been saved. Optional."""
        return

    def table_of(self, stream: Stream) -> Table | None:
        """Of a planned stream. None where the service takes the same record twice unharmed."""
        return None

    def state_store(self, name: str) -> Store:
        raise ConfigError("--state-in-convex needs a Convex target. Use --state FILE.")

    def verifier(self, streams: list[Stream]) -> Verifier:
        """It needs no `plan`, but follows the plan if there is one."""
        raise ConfigError(
            "Only a Convex target can be verified: the others cannot be read back. Leave out "
            "--verify."
        )


def encode_each(records: list[Record], encode: Callable[[Record], Payload]) -> Encoded:
    """For a target that takes records one by one. `encode` raises `Refused` for an invalid one."""
    encoded = Encoded([], [])
    for record in records:
        try:
            encoded.payloads.append(encode(record))
        except Refused as refusal:
            encoded.rejections.append(Rejection(record, refusal.cause))
    return encoded


def halves(batch: list[Payload]) -> list[list[Payload]]:
    return [batch[: len(batch) // 2], batch[len(batch) // 2 :]]

"""What the user is told: each rename and changed value once, and a summary by stream."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field

from connector_kit.catalog import Stream
from connector_kit.errors import quoted
from connector_kit.output import Output
from destination_ingress.records import Payload, payloads_by_stream
from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.report.summary import Counts, Summary

_MAX_NOTICES = 1000  # By stream. An object that is keyed by ids has no end of field names.


@dataclass(frozen=True)
class SummaryTerms:
    """A service's own terms for the summary."""

    received: str = "received"
    stored: str = "stored"
    deleted: str = "deleted"
    rejected: str = "rejected"


@dataclass
class Tally:
    received: int = 0
    stored: int = 0
    deleted: int = 0
    rejected: int = 0
    unchanged: int = 0  # Of those stored, the rows that a merge did not have to send.
    dangling: int = 0
    changed: int = 0
    renamed: int = 0
    retries: int = 0
    started: float = 0.0
    ended: float = 0.0
    told: set[Hashable] = field(default_factory=set)


class Report:
    def __init__(
        self,
        output: Output,
        streams: Iterable[Stream] = (),
        *,
        dry_run: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.output = output
        self.dry_run = dry_run
        self.terms = SummaryTerms()
        self.tallies = {stream: Tally() for stream in streams}
        self.has_merged = False
        self.metered_bytes = 0
        self._clock = clock
        self._lock = threading.Lock()

    def add(self, streams: Iterable[Stream]) -> None:
        self.tallies |= {stream: Tally() for stream in streams}

    def received(self, stream: Stream, count: int) -> None:
        tally = self.tallies[stream]
        tally.received += count
        tally.started = tally.started or self._clock()

    def stored(self, payloads: list[Payload]) -> None:
        for stream, group in payloads_by_stream(payloads).items():
            deleted = len([payload for payload in group if payload.deletes])
            self.count(stream, stored=len(group) - deleted, deleted=deleted)

    def count(
        self, stream: Stream, *, stored: int = 0, deleted: int = 0, unchanged: int = 0
    ) -> None:
        tally = self.tallies[stream]
        tally.stored += stored + unchanged
        tally.deleted += deleted
        tally.unchanged += unchanged
        self.has_merged |= bool(unchanged)
        tally.ended = self._clock()

    def rejected(self, stream: Stream) -> None:
        self.tallies[stream].rejected += 1
        self.tallies[stream].ended = self._clock()

    @contextmanager
    def finishing(self, stream: Stream) -> Iterator[None]:
        """The work at a stream's end, such as an upload, is part of its time."""
        tally = self.tallies[stream]
        tally.started = tally.started or self._clock()
        try:
            yield
        finally:
            tally.ended = self._clock()

    def meter(self, size: int) -> None:
        with self._lock:
            self.metered_bytes += size

    def retried(self, streams: Iterable[Stream]) -> None:
        with self._lock:
            for stream in streams:
                self.tallies[stream].retries += 1

    def changed(self, stream: Stream, path: FieldPath, how: str, count: int = 1) -> None:
        tally = self.tallies[stream]
        tally.changed += count
        if self._is_news(stream, path, how):
            self.output.warn(f"Stream {stream.label}, field {field_label(path)}: {how}.")

    def renamed(self, stream: Stream, path: FieldPath, name: str | None) -> None:
        """A name of None means that the field is left out."""
        if not self._is_news(stream, path, name):
            return
        subject = f"Stream {stream.label}, field {field_label(path)}"
        if name is None:
            self.output.info(f"{subject} is not stored.")
            return
        self.tallies[stream].renamed += 1
        self.output.info(f"{subject} is stored as {quoted(name)}.")

    def warn_once(self, stream: Stream, text: str) -> None:
        with self._lock:
            told = self.tallies[stream].told
            is_news = text not in told
            told.add(text)
        if is_news:
            self.output.warn(f"Stream {stream.label}: {text}")

    def _is_news(self, stream: Stream, path: FieldPath, fate: str | None) -> bool:
        told, notice = self.tallies[stream].told, hash((path, fate))  # A name can be megabytes.
        if notice in told:
            return False
        # Nested names must not use up the notices that a top-level column needs.
        if len(told) >= _MAX_NOTICES * (1 if len(path) > 1 else 4):
            self.warn_once(
                stream,
                f"over {_MAX_NOTICES} fields were renamed or changed. Not all are listed, but "
                "changed values are still counted.",
            )
            return False
        told.add(notice)
        return True

    @property
    def _has_dangling(self) -> bool:
        return any(tally.dangling for tally in self.tallies.values())

    def columns(self, tally: Tally) -> dict[str, str]:
        terms = self.terms
        would = "would be " * self.dry_run
        return {
            terms.received: str(tally.received),
            would + terms.stored: str(tally.stored),
            would + terms.deleted: str(tally.deleted),
            would + terms.rejected: str(tally.rejected),
            **({"unchanged": str(tally.unchanged)} if self.has_merged else {}),
            **({"dangling": str(tally.dangling)} if self._has_dangling else {}),
            "changed values": str(tally.changed),
            "renamed fields": str(tally.renamed),
            "retries": str(tally.retries),
            "time": f"{max(0.0, tally.ended - tally.started):.1f} s",
        }

    def summary(self) -> Summary:
        streams = {
            stream.full_name: Counts(
                received=tally.received,
                stored=tally.stored,
                deleted=tally.deleted,
                rejected=tally.rejected,
                unchanged=tally.unchanged,
                dangling=tally.dangling,
                changed_values=tally.changed,
            )
            for stream, tally in self.tallies.items()
        }
        totals: Counter[str] = Counter()
        for counts in streams.values():
            totals.update(asdict(counts))
        return Summary(
            **totals, streams=streams, dry_run=self.dry_run, metered_bytes=self.metered_bytes
        )

    @contextmanager
    def summarising(self, log: Callable[[str], None] | None = None) -> Iterator[None]:
        """Log the summary when the sync ends, however it does."""
        try:
            yield
        finally:
            if self.metered_bytes:
                used = "would use" if self.dry_run else "used"
                self.output.info(
                    f"The run {used} about {self.metered_bytes:,} metered bytes of database "
                    "bandwidth."
                )
            for stream, tally in self.tallies.items():
                if tally.received > tally.stored + tally.deleted + tally.rejected:
                    tally.ended = self._clock()  # It was being tried until the sync gave up.
                counts = ", ".join(f"{name} {value}" for name, value in self.columns(tally).items())
                (log or self.output.info)(f"Summary of stream {stream.label}: {counts}.")

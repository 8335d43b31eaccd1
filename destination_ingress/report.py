"""What the user is told: each rename and changed value once, and a summary by stream."""

import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from connector_kit.catalog import Stream
from connector_kit.errors import quoted
from connector_kit.output import Output
from destination_ingress.records import Record, by_stream

FieldPath = tuple[str, ...]
ITEMS = "[]"  # The step of a path that leads into an array.
_MAX_NOTICES = 1000  # By stream. An object that is keyed by ids has no end of field names.


@dataclass(frozen=True)
class Words:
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
    changed: int = 0
    renames: list[tuple[FieldPath, str]] = field(default_factory=list)
    retries: int = 0
    is_deferred: bool = False  # What the target has taken is not stored yet.
    started: float = 0.0
    ended: float = 0.0
    told: set[Hashable] = field(default_factory=set)


class Report:
    def __init__(self, output: Output, streams: Iterable[Stream], *, dry_run: bool = False) -> None:
        self.output = output
        self.dry_run = dry_run
        self.words = Words()
        self.tallies = {stream: Tally() for stream in streams}
        self._lock = threading.Lock()

    def received(self, counts: Mapping[Stream, int]) -> None:
        for stream, count in counts.items():
            tally = self.tallies[stream]
            tally.received += count
            tally.started = tally.started or time.monotonic()

    def settled(self, stored: list[Record], rejected: list[Record]) -> None:
        now = time.monotonic()
        for stream, group in by_stream(stored).items():
            tally = self.tallies[stream]
            deleted = len([record for record in group if record.deleted])
            tally.stored += len(group) - deleted
            tally.deleted += deleted
            tally.ended = now
        for record in rejected:
            self.tallies[record.stream].rejected += 1
            self.tallies[record.stream].ended = now

    def retried(self, streams: Iterable[Stream]) -> None:
        with self._lock:
            for stream in streams:
                self.tallies[stream].retries += 1

    def changed(self, stream: Stream, path: FieldPath, how: str) -> None:
        tally = self.tallies[stream]
        tally.changed += 1
        if (path, how) not in tally.told and self._is_news(stream, path, how):
            self.output.warn(f"Stream {stream.label}, field {field_label(path)}: {how}.")

    def renamed(self, stream: Stream, path: FieldPath, name: str | None) -> None:
        """A name of None means that the field is left out."""
        if not self._is_news(stream, path, name):
            return
        subject = f"Stream {stream.label}, field {field_label(path)}"
        if name is None:
            self.output.info(f"{subject} is not stored.")
            return
        renames = self.tallies[stream].renames
        rival = next((old for old, new in renames if new == name and old[:-1] == path[:-1]), None)
        renames.append((path, name))
        if rival:
            self.output.warn(
                f"{subject} is stored as {quoted(name)}, as {field_label(rival)} is in other "
                "records. List both in the stream's schema to tell them apart."
            )
        else:
            self.output.info(f"{subject} is stored as {quoted(name)}.")

    def warn_once(self, stream: Stream, text: str) -> None:
        with self._lock:
            told = self.tallies[stream].told
            is_news = text not in told
            told.add(text)
        if is_news:
            self.output.warn(f"Stream {stream.label}: {text}")

    def _is_news(self, stream: Stream, path: FieldPath, fate: str | None) -> bool:
        told, notice = self.tallies[stream].told, (path, fate)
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

    def columns(self, tally: Tally) -> dict[str, str]:
        words = self.words
        would = "would be " * self.dry_run
        return {
            words.received: str(tally.received),
            would + words.stored: str(0 if tally.is_deferred else tally.stored),
            would + words.deleted: str(tally.deleted),
            would + words.rejected: str(tally.rejected),
            "changed values": str(tally.changed),
            "renamed fields": str(len(tally.renames)),
            "retries": str(tally.retries),
            "time": f"{max(0.0, tally.ended - tally.started):.1f} s",
        }

    @contextmanager
    def summarising(self, log: Callable[[str], None] | None = None) -> Iterator[None]:
        """Log the summary when the sync ends, however it does."""
        try:
            yield
        finally:
            for stream, tally in self.tallies.items():
                counts = ", ".join(f"{name} {value}" for name, value in self.columns(tally).items())
                (log or self.output.info)(f"Summary of stream {stream.label}: {counts}.")


def field_label(path: Iterable[str]) -> str:
    return quoted(".".join(path).replace(f".{ITEMS}", ITEMS))

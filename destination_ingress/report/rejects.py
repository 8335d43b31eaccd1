"""Invalid records: the error that stops a sync, or the entry that sets one aside whole."""

import contextlib
import json
import os
import threading
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import IO, Any

import msgspec

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError, printable, quoted
from destination_ingress.records import Cause, Json, Record, Refused, Rejection
from destination_ingress.records.data import deeper_than, key_values, read_key_fields
from destination_ingress.records.json_text import LONG_BYTES, MAX_NESTING, split_object
from destination_ingress.records.schemas import advice_to_init
from destination_ingress.report.report import Report

FORMAT_VERSION = 1
_LOGGED_PER_STREAM = 20  # When they are kept somewhere. Otherwise the log is their only trace.


class LongText:
    """UTF-8 that is decoded a slice at a time, as a `str` of it could take four times the room.

    It is measured in bytes. A slice has the characters that start within it, so adjoining slices
    add up to the text.
    """

    def __init__(self, data: Json) -> None:
        self._view = memoryview(data)

    def __len__(self) -> int:
        return len(self._view)

    def __getitem__(self, part: slice) -> str:
        start, stop, _ = part.indices(len(self))
        return str(self._view[self._next_start(start) : self._next_start(stop)], "utf-8")

    def _next_start(self, index: int) -> int:
        while index < len(self) and self._view[index] & 0xC0 == 0x80:  # A continuation byte.
            index += 1
        return index


class RejectedRecords:
    """A target's part in setting a record aside. This one adds nothing, and has no place for it."""

    def redact(self, record: Record) -> Record:
        """The record as it may be kept and named."""
        return record

    def redact_cause(self, stream: Stream, cause: Cause) -> Cause:
        """The cause as it may be kept and logged."""
        return cause

    def key_of(self, stream: Stream) -> KeyPaths:
        return stream.key

    def labels(self, record: Record) -> dict[str, str | None]:
        """The service's own names for the record."""
        return {}

    def note(self, rejections: list[Rejection]) -> None:
        """They are set aside, or in a dry run would be."""

    def keep(self, entries: list[dict[str, Any]]) -> bool:
        """Store them in the service, from any thread. False when it has no place for them.

        An entry's "record" is a `str`, or a `LongText`.
        """
        return False


class Rejects:
    def __init__(self, target: RejectedRecords, report: Report, path: str | None) -> None:
        self._target = target
        self._report = report
        self._file = _open(path) if path and not report.dry_run else None
        if path and not os.access(os.path.dirname(path) or ".", os.W_OK) and report.dry_run:
            raise _unusable(path, "its folder is missing or read-only")
        self._counts: Counter[Stream] = Counter()
        self._lock = threading.Lock()

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):  # Only after a failed write, which is reported.
                self._file.close()

    def error(self, rejection: Rejection) -> ConfigError:
        return ConfigError(
            f"{self._describe(self._redacted(rejection), 'cannot be stored')} Mend the cause, or "
            'set on_invalid_record to "continue" in the config to set such records aside.'
            + advice_to_init(rejection.record.stream.schema)
        )

    def set_aside(self, rejections: list[Rejection]) -> None:
        """When this returns the records are durable, and a state after them may be echoed."""
        with self._lock:
            rejections = list(map(self._redacted, rejections))
            self._target.note(rejections)
            is_kept = self._file is not None
            if not self._report.dry_run:
                entries = list(map(self._entry, rejections))
                is_kept |= self._target.keep(entries)
                self._append(entries, [rejection.record.data for rejection in rejections])
            for rejection in rejections:
                self._log(rejection, is_kept=is_kept)

    def _redacted(self, rejection: Rejection) -> Rejection:
        record, cause = rejection
        return Rejection(
            self._target.redact(record), self._target.redact_cause(record.stream, cause)
        )

    def _entry(self, rejection: Rejection) -> dict[str, Any]:
        record, cause = rejection
        return {
            "version": FORMAT_VERSION,
            "stream": record.stream.name,
            "namespace": record.stream.namespace,
            "key": self._key(record),
            "position": record.position,
            "reason": cause.reason,
            "message": cause.message,
            "retryable": cause.retryable,
            "detail": cause.detail,
            **self._labels(rejection),
            "rejected_at": datetime.now(UTC).isoformat(timespec="seconds"),
            "record": _text(record.data),
        }

    def _append(self, entries: list[dict[str, Any]], records: list[Json]) -> None:
        if not self._file:
            return
        try:
            for entry, data in zip(entries, records, strict=True):
                self._file.writelines(_line(entry, data))
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            raise ConfigError(
                f"Cannot write to rejected_records_file {quoted(self._file.name)}: "
                f"{error.strerror}. Free some space, or choose another path."
            ) from None

    def _log(self, rejection: Rejection, *, is_kept: bool) -> None:
        stream = rejection.record.stream
        self._counts[stream] += 1
        if is_kept and self._counts[stream] > _LOGGED_PER_STREAM:
            self._report.warn_once(stream, "more rejected records are kept, not logged.")
            return
        fate = "would be refused" if self._report.dry_run else "is set aside"
        self._report.output.warn(self._describe(rejection, fate))

    def _describe(self, rejection: Rejection, fate: str) -> str:
        record, cause = rejection
        key, which = self._key(record) or [], ""
        if any(part is not None for part in key):
            which = f" with key {printable(json.dumps(key, ensure_ascii=False))}"
        facts = [f"reason {cause.reason}", f"retryable {str(cause.retryable).lower()}"]
        if self._report.output.is_plain:  # The bare code is enough to look it up in the docs.
            facts = [cause.reason]
        facts += [f"{name} {printable(v)}" for name, v in self._labels(rejection).items() if v]
        line = record.stream.line(record.position)
        return (
            f"The record{which} of stream {record.stream.label}, on {line}, "
            f"{fate}: {cause.message} ({', '.join(facts)})."
        )

    def _labels(self, rejection: Rejection) -> dict[str, str | None]:
        return {**self._target.labels(rejection.record), **rejection.cause.labels}

    def _key(self, record: Record) -> list[Any] | None:
        key = self._target.key_of(record.stream)
        try:
            return key_values(read_key_fields(record, key), key) if key else None
        except Refused:
            return None


def _text(data: Json) -> str | LongText:
    return LongText(data) if len(data) > LONG_BYTES else bytes(data).decode()


def _line(entry: dict[str, Any], data: Json) -> Iterator[bytes]:
    """The record goes in as it came, unless JSON readers would choke on it; then as a string."""
    try:
        is_readable = not deeper_than(data, MAX_NESTING) and split_object(data) is not None
    except msgspec.DecodeError:
        is_readable = False
    rest = json.dumps({name: value for name, value in entry.items() if name != "record"})
    quote = "" if is_readable else '"'
    yield f'{rest[:-1]}, "record": {quote}'.encode()
    text = entry["record"]
    for start in range(0, len(text), LONG_BYTES):
        part = text[start : start + LONG_BYTES]
        yield (part.replace("\r", " ") if is_readable else json.dumps(part)[1:-1]).encode()
    yield f"{quote}}}\n".encode()


def _open(path: str) -> IO[bytes]:
    """Opened before the first write, so that a bad path costs nothing."""
    try:
        # Only its owner may read it, since it holds records.
        file = open(path, "ab+", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
        if file.tell():
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":  # A killed sync left half a line.
                file.write(b"\n")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "not a file that can be appended to"
        raise _unusable(path, cause) from None
    return file


def _unusable(path: str, cause: str) -> ConfigError:
    return ConfigError(
        f"Cannot open rejected_records_file {quoted(path)}: {cause}. Choose a file in a folder "
        "that exists and is writable."
    )

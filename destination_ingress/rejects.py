"""Invalid records: the error that stops a sync, or the entry that sets one aside whole."""

import json
import os
import threading
from collections import Counter
from datetime import UTC, datetime
from typing import IO, Any

import msgspec

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, printable, quoted
from destination_ingress.json_text import (
    MAX_NESTING,
    deeper_than,
    key_values,
    read_key_fields,
    split_object,
)
from destination_ingress.records import Fault, Record, Refused
from destination_ingress.report import Report
from destination_ingress.targets.base import Target

FORMAT_VERSION = 1
_LOGGED_PER_STREAM = 20  # When they are kept somewhere. Otherwise the log is their only trace.


class Rejects:
    def __init__(self, target: Target, report: Report, path: str | None) -> None:
        self._target = target
        self._report = report
        self._file = _open(path) if path and not report.dry_run else None
        if path and not os.access(os.path.dirname(path) or ".", os.W_OK) and report.dry_run:
            raise _unusable(path, "its folder is missing or read-only")
        self._counts: Counter[Stream] = Counter()
        self._lock = threading.Lock()

    def close(self) -> None:
        if self._file:
            self._file.close()

    def error(self, record: Record) -> ConfigError:
        return ConfigError(
            f"{self._describe(record, 'cannot be stored')} Mend the cause, or set "
            'on_invalid_record to "continue" to set such records aside.'
        )

    def set_aside(self, records: list[Record]) -> None:
        """When this returns the records are durable, and a state after them may be echoed."""
        with self._lock:
            is_kept = False
            if not self._report.dry_run:
                entries = [self._entry(record) for record in records]
                is_kept = self._target.keep_rejected(entries) or self._file is not None
                self._append(entries)
            for record in records:
                self._log(record, is_kept=is_kept)

    def _entry(self, record: Record) -> dict[str, Any]:
        fault = _fault(record)
        return {
            "version": FORMAT_VERSION,
            "stream": record.stream.name,
            "namespace": record.stream.namespace,
            "key": _key(record),
            "position": record.position,
            "reason": fault.reason,
            "message": fault.message,
            "retryable": fault.retryable,
            "detail": fault.detail,
            **self._target.identify(record),
            "rejected_at": datetime.now(UTC).isoformat(timespec="seconds"),
            "record": bytes(record.data).decode(),
        }

    def _append(self, entries: list[dict[str, Any]]) -> None:
        if not self._file:
            return
        try:
            self._file.write(b"".join(map(_line, entries)))
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            raise ConfigError(
                f"Cannot write to rejected_records_file: {error.strerror}. Free some space, or "
                "choose another path."
            ) from None

    def _log(self, record: Record, *, is_kept: bool) -> None:
        self._counts[record.stream] += 1
        if is_kept and self._counts[record.stream] > _LOGGED_PER_STREAM:
            self._report.warn_once(record.stream, "more rejected records are kept, not logged.")
            return
        fate = "would be refused" if self._report.dry_run else "is set aside"
        self._report.output.warn(self._describe(record, fate))

    def _describe(self, record: Record, fate: str) -> str:
        fault = _fault(record)
        key = _key(record)
        which = f" with key {printable(json.dumps(key, ensure_ascii=False))}" if key else ""
        facts = {"reason": fault.reason, "retryable": str(fault.retryable).lower()}
        facts |= {name: printable(v) for name, v in self._target.identify(record).items() if v}
        return (
            f"The record{which} of stream {record.stream.label}, on line {record.position}, "
            f"{fate}: {fault.message} ({', '.join(f'{n} {v}' for n, v in facts.items())})."
        )


def _fault(record: Record) -> Fault:
    assert record.fault is not None
    return record.fault


def _key(record: Record) -> list[Any] | None:
    try:
        return key_values(read_key_fields(record), record.stream.key) if record.stream.key else None
    except Refused:
        return None


def _line(entry: dict[str, Any]) -> bytes:
    """The record goes in as it came, unless JSON readers would choke on it; then as a string."""
    text = entry["record"].encode()
    try:
        is_readable = not deeper_than(text, MAX_NESTING) and split_object(text) is not None
    except msgspec.DecodeError:
        is_readable = False
    if not is_readable:
        return json.dumps(entry).encode() + b"\n"
    rest = json.dumps({name: value for name, value in entry.items() if name != "record"})
    return b'%b, "record": %b}\n' % (rest[:-1].encode(), text.replace(b"\r", b" "))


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

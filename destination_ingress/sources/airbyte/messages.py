"""Airbyte messages from blocks of lines. A record's data and a state's text stay as they came."""

import codecs
import io
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Literal, NamedTuple

import msgspec

from connector_kit.catalog import Stream, StreamId, stream_label
from connector_kit.errors import ConfigError, ConnectorError, printable
from destination_ingress.records import Json, Record, State
from destination_ingress.records.json_text import LONG_BYTES, MAX_NESTING, members
from destination_ingress.records.protocol import described_stream, object_in, text_in
from destination_ingress.sources.base import Block


class Status(NamedTuple):
    stream: StreamId
    status: str
    position: int


class Trouble(Enum):
    """Either leaves the input unproved."""

    ERROR_LOG = auto()
    FAILURE = auto()  # An error trace or a FATAL log. It is final unless every stream completes.


@dataclass(slots=True)
class Messages(Block):
    statuses: list[Status] = field(default_factory=list)
    troubles: set[Trouble] = field(default_factory=set)
    error: ConnectorError | None = None  # The line after the last message above is broken.

    @property
    def is_of_a_read(self) -> bool:
        has_failed = Trouble.FAILURE in self.troubles
        return bool(self.records or self.states or self.statuses or has_failed)


class _Body(msgspec.Struct, gc=False):
    stream: str
    data: msgspec.Raw
    namespace: str | None = None


class _RecordLine(msgspec.Struct, gc=False):
    type: Literal["RECORD"]
    record: _Body


NOT_A_READ = (
    "The input is not empty, yet has no record, state or status, so nothing was stored or "
    "overwritten. Pipe in the output of a source's `read` command. For a CSV, JSON or JSON Lines "
    "file, use `destination-ingress load FILE`."
)
_LONGEST_PREAMBLE = 10_000  # Lines before a source's first message.
_UTF8_SLICE_BYTES = 2**15  # Its text stays in the CPU's cache, which is three times as fast.
_LONGEST_SOURCE_ERROR = 2000
_MOST_SOURCE_ERRORS = 20
# Its type, or else the start of its body.
_HOLDS_A_RECORD = re.compile(
    rb'"type"\s*:\s*"RECORD"'
    rb'|"record"\s*:\s*\{\s*"(stream|namespace|data|emitted_at)"\s*:'
)
_ENDS_AS_A_RECORD = re.compile(rb'\}\s*,\s*"emitted_at"\s*:\s*[0-9]+\s*\}\s*\}\s*$')
_HOLDS_A_FAILURE = re.compile(rb'"(type|status|level)"\s*:\s*"(ERROR|INCOMPLETE|FATAL)"')
_HOLDS_A_MESSAGE = re.compile(rb'"type"\s*:\s*"(RECORD|STATE|TRACE|LOG|CONTROL)"')
_HOLDS_A_STATE = re.compile(rb'"type"\s*:\s*"STATE"')
_OPENINGS = (b'{"type":"RECORD"', b'{"type":"STATE"', b'{"record":{"', b'{"state":{"')
_LEADING_SPACE = re.compile(rb"\s*(?:\xef\xbb\xbf\s*)?")  # With any byte-order mark.
_CONSTANT_MASKS = [
    (word, b"[".ljust(len(word) - 1) + b"]") for word in (b"NaN", b"-Infinity", b"Infinity")
]
_decode_record = msgspec.json.Decoder(_RecordLine).decode


class Parser:
    def __init__(self, streams: Iterable[Stream], tell: Callable[[str], None]) -> None:
        self.lines = 0
        self.skipped = 0  # Lines that a source's `read` does not print.
        self.has_seen_a_read = False  # A record, a state or a status has come.
        self.has_seen_a_log = False
        self._tell = tell
        self._source_errors: set[str] = set()
        self._streams = {stream.id: stream for stream in streams}
        self._streams |= {("", s.name): s for s in self._streams.values() if s.namespace is None}

    def parse(self, *texts: bytes) -> Messages:
        """Each text holds whole lines."""
        block = Messages()
        for text in texts:
            if not block.error:
                self._parse_lines(text, block)
        self.has_seen_a_read |= block.is_of_a_read
        return block

    def _parse_lines(self, text: bytes, block: Messages) -> None:
        is_one_line = text.find(b"\n") in (-1, len(text) - 1)  # Which may be too long to copy.
        lines = [text] if is_one_line else io.BytesIO(text).readlines()  # Twice as fast as split.
        # msgspec does not look at the encoding of what it skips, so then each line gets a look.
        decode = _decode_record if _is_utf8(text) else _decode_if_utf8
        add, name, namespace = block.records.append, None, None
        for position, line in enumerate(lines, self.lines + 1):
            try:
                body = decode(line).record
                if body.stream != name or body.namespace != namespace:  # Cheaper than a look-up.
                    stream = self._streams[body.namespace, body.stream]
                    name, namespace = body.stream, body.namespace
                add(Record(stream, position, body.data))
            except (ValueError, KeyError, RecursionError, msgspec.DecodeError):
                try:
                    self._parse_other(line, position, block)
                except ConnectorError as error:
                    block.error = error
                    break
        self.lines += len(lines)

    def _parse_other(self, line: bytes, position: int, block: Messages) -> None:
        start = _LEADING_SPACE.match(line).end()  # type: ignore[union-attr]
        is_from_a_source = self.has_seen_a_read or self.has_seen_a_log or block.is_of_a_read
        if line.startswith(b"{", start):
            try:
                self._parse_message(line, start, position, block)
            except (ValueError, RecursionError) as error:
                is_last = is_from_a_source and not line.endswith(b"\n")
                if is_last or _may_be_a_cut_message(line, start):
                    raise _unparsable(position, error) from None
                self._skip(line, position, block)
        elif start < len(line):
            self._skip(line, position, block)
        if self.skipped > _LONGEST_PREAMBLE and not is_from_a_source:
            raise ConfigError(NOT_A_READ)

    def _skip(self, line: bytes, position: int, block: Messages) -> None:
        _refuse_a_hidden_record(line, position)
        if _HOLDS_A_MESSAGE.search(line) and _HOLDS_A_FAILURE.search(line):
            block.troubles.add(Trouble.FAILURE)
        self.skipped += 1

    def _parse_message(self, line: bytes, start: int, position: int, block: Messages) -> None:
        if not _is_utf8(line):
            raise UnicodeError
        if len(line) <= LONG_BYTES and (record := self._record_with_constants(line, position)):
            block.records.append(record)
            return
        if len(line) > LONG_BYTES and (long := _long_record(memoryview(line)[start:])):
            block.records.append(self._record(*long, position))
            return
        text = line[start:].rstrip().decode()
        message = members(text)
        match text_in(message, "type"):
            case "RECORD":
                body = object_in(message, "record")
                data = body["data"].encode() if "data" in body else None
                block.records.append(self._record(body, data, position))
            case "STATE":
                block.states.append(_state(message, text, position))
            case "TRACE":
                trace = object_in(message, "trace")
                if text_in(trace, "type") == "ERROR":
                    self._note_failure(object_in(trace, "error"), block)
                block.statuses += _statuses(trace, position)
            case "LOG" if text_in(log := object_in(message, "log"), "level") == "FATAL":
                self._note_failure(log, block)
            case "LOG" | "CONTROL" if message.keys() & {"log", "control"}:
                self.has_seen_a_log = True
                if text_in(object_in(message, "log"), "level") == "ERROR":
                    block.troubles.add(Trouble.ERROR_LOG)
            case "SPEC" | "CATALOG" | "CONNECTION_STATUS" if not (
                self.has_seen_a_read or block.is_of_a_read
            ):
                self.has_seen_a_log = False  # Those were the logs of another command.
                self.skipped += 1
            case _ if "data" in object_in(message, "record"):
                raise broken_line(position, 'holds a record, but its "type" is not "RECORD"')
            case _:
                _refuse_a_hidden_record(line, position)
                self.skipped += 1

    def _record_with_constants(self, line: bytes, position: int) -> Record | None:
        """A shortcut for data with NaN or an infinity, which msgspec refuses.

        Each is masked by an empty array of its own length, which is valid just where it is.
        """
        masked = line
        for constant, mask in _CONSTANT_MASKS:
            masked = masked.replace(constant, mask)
        try:
            body = _decode_record(masked).record
            stream, data = self._streams[body.namespace, body.stream], bytes(body.data)
        except (ValueError, KeyError, RecursionError, msgspec.DecodeError):
            return None
        start = masked.find(data)
        end = start + len(data)
        if masked.find(data, start + 1) >= 0 or line[:start] + data + line[end:] != masked:
            return None  # The data is there twice, or something outside it was masked.
        return Record(stream, position, line[start:end], strict=False)

    def _note_failure(self, report: dict[str, str], block: Messages) -> None:
        """Only its `message` is meant for users. The internal one can quote records."""
        block.troubles.add(Trouble.FAILURE)
        words = printable(text_in(report, "message") or "it gave no reason.", _LONGEST_SOURCE_ERROR)
        if words not in self._source_errors and len(self._source_errors) < _MOST_SOURCE_ERRORS:
            self._source_errors.add(words)
            self._tell(f"The source reported an error: {words}")

    def _record(self, body: dict[str, str], data: Json | None, position: int) -> Record:
        name = text_in(body, "stream")
        if name is None or data is None:
            raise broken_line(position, "is a RECORD with no stream or no data. Check the source")
        stream = (text_in(body, "namespace") or None, name)
        if stream not in self._streams:
            alike = [each.label for each in self._streams.values() if each.name == name]
            hint = f", though stream {alike[0]} is" if alike else ""
            raise ConfigError(
                f"Line {position} of the input is a record of stream {stream_label(stream)}, "
                f"which is not in the catalog{hint}. Give the source and the destination the same "
                "catalog."
            )
        return Record(self._streams[stream], position, data, strict=False)


def broken_line(position: int, complaint: str) -> ConfigError:
    return ConfigError(f"Line {position} of the input {complaint}.")


def _may_be_a_cut_message(line: bytes, start: int) -> bool:
    """Of a line that starts with "{" and is no JSON. Any other is a stray, like a printed dict."""
    if _HOLDS_A_RECORD.search(line) or _HOLDS_A_STATE.search(line):
        return True
    head = b"".join(line[start : start + 100].split())
    is_like_one = any(head[: len(opening)] == opening[: len(head)] for opening in _OPENINGS)
    return is_like_one and head != b"{"  # That alone opens any indented JSON.


def _refuse_a_hidden_record(line: bytes, position: int) -> None:
    """Skipping it would lose it. Nor is it stored, as the line could be a log that quotes it."""
    is_a_tail = _ENDS_AS_A_RECORD.search(line) and b'"TRACE"' not in line  # A trace can end so.
    if is_a_tail or _HOLDS_A_RECORD.search(line):
        raise broken_line(
            position,
            "holds a record with other text in front of it, or a part of one. Each message must "
            "start its line, so keep the source's other output off its stdout",
        )
    if b"\0" in line and _HOLDS_A_RECORD.search(line.replace(b"\0", b"")):
        raise broken_line(
            position,
            "is a record in UTF-16 among lines in UTF-8, as PowerShell's `>>` can leave them. "
            "Save the whole input as UTF-8",
        )


def _unparsable(position: int, error: Exception) -> ConnectorError:
    if isinstance(error, UnicodeError):
        return broken_line(position, "is not UTF-8 text. Save or send the input as UTF-8")
    if isinstance(error, RecursionError):
        return broken_line(
            position,
            f"is nested beyond the limit of {MAX_NESTING} levels (Convex stores 16). Flatten "
            "the field or leave it out at the source",
        )
    where = ""
    if isinstance(error, json.JSONDecodeError):
        where = f" ({error.msg}: character {error.pos + 1})"
    return ConnectorError(
        f"Line {position} of the input is cut off or is not valid JSON{where}. Each message must "
        "be one whole line. If the source stopped in mid-line, run the sync again."
    )


def _long_record(line: memoryview) -> tuple[dict[str, str], Json | None] | None:
    """The `record` member's other members and its data, or None for any other kind of message."""
    from destination_ingress.records import long_json

    long_json.check(line)
    message = long_json.members(line)
    if bytes(message.get("type", b"")) != b'"RECORD"' or "record" not in message:
        return None
    body = long_json.members(message["record"])
    names = {name: str(text, "utf-8") for name, text in body.items() if name != "data"}
    return names, msgspec.Raw(body["data"]) if "data" in body else None


def _state(message: dict[str, str], text: str, position: int) -> State:
    if not message.get("state", "").startswith("{"):
        raise broken_line(position, "is a STATE with no state object. Check the source")
    state = members(message["state"])
    is_stream_state = text_in(state, "type") == "STREAM"
    stream = described_stream(object_in(state, "stream")) if is_stream_state else None
    return State(position, stream, text, has_id=state.get("id", "null") != "null")


def _statuses(trace: dict[str, str], position: int) -> list[Status]:
    body = object_in(trace, "stream_status")
    stream, status = described_stream(body), text_in(body, "status")
    return [Status(stream, status, position)] if stream and status else []


def _is_utf8(text: bytes) -> bool:
    """In slices, since one emoji makes a decoded text four times its size."""
    if text.isascii():
        return True
    view, done = memoryview(text), 0
    try:
        while done < len(view):
            end = done + _UTF8_SLICE_BYTES
            done += codecs.utf_8_decode(view[done:end], "strict", end >= len(view))[1]
    except UnicodeDecodeError:
        return False
    return True


def _decode_if_utf8(line: bytes) -> Any:
    if not _is_utf8(line):
        raise UnicodeError
    return _decode_record(line)

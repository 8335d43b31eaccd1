"""Airbyte messages from blocks of lines. A record's data and a state's text stay as they came."""

import codecs
import io
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec

from connector_kit.catalog import Stream, StreamId, stream_label
from connector_kit.errors import ConfigError, ConnectorError
from destination_ingress.feeds.base import Block, State
from destination_ingress.records import Record
from destination_ingress.records.json_text import MAX_NESTING, members


@dataclass(frozen=True, slots=True)
class Status:
    """What the source says of a stream; with no stream, that it has failed."""

    stream: StreamId | None
    status: str


@dataclass(slots=True)
class Parsed(Block):
    statuses: list[Status] = field(default_factory=list)
    error: ConnectorError | None = None  # The line after the last message above is broken.


class _Body(msgspec.Struct, gc=False):
    stream: str
    data: msgspec.Raw
    namespace: str | None = None


class _RecordLine(msgspec.Struct, gc=False):
    type: Literal["RECORD"]
    record: _Body


_SOURCE_FAILED = Status(None, "INCOMPLETE")
_MAX_WARNINGS = 100
_decode_record = msgspec.json.Decoder(_RecordLine).decode


class Parser:
    def __init__(self, streams: Iterable[Stream], warn: Callable[[str], None]) -> None:
        self.lines = 0
        self.skipped = 0  # Lines that a source's `read` does not print.
        self.has_seen_a_read = False  # A record, a state or a status has come.
        self._warn = warn
        self._streams = {stream.id: stream for stream in streams}
        self._streams |= {("", s.name): s for s in self._streams.values() if s.namespace is None}

    def parse(self, text: bytes) -> Parsed:
        block = Parsed()
        lines = io.BytesIO(text).readlines()  # Twice as fast as split.
        # msgspec does not look at the encoding of what it skips, so then each line gets a look.
        decode = _decode_record if _is_utf8(text) else _decode_if_utf8
        streams, add = self._streams, block.records.append
        for position, line in enumerate(lines, self.lines + 1):
            try:
                body = decode(line).record
                add(Record(streams[body.namespace, body.stream], position, body.data))
            except (ValueError, KeyError, RecursionError, msgspec.DecodeError):
                block.error = self._parse_other(line, position, block)
                if block.error:
                    break
        self.lines += len(lines)
        self.has_seen_a_read |= bool(block.records or block.states or block.statuses)
        return block

    def _parse_other(self, line: bytes, position: int, block: Parsed) -> ConnectorError | None:
        line = line.strip().removeprefix(codecs.BOM_UTF8).lstrip()
        if not line.startswith(b"{"):
            self.skipped += bool(line)
            if b'"RECORD"' in line and self.skipped <= _MAX_WARNINGS:
                self._warn(
                    f"Line {position} of the input is skipped, as it does not start with {{, but "
                    "it seems to hold a record. Keep the source's other output off its stdout."
                )
            return None
        try:
            self._parse_message(line.decode(), position, block)
        except ConnectorError as error:
            return error
        except UnicodeDecodeError:
            return broken_line(position, "is not UTF-8 text. Save or send the input as UTF-8")
        except json.JSONDecodeError as error:
            return ConnectorError(
                f"Line {position} of the input is cut off or is not valid JSON ({error.msg}: "
                f"character {error.pos + 1}). Each message must be one whole line. If the source "
                "stopped in mid-line, run the sync again."
            )
        except RecursionError:
            return broken_line(
                position,
                f"is nested beyond the limit of {MAX_NESTING} levels (Convex stores 16). Flatten "
                "the field or leave it out at the source",
            )
        return None

    def _parse_message(self, text: str, position: int, block: Parsed) -> None:
        message = members(text)
        match _text(message, "type"):
            case "RECORD":
                block.records.append(self._record(_object(message, "record"), position))
            case "STATE":
                block.states.append(_state(message, text, position))
            case "TRACE":
                block.statuses += _statuses(_object(message, "trace"))
            case "LOG" if _text(_object(message, "log"), "level") == "FATAL":
                block.statuses.append(_SOURCE_FAILED)
            case "LOG" | "CONTROL":
                pass
            case _ if _object(message, "record"):
                raise broken_line(position, 'holds a record, but its "type" is not "RECORD"')
            case _:
                self.skipped += 1

    def _record(self, body: dict[str, str], position: int) -> Record:
        name = _text(body, "stream")
        if name is None or "data" not in body:
            raise broken_line(position, "is a RECORD with no stream or no data. Check the source")
        stream = (_text(body, "namespace") or None, name)
        if stream not in self._streams:
            alike = [each.label for each in self._streams.values() if each.name == name]
            hint = f", though stream {alike[0]} is" if alike else ""
            raise ConfigError(
                f"Line {position} of the input is a record of stream {stream_label(stream)}, "
                f"which is not in the catalog{hint}. Give the source and the destination the same "
                "catalog."
            )
        return Record(self._streams[stream], position, body["data"].encode(), strict=False)


def broken_line(position: int, complaint: str) -> ConfigError:
    return ConfigError(f"Line {position} of the input {complaint}.")


def _state(message: dict[str, str], text: str, position: int) -> State:
    if not message.get("state", "").startswith("{"):
        raise broken_line(position, "is a STATE with no state object. Check the source")
    state = members(message["state"])
    is_stream_state = _text(state, "type") == "STREAM"
    stream = described_stream(_object(state, "stream")) if is_stream_state else None
    return State(position, stream, text, has_id=state.get("id", "null") != "null")


def _statuses(trace: dict[str, str]) -> list[Status]:
    if _text(trace, "type") == "ERROR":
        return [_SOURCE_FAILED]
    body = _object(trace, "stream_status")
    stream, status = described_stream(body), _text(body, "status")
    return [Status(stream, status)] if stream and status else []


def described_stream(parent: dict[str, str]) -> StreamId | None:
    descriptor = _object(parent, "stream_descriptor")
    name = _text(descriptor, "name")
    return None if name is None else (_text(descriptor, "namespace") or None, name)


def _object(parent: dict[str, str], name: str) -> dict[str, str]:
    text = parent.get(name, "")
    return members(text) if text.startswith("{") else {}


def _text(parent: dict[str, str], name: str) -> str | None:
    text = parent.get(name, "")
    return str(json.loads(text)) if text.startswith('"') else None


def _is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeDecodeError:
        return False
    return True


def _decode_if_utf8(line: bytes) -> Any:
    return _decode_record(line.decode())

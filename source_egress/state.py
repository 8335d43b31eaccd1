"""Where a stream has got to, and how that is saved. Version 1 must stay readable for good."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from connector_kit.catalog import Stream, StreamId
from connector_kit.errors import ConfigError

STATE_VERSION = 1
_START_OVER = "refresh the stream (outside Airbyte, remove it from the state file)"


@dataclass(frozen=True)
class Snapshot:
    """The table as it was at `timestamp` is written up to `cursor`; with None, not at all."""

    timestamp: int
    cursor: str | None


@dataclass(frozen=True)
class Changes:
    """Everything up to and including `timestamp` is written."""

    timestamp: int


Position = Snapshot | Changes


def dump(position: Position) -> dict[str, Any]:
    # Nanoseconds are far above 2^53, so as a number they would not survive every platform.
    common = {"version": STATE_VERSION, "timestamp": str(position.timestamp)}
    if isinstance(position, Snapshot):
        return {**common, "phase": "snapshot", "cursor": position.cursor}
    return {**common, "phase": "changes"}


def starting_positions(state: object, streams: list[Stream]) -> dict[StreamId, Position]:
    """The streams that continue from the state. The others start with a new snapshot."""
    saved = _by_stream(state)
    positions = {stream.id: _position(saved.get(stream.id), stream) for stream in streams}
    return {stream: position for stream, position in positions.items() if position}


def _by_stream(state: object) -> dict[StreamId, object]:
    saved: dict[StreamId, object] = {}
    if isinstance(state, dict) and all(isinstance(value, dict) for value in state.values()):
        state = [{"data": state}]  # From before per-stream states: one object, by stream name.
    if not isinstance(state, list):
        state = [] if state is None else [state]
    for entry in state:
        match entry:
            case {"stream": {"stream_descriptor": {"name": str(name)} as descriptor} as stream} if (
                isinstance(namespace := descriptor.get("namespace") or None, str | None)
            ):
                saved[namespace, name] = stream.get("stream_state")
            case {"data": dict(legacy), **rest} if rest.get("type") in (None, "LEGACY"):
                saved.update({(None, name): value for name, value in legacy.items()})
            case _:
                raise ConfigError(
                    "The state is not a list of per-stream states. Pass a JSON array of the "
                    "`state` members of this source's STATE messages, or no state to start over."
                )
    return saved


def _position(saved: object, stream: Stream) -> Position | None:
    incremental = stream.sync_mode == "incremental"
    try:
        match saved:
            case None:
                return None
            # The platform and the CDK leave an empty state, or marks of their own.
            case dict() if all(key.startswith("__ab_") for key in saved):
                return None
            case {"version": int() | float() as version} if version > STATE_VERSION:
                raise ConfigError(
                    f"The state of stream {stream.label} was saved by a newer version of this "
                    f"connector. Upgrade the connector, or {_START_OVER}."
                )
            case {"version": _}:
                position = _version_1(saved)
                # A full refresh continues only an unfinished snapshot.
                return position if incremental or isinstance(position, Snapshot) else None
            case _:
                return _published(saved) if incremental else None
    except ValueError:
        raise ConfigError(
            f"The state of stream {stream.label} is damaged, or was saved by another connector. "
            f"Restore it, or {_START_OVER}."
        ) from None


def _version_1(saved: Any) -> Position:
    cursor = saved.get("cursor")
    match saved:
        case {"version": 1, "phase": "snapshot", "timestamp": str(text)} if isinstance(
            cursor, str | None
        ):
            return Snapshot(_timestamp(text), cursor)
        case {"version": 1, "phase": "changes", "timestamp": str(text)}:
            return Changes(_timestamp(text))
    raise ValueError


def _published(saved: object) -> Position | None:
    """The state of airbyte-source-convex.

    It moves its cursors only after a page's last record, so they can be up to a page behind
    what it wrote but never ahead of it.
    """
    if not isinstance(saved, dict):
        raise ValueError
    match saved.get("snapshot_has_more"), saved.get("snapshot_cursor"), saved.get("delta_cursor"):
        case True, None, None:
            return None
        case True, str() | None as cursor, timestamp:
            return Snapshot(_before_rounding(timestamp), cursor)
        case False, _, timestamp:
            return Changes(_before_rounding(timestamp))
    raise ValueError


def _before_rounding(saved: object) -> int:
    """The timestamp; or, if it may have been through a float, one that is surely not after it.

    Rounding up would skip a commit, while stepping back at worst repeats one.
    """
    timestamp = _timestamp(saved)
    rounded = float(timestamp)
    spellings = (Decimal(rounded), Decimal(repr(rounded)), Decimal(f"{rounded:.17g}"))
    if timestamp > 2**53 and timestamp in spellings:
        return int(rounded) - int(math.ulp(rounded))
    return timestamp


def _timestamp(saved: object) -> int:
    if isinstance(saved, str) and saved.isascii() and saved.isdigit():
        saved = int(saved)
    if isinstance(saved, bool) or not isinstance(saved, int | float) or not 0 <= saved < 2**63:
        raise ValueError
    return int(saved)

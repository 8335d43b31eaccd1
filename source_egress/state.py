"""A stream's position as a saved state. Every version must stay readable for good."""

import math
from dataclasses import replace
from decimal import Decimal
from typing import Any, Literal

import msgspec

from connector_kit.catalog import Stream, StreamId
from connector_kit.errors import ConfigError
from connector_kit.platform import on_platform
from connector_kit.reading.progress import Listing, Position, RefreshCause, Witness

STATE_VERSION = 2
_START_OVER = "refresh the stream (outside Airbyte, remove it from the state file)"


# Nanoseconds are far above 2^53, so as numbers they would not survive every platform.
class _SavedListing(msgspec.Struct):
    snapshot: str
    cursor: str


class _SavedWitness(msgspec.Struct, omit_defaults=True):
    timestamp: str
    id: str | None = None


class _Version2(msgspec.Struct, omit_defaults=True):
    phase: Literal["snapshot", "changes"]
    timestamp: str
    sync_cursor: str | None = None
    listing: _SavedListing | None = None
    witness: _SavedWitness | None = None
    needs_refresh: RefreshCause | None = None
    full_refresh: bool = False
    last_id: str | None = None
    sync_id: str | None = None  # The job that this full refresh is for.


def dump(position: Position, stream: Stream) -> dict[str, Any]:
    listing, witness = position.listing, position.witness
    is_full_refresh = stream.sync_mode == "full_refresh"
    saved = _Version2(
        phase="snapshot" if position.in_snapshot else "changes",
        timestamp=str(position.timestamp),
        sync_cursor=position.sync_cursor,
        listing=_SavedListing(str(listing.snapshot), listing.cursor) if listing else None,
        witness=_SavedWitness(str(witness.timestamp), witness.id) if witness else None,
        needs_refresh=position.needs_refresh,
        full_refresh=is_full_refresh,
        last_id=position.last_id if position.in_snapshot else None,
        sync_id=_job(stream) if is_full_refresh else None,
    )
    return {"version": STATE_VERSION, **msgspec.to_builtins(saved)}


def starting_positions(state: object, streams: list[Stream]) -> dict[StreamId, Position]:
    """The streams that continue from the state. The others start with a new snapshot."""
    saved = _by_stream(state)
    positions = {stream.id: _position(saved.get(stream.id), stream) for stream in streams}
    return {stream: position for stream, position in positions.items() if position}


def _job(stream: Stream) -> str | None:
    """The Airbyte job that the stream is read for. Its attempts share the id."""
    # PyAirbyte sends 1 in every run, and catalogs made by hand often hold 0.
    lowest = 1 if on_platform() else 2
    return str(stream.sync_id) if (stream.sync_id or 0) >= lowest else None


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
            case {"version": 2}:
                return _version_2(msgspec.convert(saved, _Version2), incremental, _job(stream))
            case {"version": _}:
                position = _version_1(saved)
                return position if incremental or position.listing else None
            case _:
                return _published(saved) if incremental else None
    except (ValueError, msgspec.ValidationError):
        raise ConfigError(
            f"The state of stream {stream.label} is damaged, or was saved by another connector. "
            f"Restore it, or {_START_OVER}."
        ) from None


def _version_2(saved: _Version2, incremental: bool, job: str | None) -> Position | None:
    listing, witness = saved.listing, saved.witness
    position = Position(
        timestamp=_timestamp(saved.timestamp),
        in_snapshot=saved.phase == "snapshot",
        sync_cursor=saved.sync_cursor,
        listing=Listing(_timestamp(listing.snapshot), listing.cursor) if listing else None,
        witness=Witness(witness.id, _timestamp(witness.timestamp)) if witness else None,
        needs_refresh=saved.needs_refresh,
        last_id=saved.last_id,
    )
    if listing and not position.in_snapshot:
        raise ValueError
    if incremental:
        # A full refresh leaves out the changes to rows that it has sent, so its cursors won't do.
        return replace(position, sync_cursor=None, listing=None) if saved.full_refresh else position
    # Each job needs all the rows, once. With no jobs to go by, only an unfinished one goes on.
    is_this_refresh = saved.sync_id == job if job and saved.sync_id else position.in_snapshot
    return position if saved.full_refresh and is_this_refresh else None


def _version_1(saved: Any) -> Position:
    cursor = saved.get("cursor")
    match saved:
        case {"version": 1, "phase": "snapshot", "timestamp": str(text)} if isinstance(
            cursor, str | None
        ):
            return _without_witness(_timestamp(text), in_snapshot=True, cursor=cursor)
        case {"version": 1, "phase": "changes", "timestamp": str(text)}:
            return _without_witness(_timestamp(text), in_snapshot=False)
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
            return _without_witness(_before_rounding(timestamp), in_snapshot=True, cursor=cursor)
        case False, _, timestamp:
            return _without_witness(_before_rounding(timestamp), in_snapshot=False)
    raise ValueError


def _without_witness(timestamp: int, *, in_snapshot: bool, cursor: str | None = None) -> Position:
    return Position(
        timestamp=timestamp,
        in_snapshot=in_snapshot,
        listing=Listing(timestamp, cursor) if cursor else None,
        witness=Witness(None, timestamp),
    )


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

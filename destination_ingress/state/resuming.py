"""Which streams may go on from a saved position, and the state that says so to the source.

A source that resumes sends only the rest of a stream. That is a loss wherever the whole is due: in
an overwrite, a refresh, or a stream that is read in full each time.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from connector_kit.catalog import Stream, StreamId, stream_label
from connector_kit.errors import ConfigError
from destination_ingress.records.json_text import join_members, members
from destination_ingress.state.states import States

_LABELS_SHOWN = 3


def keeps_a_position(stream: Stream) -> bool:
    return stream.sync_mode == "incremental" and stream.mode != "overwrite"


def resumes(stream: Stream) -> bool:
    return keeps_a_position(stream) and not stream.is_refreshed


def state_to_hand_back(saved: States, streams: list[Stream], warn: Callable[[str], None]) -> States:
    resuming = list(filter(resumes, streams))
    restarting = [s for s in streams if s not in resuming]
    if not resuming:
        return States()
    if tied := tied_to_the_others(saved, restarting, streams):
        cause = describe_tie(tied)
        if appended := [stream for stream in resuming if stream.mode == "append"]:
            way_out = (
                "Give --refresh for every stream"
                if all(stream.is_refreshed for stream in tied)
                else "Sync the streams that are read in full by a command of their own"
            )
            raise ConfigError(
                f"{cause} Reading everything again would append the rows of "
                f"{labels(s.id for s in appended)} twice. {way_out}."
            )
        warn(
            f"{cause} So every stream is read from the start. A row that the source has deleted "
            "since the last run stays, unless its stream is overwritten or refreshed."
        )
        return States()
    states = forgetting(saved, restarting, streams)
    if states.shared and (left_out := states.entries.keys() - ids_in_states(streams, streams)):
        warn(
            f"This run leaves out {labels(left_out)}, and moves on a position that all streams "
            "share. Give --refresh for each when you next sync it, to drop rows deleted meanwhile."
        )
        return states.without(left_out)
    return states


def forgetting(states: States, forgotten: list[Stream], streams: list[Stream]) -> States:
    """Without the positions of `forgotten`, as far as those can be told from the others'."""
    if not forgotten:
        return states
    if (by_name := _legacy_positions(states, streams)) is not None:
        names = {stream.name for stream in forgotten}
        kept = {name: position for name, position in by_name.items() if name not in names}
        return replace(states, shared=join_members(kept) if kept else None)
    return states.without(ids_in_states(forgotten, streams))


def ids_in_states(some: list[Stream], streams: list[Stream]) -> set[StreamId]:
    """What states can call `some` of the streams, as a source may leave the namespace out."""
    bare = {(None, stream.name) for stream in some} - {stream.id for stream in streams}
    return bare | {stream.id for stream in some}


def tied_to_the_others(
    states: States, restarting: list[Stream], streams: list[Stream]
) -> list[Stream]:
    """Those of `restarting` that the state could move on, even after `forgetting` them."""
    if not states.shared or _legacy_positions(states, streams) is not None:
        return []
    if states.kind == "LEGACY":
        return restarting
    # The shared position is that of a change log, which a full refresh does not read. Airbyte asks
    # for one stream afresh by removing its entry, which says nothing to a source that keeps none.
    followers = [stream for stream in restarting if stream.sync_mode == "incremental"]
    return [stream for stream in followers if stream.mode == "overwrite" or not states.entries]


def describe_tie(tied: list[Stream]) -> str:
    return (
        f"The source keeps one position for all its streams, so {labels(s.id for s in tied)} "
        "cannot be read from the start while others go on."
    )


def labels(streams: Iterable[StreamId]) -> str:
    names = sorted(map(stream_label, streams))
    more = f" and {len(names) - _LABELS_SHOWN} more" * (len(names) > _LABELS_SHOWN)
    return f"stream{'s' * (len(names) > 1)} {', '.join(names[:_LABELS_SHOWN])}{more}"


def _legacy_positions(states: States, streams: list[Stream]) -> dict[str, str] | None:
    """A legacy state can have any shape. The Python CDK's has a member for each stream."""
    if states.kind != "LEGACY" or not (states.shared or "").startswith("{"):
        return None
    positions = members(states.shared or "")
    is_by_name = positions.keys() <= {stream.name for stream in streams}
    return positions if is_by_name else None

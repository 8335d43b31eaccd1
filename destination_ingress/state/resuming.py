"""Which streams may go on from a saved position. Nothing outside this folder needs to know.

A source that resumes sends only the rest of a stream. That is a loss wherever the whole is due: in
an overwrite, a refresh, or a stream that is read in full each time.
"""

from collections.abc import Iterable
from dataclasses import replace

from connector_kit.catalog import Stream, StreamId, stream_label
from destination_ingress.records.json_text import join_members, members
from destination_ingress.state.states import States

_LABELS_SHOWN = 3


def is_overwritten(stream: Stream) -> bool:
    """Its every read must be whole, so no position of it is ever kept or echoed."""
    return stream.mode == "overwrite"


def keeps_a_position(stream: Stream) -> bool:
    return stream.sync_mode == "incremental" and not is_overwritten(stream)


def resumes(stream: Stream) -> bool:
    return keeps_a_position(stream) and not stream.is_refreshed


def has_position(states: States, stream: Stream, streams: list[Stream]) -> bool:
    """Whether a source that gets these states may send only a part of the stream."""
    if (by_name := _legacy_positions(states, streams)) is not None:
        return stream.name in by_name
    if states.shared and (not states.entries or states.has_entry_of(stream.id)):
        return True
    return states.has_position_of(stream.id)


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
    return [stream for stream in followers if is_overwritten(stream) or not states.entries]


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

"""Where each stream of a run starts: at its saved position if that still holds, else afresh."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from connector_kit.catalog import Stream, StreamId
from connector_kit.errors import ConfigError, quoted
from connector_kit.output import Output
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.state.owners import Owner, Table, TableOf
from destination_ingress.state.resuming import (
    describe_tie,
    forgetting,
    has_position,
    ids_in_states,
    labels,
    resumes,
    tied_to_the_others,
)
from destination_ingress.state.saved import Saved
from destination_ingress.state.states import States

_TO_ADD = "To add to the table anyway, give --set unsure_append=append_all."


@dataclass(frozen=True)
class Start:
    states: States  # For the source.
    resumed: list[Stream]  # Those of which it may send only what is new.
    outdated: list[Stream]  # Those whose saved position no longer holds.

    @property
    def positions(self) -> dict[Stream, str]:
        return {stream: self.states.digest_of(stream.id) for stream in self.resumed}

    @property
    def text(self) -> str | None:
        """For the source's --state."""
        return Saved(self.states).text() if self.states else None


def with_refreshes(
    streams: list[Stream], saved: Saved, asked: Collection[StreamId], output: Output
) -> list[Stream]:
    if again := saved.unfinished_refreshes & {s.id for s in streams} - set(asked):
        output.warn(f"The last refresh of {labels(again)} did not finish, so it is done again.")
    return [replace(s, is_refreshed=s.id in asked or s.id in again) for s in streams]


def plan_start(
    streams: list[Stream], saved: Saved, table_of: TableOf, output: Output, *, may_repeat: bool
) -> Start:
    """Refuses a read from the start that would leave a table wrong, unless rows `may_repeat`."""
    incremental = list(filter(resumes, streams))
    why = {s: reason for s in incremental if (reason := _why_outdated(s, streams, saved, table_of))}
    states = _to_hand_back(saved.states, [s for s in incremental if s not in why], streams, output)
    resumed = [s for s in incremental if s not in why and has_position(states, s, streams)]
    for stream in (s for s in incremental if s not in resumed):
        table, owner = table_of(stream), saved.owners.get(stream.id)
        is_same = bool(stream in why and owner and owner.is_same_table(Owner.of(stream, table)))
        if table.name and table.has_rows is not False:
            _refuse_stale_rows(stream, why.get(stream) if is_same else None, saved)
            if stream.mode == "append" and not may_repeat:
                _refuse_doubling(stream, table, why.get(stream), is_same_table=is_same)
        if stream in why:
            output.info(f"Stream {stream.label} is read from the start, as {why[stream]}.")
    return Start(states, resumed, list(why))


def _why_outdated(
    stream: Stream, streams: list[Stream], saved: Saved, table_of: TableOf
) -> str | None:
    if not has_position(saved.states, stream, streams):
        return None
    table, owner = table_of(stream), saved.owners.get(stream.id)
    if owner and (difference := owner.difference(Owner.of(stream, table))):
        return f"its position was saved {difference}"
    if owner and not owner.table_id:  # It had no rows then, so none can have gone.
        return None
    if table.has_rows is not False:
        return None
    # With no note of any stream, this one may simply have no rows at the source.
    is_tied = tied_to_the_others(saved.states, [stream], streams)
    return None if is_tied and not saved.owners else "its table is empty"


def _to_hand_back(
    saved: States, resuming: list[Stream], streams: list[Stream], output: Output
) -> States:
    restarting = [stream for stream in streams if stream not in resuming]
    if not resuming:
        return States()
    if tied := tied_to_the_others(saved, restarting, streams):
        _refuse_reading_everything(tied, resuming)
        output.info(f"{describe_tie(tied)} So every stream is read from the start.")
        return States()
    states = forgetting(saved, restarting, streams)
    if states.shared:
        return states.without(states.entries.keys() - ids_in_states(streams, streams))
    return states


def _refuse_reading_everything(tied: list[Stream], others: list[Stream]) -> None:
    if appended := [stream.id for stream in others if stream.mode == "append"]:
        harm = f"append the rows of {labels(appended)} twice"
    elif deleting := [stream.id for stream in others if _reports_deletes(stream)]:
        harm = f"keep the rows of {labels(deleting)} that the source has deleted meanwhile"
    else:
        return
    way_out = (
        "Give --refresh for every stream"
        if all(stream.is_refreshed or resumes(stream) for stream in tied)
        else "Sync the streams that are read in full by a command of their own"
    )
    raise ConfigError(f"{describe_tie(tied)} Reading everything again would {harm}. {way_out}.")


def _refuse_stale_rows(stream: Stream, why: str | None, saved: Saved) -> None:
    """Only a source that goes on from its position tells of the rows that it has deleted."""
    is_behind = not saved.left_behind.isdisjoint({stream.id, (None, stream.name)})
    if is_behind and (_reports_deletes(stream) or stream.mode == "append"):
        why = "runs without it have moved on the position that all streams share"
    elif not (why and _reports_deletes(stream)):
        return
    raise ConfigError(
        f"Stream {stream.label} cannot go on where it was, as {why}. Its table would miss what "
        f"changed meanwhile, so nothing was written. {_afresh(stream)}"
    )


def _refuse_doubling(stream: Stream, table: Table, why: str | None, *, is_same_table: bool) -> None:
    if table.would_repeat or is_same_table:
        raise ConfigError(
            f"Stream {stream.label} has no key and would be read from the start, as "
            f"{why or 'no position of it is saved'}. Table {quoted(table.name)} already has its "
            "rows and would get them twice, so nothing was written. Go on with the state and the "
            f"settings of the last run. {_afresh(stream)} {_TO_ADD}"
        )


def _afresh(stream: Stream) -> str:
    return f"To start afresh, give --refresh {quoted(stream.name)}, which replaces the rows."


def _reports_deletes(stream: Stream) -> bool:
    properties = stream.schema.get("properties")
    return isinstance(properties, dict) and DELETED_AT in properties

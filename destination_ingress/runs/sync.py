"""`sync`: run a source from its saved state, store what it reads, and save the new state."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.output import Output
from destination_ingress.pipeline.checkpoints import NOWHERE, StateSink
from destination_ingress.report.summary import Summary
from destination_ingress.runs.run import Run
from destination_ingress.runs.verify import compare, verifier_for
from destination_ingress.sources.catalog_builder import find_stream
from destination_ingress.sources.opening import SourceRequest, open_source
from destination_ingress.state.in_file import StateFile
from destination_ingress.state.keeper import StateKeeper
from destination_ingress.state.resuming import labels, resumes, state_to_hand_back
from destination_ingress.state.saved import Saved, load_saved
from destination_ingress.state.store import Store
from destination_ingress.targets.convex.plan.table import OWN_TABLES


@dataclass(frozen=True, kw_only=True)
class SyncRequest(SourceRequest):
    state: str | None = None
    state_in_convex: str | None = None
    refresh: Sequence[str] = ()
    verify: bool = False


def sync(run: Run, request: SyncRequest) -> Summary:
    _refuse_what_does_not_fit(request)
    output = run.output
    with ExitStack() as held:
        store = _open_store(run, request, held)
        saved = load_saved(store) if store else Saved()
        source = held.enter_context(open_source(request, output, OWN_TABLES))
        start = _plan_start(source.streams, saved, list(request.refresh), output)
        source.streams = start.streams
        _announce(start, store, output)
        run.plan(source.streams)
        states = NOWHERE
        if store:
            _warn_of_tables_that_do_not_fit(start, run)
        if store and not run.config.dry_run:
            keeper = StateKeeper(store, saved, source.streams, output.warn)
            held.enter_context(keeper.saving())
            held.push(lambda _kind, failure, _trace: _after_a_refusal(failure, run, keeper))
            states = StateSink(keeper.accept, True, keeper.begin_replacing)
        reading = source.read(start.state)
        verifier = verifier_for(run) if request.verify else None
        summary = run.write(reading, states, verifier)
    if verifier:
        compare(run, verifier, start.increments)
    return summary


def _refuse_what_does_not_fit(request: SyncRequest) -> None:
    if request.state is not None and request.state_in_convex is not None:
        raise ConfigError("The state is kept in one place. Give state or state_in_convex.")


def _open_store(run: Run, request: SyncRequest, held: ExitStack) -> Store | None:
    if request.state_in_convex is not None:
        return run.target.state_store(request.state_in_convex)
    if request.state is None:
        return None
    file = StateFile(request.state)
    if not run.config.dry_run:
        held.enter_context(file.locked())
    return file


def _after_a_refusal(failure: BaseException | None, run: Run, keeper: StateKeeper) -> None:
    """Unlike a lost request, a refusal leaves no doubt of what was done."""
    clears = getattr(run.config.target, "overwrite_strategy", None) == "clear"
    if isinstance(failure, ConfigError) and not clears:
        tallies = run.report.tallies.items()
        keeper.give_up_replacing(s for s, t in tallies if not (t.stored or t.deleted))


@dataclass(frozen=True)
class Start:
    streams: list[Stream]
    state: str | None  # For the source's --state.
    resumed: list[Stream]  # Those of which it may send only what is new.

    @property
    def increments(self) -> list[Stream]:
        """The streams whose tables rightly hold more than this run brings."""
        appended = (s for s in self.streams if s.mode == "append" and not s.replaces_rows)
        return list({*appended, *self.resumed})


def _plan_start(streams: list[Stream], saved: Saved, refresh: list[str], output: Output) -> Start:
    asked = {find_stream(streams, name, owner="This sync").id for name in refresh}
    if again := saved.unfinished_refreshes & {s.id for s in streams} - asked:
        output.warn(f"The last refresh of {labels(again)} did not finish, so it is done again.")
    streams = [replace(s, is_refreshed=s.id in asked | again) for s in streams]
    states = state_to_hand_back(saved.states, streams, output.warn)
    resumed = [s for s in streams if resumes(s) and (states.shared or states.has_position_of(s.id))]
    return Start(streams, Saved(states).text() if states else None, resumed)


def _announce(start: Start, store: Store | None, output: Output) -> None:
    incremental = list(filter(resumes, start.streams))
    advice = "Give --state FILE or --state-in-convex NAME"
    if store and start.resumed:
        output.info(f"Going on from the state in {store.place}.")
    elif store:
        output.info(f"Reading from the start. The state is kept in {store.place}.")
    elif appended := [stream.id for stream in incremental if stream.mode == "append"]:
        output.warn(f"Each run appends all of {labels(appended)} again. {advice} to prevent that.")
    elif incremental:
        output.info(f"Reading from the start. {advice} to read only what is new next time.")
    if refreshed := [stream.id for stream in start.streams if stream.is_refreshed]:
        output.info(f"Refreshing {labels(refreshed)}: the old rows stay until the source is done.")


def _warn_of_tables_that_do_not_fit(start: Start, run: Run) -> None:
    """A state does not say which tables it is true of. One that is empty, or is not, can tell."""
    appended_afresh = [
        s for s in start.streams if resumes(s) and s.mode == "append" and s not in start.resumed
    ]
    output, count = run.output, run.target.row_count
    if empty := [stream.id for stream in start.resumed if count(stream) == 0]:
        output.warn(
            f"The deployment has no rows of {labels(empty)}, yet only what is new will be read. "
            "If the source has older ones, give --refresh for each stream: it may be new to this "
            "sync, its table may have changed, or the state is that of another deployment."
        )
    if filled := [stream.id for stream in appended_afresh if count(stream)]:
        output.warn(
            f"The deployment has rows of {labels(filled)}, yet the state has no position, so all "
            "that the source holds is appended to them. If they are the same rows, give --refresh "
            "for each stream to be left with one copy."
        )

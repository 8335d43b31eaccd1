"""`sync`: run a source from its saved state, store what it reads, and save the new state."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.output import Output
from destination_ingress.report.summary import Summary
from destination_ingress.runs.run import Run
from destination_ingress.runs.verify import compare, verifier_for
from destination_ingress.sources.catalog_builder import find_stream
from destination_ingress.sources.opening import SourceRequest, open_source
from destination_ingress.state.in_file import StateFile
from destination_ingress.state.keeper import StateKeeper
from destination_ingress.state.resuming import labels, resumes
from destination_ingress.state.saved import Saved, load_saved
from destination_ingress.state.sink import NOWHERE
from destination_ingress.state.start import Start, plan_start, with_refreshes
from destination_ingress.state.store import Store
from destination_ingress.targets.base import Job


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
        source = held.enter_context(open_source(request, output))
        asked = {find_stream(source.streams, n, owner="This sync").id for n in request.refresh}
        source.streams = streams = with_refreshes(source.streams, saved, asked, output)
        run.plan(streams, _job(request, streams, store, saved))
        start = plan_start(streams, saved, run.table_of, output, may_repeat=run.may_repeat_rows)
        _announce(streams, start, store, output)
        states = NOWHERE
        if store and not run.config.dry_run:
            keeper = StateKeeper(store, saved, streams, run.table_of)
            states = held.enter_context(keeper.saving(output.warn))
            held.push(lambda _kind, failure, _trace: _after_a_refusal(failure, run, keeper))
        reading = source.read(start.text)
        verifier = verifier_for(run) if request.verify else None
        summary = run.write(reading, states, verifier, start.positions)
    if verifier:
        # These tables rightly hold more than this run brings.
        appended = (s for s in streams if s.mode == "append" and not s.replaces_rows)
        compare(run, verifier, list({*appended, *start.resumed}))
    return summary


def _job(request: SyncRequest, streams: list[Stream], store: Store | None, saved: Saved) -> Job:
    """A sync is known by its state, or with none, by its source less any password."""
    config = request.source_config if isinstance(request.source_config, str) else ""
    name = store.name if store else re.sub(r"//.*@|\?.*", "", request.source) + config
    # A path may be that of another job on another machine, which then has other streams.
    is_one_job = request.state_in_convex is not None
    lock = name if is_one_job else f"{name} {sorted(stream.label for stream in streams)}"
    return Job(command="sync", name=saved.job or name, lock=lock, keeps_state=store is not None)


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


def _announce(streams: list[Stream], start: Start, store: Store | None, output: Output) -> None:
    if store and start.resumed:
        output.info(f"Going on from the state in {store.place}.")
    elif store:
        output.info(f"Reading from the start. The state is kept in {store.place}.")
    elif any(map(resumes, streams)):
        output.info(
            "Reading from the start. Give --state FILE or --state-in-convex NAME to read only "
            "what is new next time."
        )
    if refreshed := [stream.id for stream in streams if stream.is_refreshed]:
        output.info(f"Refreshing {labels(refreshed)}: the old rows stay until the source is done.")

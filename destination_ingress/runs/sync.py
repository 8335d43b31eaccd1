"""One run of `sync`: where each stream starts, the job, and the state that it leaves."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from connector_kit.catalog import Stream, parse_catalog
from connector_kit.errors import ConfigError
from connector_kit.output import Output
from connector_kit.reading import TableReader
from connector_kit.retry import RetryPolicy
from destination_ingress.pipeline.checkpoints import StateSink
from destination_ingress.report.report import Report
from destination_ingress.runs.config import Config
from destination_ingress.runs.run import Watch, run_job
from destination_ingress.sources.airbyte.feed import ProgramReading
from destination_ingress.sources.catalog_builder import find_stream
from destination_ingress.state.keeper import StateKeeper
from destination_ingress.state.resuming import labels, resumes, state_to_hand_back
from destination_ingress.state.saved import Saved
from destination_ingress.state.store import Store
from destination_ingress.targets.convex.deployment.client import ConvexClient
from destination_ingress.targets.convex.plan.table import plan_tables
from destination_ingress.targets.convex.settings import ConvexSettings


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


def plan_start(catalog: Any, saved: Saved, refresh: list[str], output: Output) -> Start:
    # Generation ids are the platform's way to ask for a refresh, and would ask for one each night.
    streams = [replace(s, minimum_generation_id=None) for s in parse_catalog(catalog)]
    asked = {find_stream(streams, name, owner="This sync").id for name in refresh}
    if again := saved.unfinished_refreshes & {s.id for s in streams} - asked:
        output.warn(f"The last refresh of {labels(again)} did not finish, so it is done again.")
    streams = [replace(s, is_refreshed=s.id in asked | again) for s in streams]
    states = state_to_hand_back(saved.states, streams, output.warn)
    resumed = [s for s in streams if resumes(s) and (states.shared or states.has_position_of(s.id))]
    return Start(streams, Saved(states).text() if states else None, resumed)


def announce(start: Start, store: Store | None, output: Output) -> None:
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


def warn_of_tables_that_do_not_fit(start: Start, config: Config, output: Output) -> None:
    """A state does not say which tables it is true of. One that is empty, or is not, can tell."""
    appended_afresh = [
        s for s in start.streams if resumes(s) and s.mode == "append" and s not in start.resumed
    ]
    has_rows = _which_have_rows([*start.resumed, *appended_afresh], start.streams, config, output)
    if empty := [stream.id for stream in start.resumed if has_rows.get(stream) is False]:
        output.warn(
            f"The deployment has no rows of {labels(empty)}, yet only what is new will be read. "
            "If the source has older ones, give --refresh for each stream: it may be new to this "
            "sync, its table may have changed, or the state is that of another deployment."
        )
    if filled := [stream.id for stream in appended_afresh if has_rows.get(stream)]:
        output.warn(
            f"The deployment has rows of {labels(filled)}, yet the state has no position, so all "
            "that the source holds is appended to them. If they are the same rows, give --refresh "
            "for each stream to be left with one copy."
        )


def run_keeping_state(
    config: Config,
    streams: list[Stream],
    feed: ProgramReading,
    keeper: StateKeeper,
    output: Output,
    watch: Watch,
) -> None:
    clears = getattr(config.target, "overwrite_strategy", None) == "clear"

    @contextmanager
    def watch_for_a_refusal(report: Report) -> Iterator[None]:
        with watch(report):
            try:
                yield
            except ConfigError:  # Unlike a lost request, it leaves no doubt of what was done.
                if not clears:
                    tallies = report.tallies.items()
                    keeper.give_up_replacing(s for s, t in tallies if not (t.stored or t.deleted))
                raise

    feed.on_success = keeper.begin_replacing
    with keeper.saving():
        sink = StateSink(keeper.accept, keeps_latest=True)
        run_job(config, streams, feed, output, states=sink, watch=watch_for_a_refusal)


def _which_have_rows(
    asked: list[Stream], streams: list[Stream], config: Config, output: Output
) -> dict[Stream, bool]:
    """Empty if that cannot be known."""
    if not (asked and isinstance(config.target, ConvexSettings)):
        return {}
    with suppress(ConfigError):  # The key may not read. Any other fault is for the job to report.
        plans = plan_tables(streams, config.target)
        client = ConvexClient(config.target, output, RetryPolicy.from_environment())
        reader = TableReader(client.http, output)
        return {stream: bool(reader.first_rows(plans[stream].table, 1)) for stream in asked}
    return {}

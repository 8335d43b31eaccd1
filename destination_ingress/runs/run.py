"""One sync, put together: the config's target, the pipeline, a feed and a place for states."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace

from connector_kit.bridge import Abandoned
from connector_kit.catalog import Stream
from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from destination_ingress.pipeline.checkpoints import NOWHERE, StateSink
from destination_ingress.pipeline.loop import Pipeline, Validate
from destination_ingress.report.rejects import Rejects
from destination_ingress.report.report import Report
from destination_ingress.report.summary import Summary
from destination_ingress.runs.config import Config
from destination_ingress.sources.base import Reading
from destination_ingress.targets import open_target
from destination_ingress.targets.dry_run import DryRun

# Entered while records flow, to show progress and the summary.
Watch = Callable[[Report], AbstractContextManager[None]]


def run_job(
    config: Config,
    streams: list[Stream],
    feed: Reading,
    output: Output,
    *,
    states: StateSink = NOWHERE,
    watch: Watch = Report.summarising,
    policy: RetryPolicy | None = None,
) -> Summary:
    """Runs on the caller's thread. The feed's records belong to these very `streams`."""
    report = Report(output, streams, dry_run=config.dry_run)
    stop_at_invalid = config.on_invalid_record == "fail"
    path = None if stop_at_invalid else config.rejected_records_file
    with _ending_retries(policy or RetryPolicy.from_environment()) as policy:
        target = open_target(config.target, report, policy)
        report.terms = target.terms
        if config.dry_run:
            of_states = "" if states is NOWHERE else ", and no state is acknowledged"
            output.info(f"Dry run: nothing is changed{of_states}.")
            target, states = DryRun(target), NOWHERE
        validate = validator(config, streams)
        writers = target.plan(streams)
        if config.rejected_records_file and not path:
            output.warn('rejected_records_file is used only when on_invalid_record is "continue".')
        with closing(Rejects(target.rejected_records, report, path)) as rejects, watch(report):
            target.prepare()
            # A dry run goes on after an invalid record, so that it can list them all.
            stops = stop_at_invalid and not config.dry_run
            summary = Pipeline(
                target, writers, states, report, rejects, stop_at_invalid=stops, validate=validate
            ).run(feed)
    if config.dry_run and stop_at_invalid and summary.rejected:
        output.warn(
            'A real sync would fail at the first refused record: on_invalid_record is "fail".'
        )
    return summary


def validator(config: Config, streams: list[Stream]) -> Validate:
    if not config.validate_records:
        return lambda records: (records, [])
    from destination_ingress.pipeline.validation import Validation  # jsonschema is slow to import.

    return Validation(streams).sift


@contextmanager
def _ending_retries(policy: RetryPolicy) -> Iterator[RetryPolicy]:
    """In a process that lives on, a failed sync's requests must not be tried again later."""
    is_over = threading.Event()

    def sleep(seconds: float) -> None:
        policy.sleep(seconds)
        if is_over.is_set():
            raise Abandoned

    try:
        yield replace(policy, sleep=sleep)
    finally:
        is_over.set()

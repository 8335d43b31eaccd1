"""One run: one plan, one target, one state and one report. Every command and call builds one."""

import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from typing import Any, Self

from connector_kit.bridge import Abandoned
from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from destination_ingress.pipeline.loop import Pipeline, Validate
from destination_ingress.records import Record, Rejection
from destination_ingress.report.rejects import Rejects
from destination_ingress.report.report import Report
from destination_ingress.report.summary import Summary
from destination_ingress.runs.config import Config
from destination_ingress.sources.base import Reading
from destination_ingress.state.owners import Table
from destination_ingress.state.sink import NOWHERE, StateSink
from destination_ingress.targets import open_target
from destination_ingress.targets.base import Job, Verifier
from destination_ingress.targets.dry_run import DryRun

# Entered while records flow, to show progress and the summary.
Watch = Callable[[Report], AbstractContextManager[None]]


class Run:
    """A context manager, used on one thread: `plan` once, and then `write`."""

    def __init__(
        self,
        config: Config,
        output: Output,
        *,
        watch: Watch = Report.summarising,
        policy: RetryPolicy | None = None,
    ) -> None:
        self.config = config
        self.output = output
        self.report = Report(output, dry_run=config.dry_run)
        self.verification: dict[str, Any] = {}  # By stream, as --json prints it.
        self._watch = watch
        self._policy = policy or RetryPolicy.from_environment()
        self._is_over = threading.Event()
        target = open_target(config.target, self.report, replace(self._policy, sleep=self._sleep))
        self.target = DryRun(target) if config.dry_run else target
        self.report.terms = target.terms

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, failure: BaseException | None, _trace: object) -> None:
        try:
            self.target.close(failure)
        finally:
            self._is_over.set()

    def plan(self, streams: list[Stream], job: Job) -> None:
        """Takes the job's lock, and refuses what is known to be wrong before a record is read."""
        if self.config.dry_run:
            self.output.info("Dry run: nothing is changed, and no state is acknowledged.")
        self.report.add(streams)
        self._validate = _validator(self.config, streams)
        self.target.belong_to(job)
        self._modes = self.target.plan(streams)

    def table_of(self, stream: Stream) -> Table:
        """Of a planned stream. Asked again as the run goes on, since a table gets its id late."""
        return self.target.table_of(stream) or Table(
            url=getattr(self.config.target, "base_url", "")
        )

    @property
    def may_repeat_rows(self) -> bool:
        settings = self.config.target
        return settings.type == "convex" and settings.unsure_append == "append_all"

    def write(
        self,
        reading: Reading,
        states: StateSink = NOWHERE,
        verifier: Verifier | None = None,
        positions: Mapping[Stream, str] | None = None,
    ) -> Summary:
        """The records belong to the planned streams. A `verifier` gets each of them too."""
        config, target = self.config, self.target
        fails_at_invalid = config.on_invalid_record == "fail"
        if config.rejected_records_file and fails_at_invalid:
            self.output.warn(
                'rejected_records_file is used only when on_invalid_record is "continue".'
            )
        path = None if fails_at_invalid else config.rejected_records_file

        def validate(records: list[Record]) -> tuple[list[Record], list[Rejection]]:
            if verifier:
                verifier.add(records)
            return self._validate(records)

        target.go_on_from(positions or {})
        rejects = Rejects(target.rejected_records, self.report, path)
        with closing(rejects), self._watch(self.report):
            target.prepare()
            pipeline = Pipeline(
                target,
                self._modes,
                NOWHERE if config.dry_run else states,
                self.report,
                rejects,
                # A dry run goes on after an invalid record, so that it can list them all.
                stop_at_invalid=fails_at_invalid and not config.dry_run,
                validate=validate,
            )
            summary = pipeline.run(reading)
            self._judge_rejections(summary)
        return summary

    def _judge_rejections(self, summary: Summary) -> None:
        if summary.rejected and self.config.on_invalid_record == "fail":
            raise ConfigError(
                'A real sync would fail at the first refused record: on_invalid_record is "fail".'
            )
        for stream, tally in self.report.tallies.items():
            # An increment can be one record, and that one is what "continue" is for.
            is_all = stream.sync_mode == "full_refresh" or summary.rejected == summary.received
            if is_all and tally.rejected == tally.received > 0:
                raise ConfigError(
                    f"Every record of stream {stream.label} was rejected, so none is stored. Mend "
                    "the cause, which the rejected records name."
                )

    def _sleep(self, seconds: float) -> None:
        """In a process that lives on, a failed run's requests must not be tried again later."""
        self._policy.sleep(seconds)
        if self._is_over.is_set():
            raise Abandoned


def _validator(config: Config, streams: list[Stream]) -> Validate:
    if not config.validate_records:
        return lambda records: (records, [])
    from destination_ingress.pipeline.validation import Validation  # jsonschema is slow to import.

    return Validation(streams).sift

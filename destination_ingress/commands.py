"""`check` and `write`, for the command line and the CDK class alike."""

import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing
from typing import Any

from connector_kit.catalog import parse_catalog
from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from connector_kit.settings import parse_config
from destination_ingress.config import Config, migrate
from destination_ingress.pipeline import Pipeline
from destination_ingress.rejects import Rejects
from destination_ingress.report import Report
from destination_ingress.targets import open_target
from destination_ingress.targets.dry_run import DryRun


def load_config(values: Any, output: Output) -> Config:
    migrated = migrate(values)
    config = parse_config(Config, migrated, output)
    if migrated is not values:
        # The platform stores this in place of the old config, so it must hold the key unmasked.
        control = {"emitted_at": time.time() * 1000, "connectorConfig": {"config": migrated}}
        output.message({"type": "CONTROL", "control": {"type": "CONNECTOR_CONFIG", **control}})
    return config


def check(values: Any, output: Output) -> None:
    config = load_config(values, output)
    policy = RetryPolicy.from_environment().for_check()
    open_target(config.target, Report(output, []), policy).check()


def write(
    values: Any,
    catalog: Any,
    chunks: Iterable[bytes],
    output: Output,
    watch: Callable[[Report], AbstractContextManager[None]] = Report.summarising,
) -> None:
    config = load_config(values, output)
    streams = parse_catalog(catalog)
    report = Report(output, streams, dry_run=config.dry_run)
    target = open_target(config.target, report, RetryPolicy.from_environment())
    report.words = target.words
    if config.dry_run:
        output.info("Dry run: nothing is changed, and no state is acknowledged.")
        target = DryRun(target)
    validate = None
    if config.validate_records:
        from destination_ingress.validation import Validation  # jsonschema is slow to import.

        validate = Validation(streams).mark_invalid
    stop_at_invalid = config.on_invalid_record == "fail"
    target.plan(streams)
    path = None if stop_at_invalid else config.rejected_records_file
    if config.rejected_records_file and not path:
        output.warn('rejected_records_file is used only when on_invalid_record is "continue".')
    with closing(Rejects(target, report, path)) as rejects, watch(report):
        target.prepare()
        # A dry run goes on after an invalid record, so that it can list them all.
        stops = stop_at_invalid and not config.dry_run
        Pipeline(target, report, rejects, stop_at_invalid=stops, validate=validate).run(chunks)
    if config.dry_run and stop_at_invalid and any(t.rejected for t in report.tallies.values()):
        output.warn(
            'A real sync would fail at the first refused record: on_invalid_record is "fail".'
        )

"""`check` and `write`, for the command line and the CDK class alike."""

import time
from collections.abc import Iterable
from typing import Any

from connector_kit.output import Output
from connector_kit.platform import on_platform
from connector_kit.retry import RetryPolicy
from connector_kit.settings import parse_config
from destination_ingress.pipeline.checkpoints import StateSink
from destination_ingress.report.report import Report
from destination_ingress.report.summary import Summary
from destination_ingress.runs.config import FLAT_KEYS, Config, migrate
from destination_ingress.runs.run import Watch, run_job
from destination_ingress.sources.airbyte.pipe import MessageReading
from destination_ingress.sources.airbyte.refreshes import read_catalog
from destination_ingress.targets import open_target


def load_config(values: Any, output: Output) -> Config:
    migrated = migrate(values)
    if not (on_platform() and isinstance(migrated, dict)):
        return parse_config(Config, migrated, output)
    # The form hides the flat keys, so nobody could act on a warning that they linger.
    config = parse_config(Config, {k: v for k, v in migrated.items() if k not in FLAT_KEYS}, output)
    if migrated is not values:
        # The platform stores this in place of the old config, so it must hold the key unmasked.
        # Anywhere else it would end up in a log.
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
    watch: Watch = Report.summarising,
    states: StateSink | None = None,
) -> Summary:
    """States are echoed to `output`, unless there is another place for them."""
    config = load_config(values, output)
    streams = read_catalog(catalog)
    feed = MessageReading(chunks, streams, output.warn, output.tell)
    states = states or StateSink(output.lines)
    return run_job(config, streams, feed, output, states=states, watch=watch)

"""Airbyte's `check` and `write`: their JSON goes in, and protocol messages come out."""

import time
from collections.abc import Iterable
from typing import Any

from connector_kit.output import Output
from connector_kit.platform import on_platform
from connector_kit.settings import parse_config
from destination_ingress.report.report import Report
from destination_ingress.report.summary import Summary
from destination_ingress.runs import write as commands
from destination_ingress.runs.config import FLAT_KEYS, Config, migrate
from destination_ingress.runs.run import Run, Watch
from destination_ingress.sources.airbyte.pipe import Pipe


def check(config: Any, output: Output) -> None:
    commands.check(load_config(config, output), output)


def write(
    config: Any,
    catalog: Any,
    chunks: Iterable[bytes],
    output: Output,
    *,
    watch: Watch = Report.summarising,
    state_file: str | None = None,
) -> Summary:
    with Run(load_config(config, output), output, watch=watch) as run:
        return commands.write(run, Pipe(catalog, chunks, output), state_file)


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

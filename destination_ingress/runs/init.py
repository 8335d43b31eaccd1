"""`init` and `schema`: the files that an app needs. Neither asks a deployment anything."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from connector_kit.catalog import Stream
from connector_kit.errors import quoted
from connector_kit.output import Output
from connector_kit.settings import parse_config
from destination_ingress.records.schemas import alternatives, properties_of
from destination_ingress.runs.config import Config, migrate
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import plan_tables
from destination_ingress.targets.convex.schema import app_files
from destination_ingress.targets.convex.schema.typescript import UNLISTED_WARNING, schema_ts
from destination_ingress.targets.convex.schema.validators import Table, define_tables

# These only let the config be parsed.
_NO_DEPLOYMENT = {"type": "convex", "deployment_url": "https://unused.invalid", "access_key": "-"}
_NOT_A_REFERENCE = "x-not-a-reference"  # A keyword of our own, which says why.


def plan_options(values: Any, output: Output) -> PlanOptions:
    """As for `sync` and `load`, the config may leave the deployment out."""
    values = migrate(values)
    target = (values.get("target") or {}) if isinstance(values, dict) else None
    if isinstance(target, dict) and target.get("type", "convex") == "convex":
        values = {**values, "target": {**target, **_NO_DEPLOYMENT}}
    chosen = parse_config(Config, values, output).target
    return chosen if isinstance(chosen, PlanOptions) else PlanOptions()


def tables_of(
    streams: list[Stream], options: PlanOptions, warn: Callable[[str], None]
) -> list[Table]:
    tables = define_tables(plan_tables(streams, options, warn).values())
    if any(table.may_refuse_fields for table in tables):
        warn(UNLISTED_WARNING)
    return tables


def init(folder: Path, streams: list[Stream] | None, options: PlanOptions, output: Output) -> None:
    """`streams` is None when there is no input."""
    files = {"ingress.ts": app_files.ingress_ts()}
    if streams is not None:
        # A sync matches "Unit Price" to a declared unit_price with no option set.
        if "field_names" not in options.model_fields_set:
            options = options.model_copy(update={"field_names": "identifiers"})
        tables = tables_of(streams, options, output.warn)
        files["imported.ts"] = schema_ts(tables, options, tables_only=True)
        for stream in streams:
            _tell_of_plain_foreign_keys(stream, output)
    for name, text in files.items():
        output.info(app_files.update(folder / name, text))
    if streams is not None and (news := app_files.add_schema(folder)):
        output.info(news)
    output.info("Now run: npx convex deploy")


def _tell_of_plain_foreign_keys(stream: Stream, output: Output) -> None:
    for name, schemas in properties_of(alternatives([stream.schema])).items():
        for why in filter(None, (each.get(_NOT_A_REFERENCE) for each in alternatives(schemas))):
            output.info(f"Field {quoted(name)} of {stream.label} keeps its plain value, as {why}.")

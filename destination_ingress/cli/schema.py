"""The `schema` command."""

import sys
from typing import TYPE_CHECKING, Any

from connector_kit.files import read_json
from connector_kit.output import Output
from destination_ingress.cli.running import Commands, Options, add_command, printing

if TYPE_CHECKING:
    from destination_ingress.targets.convex.plan.options import PlanOptions

# These only let the config be parsed. The command makes no request.
_NO_DEPLOYMENT = {"type": "convex", "deployment_url": "https://unused.invalid", "access_key": "-"}
_DESCRIPTION = """\
Prints the convex/schema.ts table definitions for a catalog: the names and types
that `write` stores, and an index on each primary key for the app to query.
"""


def register(commands: Commands) -> None:
    summary = "print convex/schema.ts for a catalog"
    parser = add_command(commands, "schema", summary, _DESCRIPTION, printing(_schema))
    parser.add_argument(
        "--catalog", required=True, metavar="FILE", help="the streams, as `catalog` prints them"
    )
    parser.add_argument(
        "--config", metavar="FILE", help="the config, for the options that shape the tables"
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument(
        "--tables-only",
        action="store_true",
        help="a module that exports `tables`, for your own schema.ts to import and spread",
    )
    form.add_argument(
        "--json", action="store_true", help="the form that `local-convex serve --schema` reads"
    )


class _Warnings(Output):
    """Only warnings, and on stderr, since stdout becomes a file."""

    def __init__(self) -> None:
        super().__init__(lambda _line: None)

    def warn(self, text: str) -> None:
        print(f"Warning: {self.mask(text)}", file=sys.stderr)


def _schema(options: Options) -> str:
    from destination_ingress.sources.airbyte.refreshes import read_catalog
    from destination_ingress.targets.convex.plan.table import plan_tables
    from destination_ingress.targets.convex.schema.typescript import UNLISTED_WARNING, schema_ts
    from destination_ingress.targets.convex.schema.validators import define_table, schema_json

    output = _Warnings()
    chosen = _plan_options(read_json(options.config, "config") if options.config else {}, output)
    streams = read_catalog(read_json(options.catalog, "catalog"))
    plans = plan_tables(streams, chosen, output.warn)
    tables = [define_table(plan) for plan in plans.values()]
    if chosen.unlisted_fields == "keep" and not all(table.why_untyped for table in tables):
        output.warn(UNLISTED_WARNING)
    if options.json:
        return schema_json(tables)
    return schema_ts(tables, chosen, tables_only=options.tables_only)


def _plan_options(values: Any, output: Output) -> "PlanOptions":
    """As for `sync` and `load`, the config may leave the deployment out."""
    from connector_kit.settings import parse_config
    from destination_ingress.runs.config import Config, migrate
    from destination_ingress.targets.convex.plan.options import PlanOptions

    values = migrate(values)
    target = (values.get("target") or {}) if isinstance(values, dict) else None
    if isinstance(target, dict) and target.get("type", "convex") == "convex":
        values = {**values, "target": {**target, **_NO_DEPLOYMENT}}
    chosen = parse_config(Config, values, output).target
    return chosen if isinstance(chosen, PlanOptions) else PlanOptions()

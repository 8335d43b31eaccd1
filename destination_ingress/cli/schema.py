"""The `schema` command."""

import sys

from connector_kit.files import read_json
from connector_kit.output import Output
from destination_ingress.cli.running import Commands, Options, add_command, printing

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
    from destination_ingress.commands import load_config
    from destination_ingress.plan.options import PlanOptions
    from destination_ingress.plan.refreshes import read_catalog
    from destination_ingress.plan.stream import plan_streams
    from destination_ingress.targets.convex.schema.typescript import UNLISTED_WARNING, schema_ts
    from destination_ingress.targets.convex.schema.validators import define_table, schema_json

    output = _Warnings()
    chosen = PlanOptions()
    if options.config:
        config = load_config(read_json(options.config, "config"), output)
        chosen = config.target if isinstance(config.target, PlanOptions) else chosen
    plans = plan_streams(read_catalog(read_json(options.catalog, "catalog")), chosen, output.warn)
    tables = [define_table(plan) for plan in plans.values()]
    if chosen.unlisted_fields == "keep" and not all(table.why_untyped for table in tables):
        output.warn(UNLISTED_WARNING)
    if options.json:
        return schema_json(tables)
    return schema_ts(tables, chosen, tables_only=options.tables_only)

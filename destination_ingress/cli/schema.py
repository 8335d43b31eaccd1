"""The `schema` command."""

import sys

from connector_kit.files import read_json
from connector_kit.output import Output
from destination_ingress.cli.running import Commands, Options, add_command, printing

_DESCRIPTION = """\
Prints the convex/schema.ts table definitions for a catalog: the names and types
that `write` stores, and an index on each primary key and reference.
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
    from destination_ingress.runs.init import plan_options, tables_of
    from destination_ingress.sources.airbyte.refreshes import read_catalog
    from destination_ingress.targets.convex.schema.typescript import schema_ts
    from destination_ingress.targets.convex.schema.validators import schema_json

    output = _Warnings()
    chosen = plan_options(read_json(options.config, "config") if options.config else {}, output)
    tables = tables_of(read_catalog(read_json(options.catalog, "catalog")), chosen, output.warn)
    if options.json:
        return schema_json(tables)
    return schema_ts(tables, chosen, tables_only=options.tables_only)

"""The `schema` command."""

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
    parser.add_argument("--config", metavar="FILE", help="the config, for its record_id_field")


def _schema(options: Options) -> str:
    from destination_ingress.commands import load_config
    from destination_ingress.plan.options import PlanOptions
    from destination_ingress.plan.refreshes import read_catalog
    from destination_ingress.targets.convex.schema.typescript import schema_ts

    chosen = PlanOptions()
    if options.config:
        config = load_config(read_json(options.config, "config"), Output(lambda _line: None))
        chosen = config.target if isinstance(config.target, PlanOptions) else chosen
    return schema_ts(read_catalog(read_json(options.catalog, "catalog")), chosen)

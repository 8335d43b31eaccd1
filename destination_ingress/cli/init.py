"""The `init` command."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from connector_kit.errors import ConfigError
from connector_kit.files import read_json
from destination_ingress.cli.catalog import add_catalog_flags
from destination_ingress.cli.environment import add_set_flag
from destination_ingress.cli.load import add_ref_flag
from destination_ingress.cli.running import Commands, Options, add_command

if TYPE_CHECKING:
    from connector_kit.catalog import Stream
    from destination_ingress.cli.plain import PlainOutput
    from destination_ingress.targets.convex.plan.options import PlanOptions

_DESCRIPTION = """\
Writes convex/ingress.ts, the function that patches rows which your app shares.
With an input it also writes the tables to convex/imported.ts, and a schema.ts
if there is none. It overwrites no file that you have edited.

examples:
  destination-ingress init
  destination-ingress init --source env:DATABASE_URL
  destination-ingress init customers.csv orders.csv --key id --ref customer_id=customers
"""


def register(commands: Commands) -> None:
    parser = add_command(commands, "init", "write the app's convex/ files", _DESCRIPTION, _run)
    add = parser.add_argument
    add("paths", nargs="*", metavar="FILE", help="the files that `load` will get")
    add("--dir", type=Path, default="convex", help="the app's folder of functions (default convex)")
    add("--source", help="the source that `sync` will get")
    add("--source-config", metavar="FILE", help="the source's config, as JSON, if it needs one")
    add("--catalog", metavar="FILE", help="the streams, as `catalog` prints them")
    add_catalog_flags(parser)
    add_ref_flag(parser)
    add("--config", metavar="FILE", help="the config, for the options that shape the tables")
    add("--env-file", metavar="FILE", help="add this file's variables to the environment")
    add_set_flag(parser)
    parser.set_defaults(json=False)


def _run(options: Options) -> NoReturn:
    from destination_ingress.cli.plain import run_plain

    run_plain(options, lambda output: _init(options, output))


def _init(options: Options, output: "PlainOutput") -> None:
    from destination_ingress.runs.config import overridden
    from destination_ingress.runs.environment import read_env_file
    from destination_ingress.runs.init import init, plan_options

    _refuse_flags_that_do_not_fit(options)
    os.environ.update(read_env_file(options.env_file) if options.env_file else {})
    values = read_json(options.config, "config") if options.config else {}
    chosen = plan_options(overridden(values, options.set), output)
    init(options.dir, _streams(options, chosen, output), chosen, output)


def _refuse_flags_that_do_not_fit(options: Options) -> None:
    if options.paths and (options.source or options.catalog):
        raise ConfigError("Give either files, or --source or --catalog.")
    if options.ref and not options.paths:
        raise ConfigError('--ref is for files. For a stream, set "references" in the config.')
    is_for_a_source = options.source_config or options.stream or options.mode or options.cursor
    if not options.source and (is_for_a_source or (options.key and not options.paths)):
        raise ConfigError(
            "--source-config, --stream, --mode and --cursor need --source, and --key needs that or "
            "files."
        )


def _streams(
    options: Options, chosen: "PlanOptions", output: "PlainOutput"
) -> "list[Stream] | None":
    from destination_ingress.runs.load import LoadRequest, file_streams
    from destination_ingress.sources.airbyte.refreshes import read_catalog
    from destination_ingress.sources.opening import SourceRequest, open_source

    if options.paths:
        request = LoadRequest(paths=options.paths, keys=options.key, references=dict(options.ref))
        return file_streams(request, chosen, output)
    if options.catalog and not options.source:
        return read_catalog(read_json(options.catalog, "catalog"))
    if not options.source:
        return None
    asked = SourceRequest(
        source=options.source,
        source_config=options.source_config,
        catalog=read_json(options.catalog, "catalog") if options.catalog else None,
        streams=options.stream,
        modes=options.mode,
        keys=options.key,
        cursors=options.cursor,
    )
    with open_source(asked, output, surveys=True) as source:
        return source.streams

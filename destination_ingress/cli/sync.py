"""The `sync` command."""

from typing import TYPE_CHECKING, NoReturn

from connector_kit.files import read_json
from destination_ingress.cli.catalog import add_catalog_flags
from destination_ingress.cli.environment import add_shared_flags, open_run
from destination_ingress.cli.running import Commands, Options, add_command, tune_the_interpreter

if TYPE_CHECKING:
    from destination_ingress.cli.plain import PlainOutput

_DESCRIPTION = """\
Runs an Airbyte source and stores what it reads. If the source fails, no table is
overwritten and the exit code is 1.

By default every stream is synced. A stream with a primary key is deduplicated,
one with only a cursor is appended to, and one with neither is overwritten. With
--state or --state-in-convex, the next run reads only what is new.

examples:
  destination-ingress sync --source source-faker --source-config faker.json --state state.json
  destination-ingress sync --source 'python main.py' --source-config shop.json \\
    --state-in-convex shop --stream orders --refresh orders
"""


def register(commands: Commands) -> None:
    summary = "run an Airbyte source and store what it reads"
    parser = add_command(commands, "sync", summary, _DESCRIPTION, _run)
    add = parser.add_argument
    add("--source", required=True, metavar="COMMAND", help="the source's command; no shell runs it")
    add("--source-config", metavar="FILE", help="the source's config, as JSON, if it needs one")
    add_shared_flags(parser)
    state = parser.add_mutually_exclusive_group()
    state.add_argument("--state", metavar="FILE", help="keep the source's state in this file")
    state.add_argument(
        "--state-in-convex", metavar="NAME", help="keep it in the deployment, under this name"
    )
    refresh = "read this stream from the start and replace its rows; repeat it for more"
    add("--refresh", action="append", default=[], metavar="STREAM", help=refresh)
    add("--catalog", metavar="FILE", help="the streams, in place of discovery and the next 4 flags")
    add_catalog_flags(parser)
    add("--verify", action="store_true", help="then read the tables back and compare them")
    add("--verbose", action="store_true", help="show all of the source's log")


def _run(options: Options) -> NoReturn:
    tune_the_interpreter()  # Before NumPy is imported.
    from destination_ingress.cli.plain import run_plain

    run_plain(options, lambda output: _sync(options, output))


def _sync(options: Options, output: "PlainOutput") -> None:
    from destination_ingress.runs.sync import SyncRequest, sync

    request = SyncRequest(
        source=options.source,
        source_config=options.source_config,
        catalog=None if options.catalog is None else read_json(options.catalog, "catalog"),
        streams=options.stream,
        modes=options.mode,
        keys=options.key,
        cursors=options.cursor,
        state=options.state,
        state_in_convex=options.state_in_convex,
        refresh=options.refresh,
        verify=options.verify,
        verbose=options.verbose,
    )
    with open_run(options, output) as run:
        sync(run, request)

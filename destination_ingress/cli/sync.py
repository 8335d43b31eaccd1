"""The `sync` command."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, NoReturn

from connector_kit.errors import ConfigError
from connector_kit.files import read_json
from destination_ingress.cli.catalog import add_catalog_flags, catalog_from
from destination_ingress.cli.environment import add_shared_flags, config_from
from destination_ingress.cli.running import Commands, Options, add_command, tune_the_interpreter
from destination_ingress.cli.verify import verify

if TYPE_CHECKING:
    from destination_ingress.cli.plain import PlainOutput
    from destination_ingress.runs.config import Config
    from destination_ingress.sources.airbyte.program import Program
    from destination_ingress.state.store import Store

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
    from destination_ingress.runs.run import run_job
    from destination_ingress.runs.sync import (
        announce,
        plan_start,
        run_keeping_state,
        warn_of_tables_that_do_not_fit,
    )
    from destination_ingress.sources.airbyte.program import Program
    from destination_ingress.state.keeper import StateKeeper
    from destination_ingress.state.saved import Saved, load_saved

    config = config_from(options, output)
    _refuse_flags_that_do_not_fit(options, config)
    with ExitStack() as held:
        store = _open_store(options, config, output, held)
        source = held.enter_context(
            Program(options.source, options.source_config, output, is_verbose=options.verbose)
        )
        saved = load_saved(store) if store else Saved()
        catalog = _catalog(options, source, output)
        start = plan_start(catalog, saved, options.refresh, output)
        announce(start, store, output)
        if store:
            warn_of_tables_that_do_not_fit(start, config, output)

        streams, verifies = start.streams, options.verify and not config.dry_run
        feed = source.read(catalog, streams, start.state, for_replay=verifies)
        if store and not config.dry_run:
            keeper = StateKeeper(store, saved, streams, output.warn)
            run_keeping_state(config, streams, feed, keeper, output, output.watch)
        else:
            run_job(config, streams, feed, output, watch=output.watch)
        if verifies:
            output.if_stopped = "The sync had finished, but not its verification."
            verify(config, streams, feed.replay(), output, is_increment=start.increments)
        elif options.verify:
            output.info("A dry run stores nothing, so --verify is skipped.")


def _refuse_flags_that_do_not_fit(options: Options, config: "Config") -> None:
    from destination_ingress.targets.convex.settings import ConvexSettings

    shapes_a_catalog = options.stream or options.mode or options.key or options.cursor
    if options.catalog is not None and shapes_a_catalog:
        raise ConfigError(
            "--catalog already says how each stream is synced. Leave out either it, or --stream, "
            "--mode, --key and --cursor."
        )
    if options.verify and not isinstance(config.target, ConvexSettings):
        raise ConfigError("--verify needs a Convex target: the others cannot be read back.")


def _open_store(
    options: Options, config: "Config", output: "PlainOutput", held: ExitStack
) -> "Store | None":
    from connector_kit.retry import RetryPolicy
    from destination_ingress.state.in_file import StateFile
    from destination_ingress.targets.convex.settings import ConvexSettings
    from destination_ingress.targets.convex.state_store import StateInConvex

    if options.state is not None:
        file = StateFile(options.state)
        if not config.dry_run:
            held.enter_context(file.locked())
        return file
    if options.state_in_convex is None:
        return None
    if not isinstance(config.target, ConvexSettings):
        raise ConfigError("--state-in-convex needs a Convex target. Use --state FILE.")
    policy = RetryPolicy.from_environment()
    return StateInConvex(options.state_in_convex, config.target, output, policy)


def _catalog(options: Options, source: "Program", output: "PlainOutput") -> Any:
    if options.catalog is not None:
        return read_json(options.catalog, "catalog")
    with output.working_on("Asking the source for its streams"):
        catalog = catalog_from(source.discover(), options)
    return catalog if options.stream else _without_our_own_tables(catalog, output)


def _without_our_own_tables(catalog: dict[str, Any], output: "PlainOutput") -> dict[str, Any]:
    """A deployment that we also write to lists them among its streams."""
    from destination_ingress.targets.convex.plan.table import OWN_TABLES

    kept = []
    for entry in catalog["streams"]:
        if (name := entry["stream"]["name"]) in OWN_TABLES:
            output.info(f'Stream "{name}" is left out, as a table of the connector itself.')
        else:
            kept.append(entry)
    return {"streams": kept}

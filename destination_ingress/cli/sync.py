"""The `sync` command."""

import argparse
import gc
import os
import re
import time
from typing import TYPE_CHECKING, NoReturn

from connector_kit.errors import ConfigError
from connector_kit.files import read_json
from connector_kit.output import OutputClosed
from destination_ingress.cli.catalog import add_catalog_flags
from destination_ingress.cli.environment import add_shared_flags, open_run
from destination_ingress.cli.running import Commands, Options, add_command, tune_the_interpreter

if TYPE_CHECKING:
    from destination_ingress.cli.plain import PlainOutput

_DESCRIPTION = """\
Reads a source and stores its records. If the source fails, no table is
overwritten and the exit code is 1. SOURCE is one of:

  postgres://..., mysql://..., sqlite:///shop.db    a database
  source-faker, 'python main.py'                    an Airbyte source's command
  manifest.yaml                                     a low-code Airbyte source
  pypi:airbyte-source-stripe[==VERSION]             installed on first use
  docker:airbyte/source-stripe:5.0.0                an image
  env:NAME                                          any of these, from a variable

By default every stream is synced. A stream with a primary key is deduplicated,
one with only a cursor is appended to, and one with neither is overwritten. With
--state or --state-in-convex, the next run reads only what is new.

examples:
  destination-ingress sync --source env:DATABASE_URL --state-in-convex shop --every 60s
  destination-ingress sync --source source-faker --source-config faker.json --state state.json
  destination-ingress sync --source 'python main.py' --source-config shop.json \\
    --state-in-convex shop --stream orders --refresh orders
"""

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def register(commands: Commands) -> None:
    summary = "store what a database or an Airbyte source holds"
    parser = add_command(commands, "sync", summary, _DESCRIPTION, _run)
    add = parser.add_argument
    add("--source", required=True, help="a database's URL, or an Airbyte source; no shell runs it")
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
    every = "sync again at this interval, such as 60s, 15m or 1h, until stopped"
    add("--every", type=_seconds, metavar="TIME", help=every)
    add("--verify", action="store_true", help="then read the tables back and compare them")
    add("--verbose", action="store_true", help="show all of the source's log")


def _run(options: Options) -> NoReturn:
    tune_the_interpreter()  # Before NumPy is imported.
    from destination_ingress.cli.plain import run_plain

    command = _sync if options.every is None else _sync_until_stopped
    run_plain(options, lambda output: command(options, output))


def _seconds(text: str) -> float:
    parts = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([smhd]?)", text.strip())
    if not parts or not (seconds := float(parts[1]) * _UNITS[parts[2]]) or seconds > 366 * 86400:
        raise argparse.ArgumentTypeError("give a time up to a year, such as 60s, 15m, 1h or 1d")
    return seconds


def _sync_until_stopped(options: Options, output: "PlainOutput") -> None:
    """Each round reads the files anew, and has its own output, so nothing piles up."""
    from destination_ingress.cli.plain import PlainOutput
    from destination_ingress.runs.repeating import repeat

    files = (options.config, options.source_config, options.catalog, options.env_file)
    if not all(os.path.isfile(path) for path in files if path is not None):
        raise ConfigError(
            "--every reads its files again in each round, so each must exist and cannot be a pipe."
        )

    def succeeds() -> bool:
        this_round = PlainOutput(prints_json=options.json)
        try:
            _sync(options, this_round)
        except OutputClosed:
            raise
        except Exception as error:
            this_round.failure(error)
            return False
        this_round.print_result()
        options.refresh, options.take_over = [], False  # They were asked for once.
        return True

    def wait(seconds: float) -> None:
        output.has_answered = True  # So a signal between rounds is no error.
        gc.collect()  # Collections are otherwise rare, and a run's objects refer to each other.
        output.info(f"The next round starts in {seconds:.0f} s.")
        time.sleep(seconds)
        output.has_answered = False

    repeat(succeeds, options.every, wait)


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

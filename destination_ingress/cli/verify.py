"""The `verify` command."""

import os
from typing import TYPE_CHECKING

from connector_kit.errors import ConfigError
from connector_kit.files import read_json
from destination_ingress.cli.environment import add_shared_flags, open_run
from destination_ingress.cli.running import Commands, Options, add_command, tune_the_interpreter

if TYPE_CHECKING:
    from destination_ingress.cli.plain import PlainOutput

_DESCRIPTION = """\
Compares the records on stdin with the tables in Convex, and writes nothing.
It counts the rows that are missing, extra and different, and exits with 1 if
there are any. Read the source with no --state, so that it sends everything.

example:
  SOURCE read --config source.json --catalog catalog.json \\
    | destination-ingress verify --catalog catalog.json
"""


def register(commands: Commands) -> None:
    summary = "compare the records on stdin with the tables"
    parser = add_command(commands, "verify", summary, _DESCRIPTION, _run)
    parser.add_argument(
        "--catalog", required=True, metavar="FILE", help="the streams, as `catalog` prints them"
    )
    add_shared_flags(parser, writes=False)


def _run(options: Options) -> None:
    tune_the_interpreter()  # Before NumPy is imported.
    from destination_ingress.cli.plain import run_plain

    run_plain(options, lambda output: _verify_stdin(options, output))


def _verify_stdin(options: Options, output: "PlainOutput") -> None:
    from destination_ingress.runs.verify import verify
    from destination_ingress.sources.airbyte.lines import read_stdin
    from destination_ingress.sources.airbyte.pipe import Pipe

    output.if_stopped = "Nothing was written."
    if os.isatty(0):
        raise ConfigError("`verify` reads stdin. Pipe in the output of a source's `read` command.")
    with open_run(options, output) as run:
        verify(run, Pipe(read_json(options.catalog, "catalog"), read_stdin(), output))

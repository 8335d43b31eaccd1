"""The command line: Airbyte's four source commands."""

import argparse
import sys
from typing import NoReturn

from connector_kit.errors import ConnectorError
from connector_kit.files import read_json
from connector_kit.output import Output
from connector_kit.process import exit_when_stdout_closes, run_and_exit
from connector_kit.version import VERSION
from source_egress import commands
from source_egress.config import specification

_DESCRIPTION = """\
An Airbyte source for Convex. It reads a snapshot of each table, and then its
inserts, updates and deletes, and prints Airbyte messages, one JSON object a line.
It takes the config and the saved state of airbyte-source-convex."""

_EPILOG = """\
the config file:
  {"deployment_url": "https://happy-otter-123.convex.cloud", "access_key": "..."}

a first sync:
  source-egress check --config config.json
  source-egress discover --config config.json | destination-ingress catalog > catalog.json
  source-egress read --config config.json --catalog catalog.json > messages.jsonl

To read only what has changed since, add --state; see `source-egress read --help`."""

_READ_EPILOG = """\
Each STATE message covers the records before it. To continue from a sync, save
the `state` members of those messages as a JSON array, and pass that as --state.
Where a stream has several, the last one counts. When piping into a destination,
save the states that the destination prints. This does all of that:

  destination-ingress sync --source source-egress --source-config config.json \\
      --config destination.json --state state.json"""


def main() -> NoReturn:
    arguments = _parser().parse_args()
    output = Output()
    run_and_exit(lambda: _run(arguments, output), output)


def _run(arguments: argparse.Namespace, output: Output) -> None:
    def config() -> object:
        return read_json(arguments.config, "config")

    def state() -> object:
        return read_json(arguments.state, "state") if arguments.state else None

    def check() -> None:
        try:
            commands.check(config(), output)
        except ConnectorError as error:
            # A failed check is an answer and no failure, but it goes down the pipe just the same.
            if sys.stderr.isatty():
                print(f"Error: {output.mask(error.message)}", file=sys.stderr)
            raise

    match arguments.command:
        case "spec":
            output.message({"type": "SPEC", "spec": specification()})
        case "check":
            output.connection_status(check)
        case "discover":
            commands.discover(config(), output)
        case "read":
            exit_when_stdout_closes()
            commands.read(read_json(arguments.catalog, "catalog"), config, state, output)


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="source-egress",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=VERSION)
    choices = parser.add_subparsers(dest="command", title="commands", required=True)

    def command(name: str, summary: str, epilog: str = "") -> argparse.ArgumentParser:
        return choices.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=epilog,
            formatter_class=layout,
        )

    command("spec", "print the JSON Schema of the config")
    check = command("check", "test the URL, the key and the plan")
    discover = command("discover", "list the tables as streams, with their schemas")
    read = command("read", "print the records of the catalog's streams", _READ_EPILOG)
    for each in (check, discover, read):
        each.add_argument(
            "--config", required=True, metavar="FILE", help="JSON: deployment_url and access_key"
        )
    read.add_argument(
        "--catalog", required=True, metavar="FILE", help="the streams to read, and their sync modes"
    )
    read.add_argument("--state", metavar="FILE", help="the states to continue from")
    return parser

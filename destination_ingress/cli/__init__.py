"""The command line: one module for each command, which imports what it needs only when it runs."""

import argparse
from importlib import import_module
from typing import NoReturn

from connector_kit.version import VERSION

_OVERVIEW = """\
An Airbyte destination: it stores a source's records in Convex, SemiLayer or Backfill.

to begin:
  export CONVEX_URL=https://happy-otter-123.convex.cloud CONVEX_DEPLOY_KEY='<deploy key>'
  destination-ingress sync --source SOURCE --source-config source.json --state state.json
  destination-ingress load orders.csv --key id

or, with --config config.json:
  {"target": {"type": "convex",
              "deployment_url": "https://happy-otter-123.convex.cloud",
              "access_key": "<deploy key>"}}
"""
_COMMANDS = [
    "init",
    "sync",
    "load",
    "status",
    "verify",
    "retry",
    "catalog",
    "schema",
    "backfill_connector",
    "spec",
    "check",
    "write",
]


def parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser("destination-ingress", None, _OVERVIEW, formatter_class=layout)
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        import_module(f"{__name__}.{name}").register(commands)
    return parser


def main(arguments: list[str] | None = None) -> NoReturn:
    options = parser().parse_args(arguments)
    options.run(options)
    raise SystemExit(0)

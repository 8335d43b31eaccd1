"""The command line. Each command imports only what it needs."""

import argparse
import gc
import json
import os
import sys
from collections.abc import Callable
from typing import NoReturn

from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.files import decode_text, read_json, read_text
from connector_kit.output import Output
from connector_kit.process import exit_when_stdout_closes, run_and_exit
from connector_kit.version import VERSION

_OVERVIEW = """\
An Airbyte destination: it stores a source's records in Convex, SemiLayer or Backfill.

a first sync:
  SOURCE discover --config source.json | destination-ingress catalog > catalog.json
  destination-ingress check --config config.json
  SOURCE read --config source.json --catalog catalog.json \\
    | destination-ingress write --config config.json --catalog catalog.json

config.json:
  {"target": {"type": "convex",
              "deployment_url": "https://happy-otter-123.convex.cloud",
              "access_key": "<deploy key>"}}
"""
_WRITE = """\
Reads Airbyte messages from stdin and stores the records. Each STATE message is
echoed to stdout once every record before it is stored. The exit code is 0 only
if the whole input was stored or set aside.

To see what would happen first, add "dry_run": true to the config.
"""
_CATALOG = """\
Turns the output of a source's `discover` into a configured catalog, on stdout.

By default every stream is synced. A stream with a primary key is deduplicated,
one with only a cursor is appended to, and one with neither is overwritten.
Write a stream that has a namespace as NAME or NAMESPACE.NAME.

examples:
  SOURCE discover --config source.json | destination-ingress catalog > catalog.json
  destination-ingress catalog found.jsonl --stream orders --key 'orders=Order ID'
  destination-ingress catalog found.jsonl --mode append --mode prices=overwrite
"""
_SCHEMA = """\
Prints the convex/schema.ts table definitions for a catalog: the names and types
that `write` stores, and an index on each primary key for the app to query.
"""


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser("destination-ingress", None, _OVERVIEW, formatter_class=layout)
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, description: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=description, formatter_class=layout
        )

    command("spec", "print the config's options", "Prints every option, as Airbyte's SPEC message.")
    check = command(
        "check",
        "test the URL and the key; writes nothing",
        "Prints SUCCEEDED or FAILED with the reason. As Airbyte requires, both exit with 0.",
    )
    write = command("write", "store the records on stdin", _WRITE)
    catalog = command("catalog", "make a catalog from a source's discover output", _CATALOG)
    schema = command("schema", "print convex/schema.ts for a catalog", _SCHEMA)
    for each in (check, write):
        each.add_argument("--config", required=True, metavar="FILE", help="the config, as JSON")
    for each in (write, schema):
        each.add_argument(
            "--catalog", required=True, metavar="FILE", help="the streams, as `catalog` prints them"
        )
    schema.add_argument("--config", metavar="FILE", help="the config, for its record_id_field")
    catalog.add_argument(
        "file", nargs="?", metavar="FILE", help="discover's output (default stdin)"
    )
    for flag, metavar, text in (
        ("--stream", "STREAM", "sync only this stream; repeat it for more"),
        ("--mode", "[STREAM=]MODE", "append, append_dedup or overwrite, for one stream or all"),
        ("--key", "[STREAM=]FIELD", "the primary key; repeat it if composite, use a.b if nested"),
        ("--cursor", "[STREAM=]FIELD", "the field that an incremental read goes by"),
    ):
        catalog.add_argument(flag, action="append", default=[], metavar=metavar, help=text)
    return parser


def main(arguments: list[str] | None = None) -> NoReturn:
    options = _parser().parse_args(arguments)
    if options.command in _PRINTERS:
        _print_and_exit(lambda: _PRINTERS[options.command](options))
    output = Output()
    if os.isatty(2) and options.command != "spec":
        from destination_ingress.terminal import TerminalOutput

        output = TerminalOutput()
    run_and_exit(lambda: _PROTOCOL_COMMANDS[options.command](options, output), output)


def _spec(_options: argparse.Namespace, output: Output) -> None:
    from destination_ingress.config import specification

    output.message({"type": "SPEC", "spec": specification()})


def _check(options: argparse.Namespace, output: Output) -> None:
    from destination_ingress.commands import check

    output.connection_status(lambda: check(read_json(options.config, "config"), output))


def _write(options: argparse.Namespace, output: Output) -> None:
    from destination_ingress.commands import write
    from destination_ingress.lines import read_stdin
    from destination_ingress.report import Report

    config, catalog = read_json(options.config, "config"), read_json(options.catalog, "catalog")
    if os.isatty(0):  # Ctrl-D would count as an empty sync, which overwrites tables.
        raise ConfigError("`write` reads stdin. Pipe in the output of a source's `read` command.")
    exit_when_stdout_closes()
    _tune_the_interpreter()
    write(config, catalog, read_stdin(), output, getattr(output, "watch", Report.summarising))


def _tune_the_interpreter() -> None:
    # A sender needs the interpreter many times for one request, and would wait 5 ms for each.
    sys.setswitchinterval(0.001)
    # Records hold no cycles, so the default pace of collections only costs time.
    gc.set_threshold(50_000)
    # NumPy would start a thread for each core, for linear algebra that we never ask of it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Once glibc has freed a block this large, it reuses the memory of smaller ones. Until then
    # it hands each request's body back to the kernel, and pays for the pages again.
    bytes(8 * 2**20)


def _catalog(options: argparse.Namespace) -> str:
    from destination_ingress.catalog_builder import build_catalog

    if options.file not in (None, "-"):
        text = read_text(options.file, "discover output")
    elif os.isatty(0):
        raise ConfigError(
            "Pipe in the output of a source's `discover`, or name a file that has it."
        )
    else:
        text = decode_text(sys.stdin.buffer.read(), "The input")
    catalog = build_catalog(
        text, streams=options.stream, modes=options.mode, keys=options.key, cursors=options.cursor
    )
    return json.dumps(catalog, indent=2) + "\n"


def _schema(options: argparse.Namespace) -> str:
    from connector_kit.catalog import parse_catalog
    from destination_ingress.commands import load_config
    from destination_ingress.targets.convex.schema_ts import schema_ts

    id_field = None
    if options.config:
        config = load_config(read_json(options.config, "config"), Output(lambda _line: None))
        id_field = getattr(config.target, "record_id_field", None)
    return schema_ts(parse_catalog(read_json(options.catalog, "catalog")), id_field)


def _print_and_exit(printer: Callable[[], str]) -> NoReturn:
    """These commands' stdout becomes a file, so their errors go to stderr in plain words."""
    try:
        sys.stdout.write(printer())
    except ConnectorError as error:
        sys.exit(f"Error: {error.message}")
    sys.exit(0)


_PROTOCOL_COMMANDS = {"spec": _spec, "check": _check, "write": _write}
_PRINTERS = {"catalog": _catalog, "schema": _schema}

"""The `catalog` command."""

import argparse
import json
import os
import sys

from connector_kit.errors import ConfigError
from connector_kit.files import decode_text, read_text
from destination_ingress.cli.running import (
    Commands,
    Options,
    add_command,
    printing,
)

_DESCRIPTION = """\
Turns the output of a source's `discover` into a configured catalog, on stdout.

By default every stream is synced. A stream with a primary key is deduplicated,
one with only a cursor is appended to, and one with neither is overwritten.
Write a stream that has a namespace as NAME or NAMESPACE.NAME.

examples:
  SOURCE discover --config source.json | destination-ingress catalog > catalog.json
  destination-ingress catalog found.jsonl --stream orders --key 'orders=Order ID'
  destination-ingress catalog found.jsonl --mode append --mode prices=overwrite
"""


def register(commands: Commands) -> None:
    summary = "make a catalog from a source's discover output"
    parser = add_command(commands, "catalog", summary, _DESCRIPTION, printing(_catalog))
    parser.add_argument("file", nargs="?", metavar="FILE", help="discover's output (default stdin)")
    add_catalog_flags(parser)


def add_catalog_flags(parser: argparse.ArgumentParser) -> None:
    for flag, metavar, text in (
        ("--stream", "STREAM", "sync only this stream; repeat it for more"),
        ("--mode", "[STREAM=]MODE", "append, append_dedup or overwrite, for one stream or all"),
        ("--key", "[STREAM=]FIELD", "the primary key; repeat it if composite, use a.b if nested"),
        ("--cursor", "[STREAM=]FIELD", "the field that an incremental read goes by"),
    ):
        parser.add_argument(flag, action="append", default=[], metavar=metavar, help=text)


def _catalog(options: Options) -> str:
    from destination_ingress.sources.catalog_builder import build_catalog, without_own_tables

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
    if not options.stream:
        catalog = without_own_tables(catalog, lambda note: print(note, file=sys.stderr))
    return json.dumps(catalog, indent=2) + "\n"

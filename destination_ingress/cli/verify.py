"""The `verify` command, and the report that `sync --verify` and `load --verify` share."""

import json
import os
from dataclasses import asdict
from typing import TYPE_CHECKING

from connector_kit.errors import ConfigError, ConnectorError, printable, quoted
from connector_kit.files import read_json
from destination_ingress.cli.environment import add_shared_flags, config_from
from destination_ingress.cli.running import Commands, Options, add_command, tune_the_interpreter

if TYPE_CHECKING:
    from connector_kit.catalog import Stream
    from destination_ingress.cli.plain import PlainOutput
    from destination_ingress.runs.config import Config
    from destination_ingress.runs.verify import Finding
    from destination_ingress.sources.base import Reading

_DESCRIPTION = """\
Compares the records on stdin with the tables in Convex, and writes nothing.
It counts the rows that are missing, extra and different, and exits with 1 if
there are any. Read the source with no --state, so that it sends everything.

example:
  SOURCE read --config source.json --catalog catalog.json \\
    | destination-ingress verify --catalog catalog.json
"""
_KINDS = ("missing", "extra", "different")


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
    from destination_ingress.sources.airbyte.lines import read_stdin
    from destination_ingress.sources.airbyte.pipe import MessageReading
    from destination_ingress.sources.airbyte.refreshes import read_catalog

    output.if_stopped = "Nothing was written."
    config = config_from(options, output, writes=False)
    streams = read_catalog(read_json(options.catalog, "catalog"))
    if os.isatty(0):
        raise ConfigError("`verify` reads stdin. Pipe in the output of a source's `read` command.")
    verify(config, streams, MessageReading(read_stdin(), streams, output.warn), output)


def verify(
    config: "Config",
    streams: "list[Stream]",
    feed: "Reading",
    output: "PlainOutput",
    *,
    is_increment: "bool | list[Stream] | None" = None,
) -> None:
    """Show how the tables differ from the feed, and raise if they do.

    `is_increment` says whether the feed was only added to its tables, so that their other rows are
    no difference. A list names the streams of which that is so. None means that nobody knows.
    """
    from destination_ingress.runs.verify import compare

    with output.working_on("Comparing"):
        findings = compare(config, streams, feed, output)
    results, differing = {}, []
    for finding in findings:
        stream = finding.stream
        may_be_part = stream.sync_mode == "incremental" and not stream.replaces_rows
        is_part = stream in is_increment if isinstance(is_increment, list) else is_increment
        older_rows = finding.extra - finding.extra_under_sent_keys
        only_an_increment = bool(older_rows) and (may_be_part if is_part is None else is_part)
        _show(finding, output)
        if only_an_increment:
            _say_it_was_an_increment(finding, output, is_sure=bool(is_part))
        if finding.differences > (older_rows if is_part else 0):
            differing.append(quoted(finding.table))
        counts = {name: getattr(finding, name) for name in ("matching", *_KINDS, "invalid")}
        results[".".join(filter(None, stream.id))] = {
            "table": finding.table,
            **counts,
            "increment": only_an_increment,
            "examples": {kind: list(map(asdict, finding.examples[kind])) for kind in _KINDS},
        }
    output.result["verify"] = results
    if differing:
        raise ConnectorError(
            f"Convex does not hold what the source holds, in {', '.join(differing)}. An overwrite "
            "or a refresh makes a table equal to its source."
        )
    output.info("Verified: Convex holds what the source sent.")


def _show(finding: "Finding", output: "PlainOutput") -> None:
    counts = ", ".join(f"{getattr(finding, kind)} {kind}" for kind in ("matching", *_KINDS))
    lines = [f"Stream {finding.stream.label}, table {quoted(finding.table)}: {counts}."]
    for kind in _KINDS:
        for example in finding.examples[kind]:
            key = printable(json.dumps(example.key, ensure_ascii=False))
            fields = f", in {', '.join(map(quoted, example.fields))}" if example.fields else ""
            lines.append(f"  {kind}: key {key}{fields}")
    if finding.invalid:
        lines.append(f"  {finding.invalid} of the missing cannot be stored. A dry run says why.")
    for line in lines:
        output.info(line)


def _say_it_was_an_increment(finding: "Finding", output: "PlainOutput", *, is_sure: bool) -> None:
    if is_sure:
        output.info(
            "  The input was only an increment, so the table's other rows are no difference."
        )
    else:
        output.warn(
            f"Stream {finding.stream.label} is incremental. If the source was given a state, this "
            "input was only an increment, and older rows count as extra. Read it with no --state "
            "to compare the whole table."
        )

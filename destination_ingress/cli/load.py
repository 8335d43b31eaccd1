"""The `load` command."""

import argparse
from contextlib import ExitStack
from typing import TYPE_CHECKING

from connector_kit.errors import ConfigError, quoted
from destination_ingress.cli.environment import add_shared_flags, config_from
from destination_ingress.cli.running import Commands, Options, add_command, tune_the_interpreter
from destination_ingress.cli.verify import verify

if TYPE_CHECKING:
    from connector_kit.catalog import Stream
    from destination_ingress.cli.plain import PlainOutput
    from destination_ingress.runs.config import Config
    from destination_ingress.sources.files.base import FileOptions, FileTable, Findings

_DESCRIPTION = """\
Stores the rows of a CSV, TSV, JSON Lines, JSON array or Parquet file, gzipped or not.
The whole file is checked first, so a broken one changes nothing.

examples:
  destination-ingress load orders.csv                            append to `orders`
  destination-ingress load orders.csv --key id                   upsert
  destination-ingress load orders.csv --key id --mode overwrite  mirror the file
  curl -fsS URL | destination-ingress load - --table orders --dry-run
"""
_TYPES = ("text", "number", "boolean")
_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|"}
_COLUMNS_SHOWN = 40


def register(commands: Commands) -> None:
    parser = add_command(commands, "load", "store the rows of a file", _DESCRIPTION, _run)
    flag = parser.add_argument
    flag("file", metavar="FILE", help="the file, or - for stdin")
    flag("--table", help="the table (default: the file's name)")
    flag("--key", action="append", default=[], metavar="FIELD", help="repeat it if composite")
    flag("--mode", help="append, upsert or overwrite (default: upsert with a key, else append)")
    flag("--verify", action="store_true", help="then read the table back and compare it")
    add_shared_flags(parser)
    flag = parser.add_argument_group("to override what is detected").add_argument
    flag("--format", choices=["csv", "tsv", "jsonl", "json", "parquet"])
    flag("--encoding", metavar="NAME", help="such as utf-8, utf-16, cp1250 or shift_jis")
    flag = parser.add_argument_group("for CSV and TSV").add_argument
    flag("--delimiter", type=_delimiter, metavar="CHAR", help="the separator, or `tab`")
    flag("--decimal", choices=_DECIMAL_MARKS, metavar="point|comma", help="the decimal mark")
    flag("--header-line", type=_line_number, metavar="N", help="the line that has the header")
    flag("--columns", metavar="A,B,C", help="the columns' names, for a file with no header")
    flag(
        "--type",
        action="append",
        default=[],
        type=_column_type,
        metavar="[COLUMN=]TYPE",
        help="text, number or boolean, for one column or all",
    )
    flag("--null", action="append", default=[], metavar="TEXT", help="a cell that means null")
    flag("--totals", choices=["keep", "drop"], help="for a last row of totals, or a last note")
    flag("--keep-spaces", action="store_true", help="keep the spaces around unquoted cells")
    flag("--no-quotes", action="store_true", help='take " for an ordinary character')


def _delimiter(text: str) -> str:
    delimiter = _DELIMITERS.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError("give one character other than a quote, or `tab`")
    return delimiter


def _line_number(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a line's number, from 1")
    return int(text)


def _column_type(text: str) -> tuple[str | None, str]:
    column, is_for_one, kind = text.rpartition("=")
    if kind not in _TYPES:
        raise argparse.ArgumentTypeError("give text, number or boolean, as in --type zip=text")
    return (column if is_for_one else None, kind)


def _run(options: Options) -> None:
    tune_the_interpreter()  # Before NumPy is imported.
    from destination_ingress.cli.plain import run_plain

    run_plain(options, lambda output: _load(options, output))


def _load(options: Options, output: "PlainOutput") -> None:
    output.if_stopped = "Nothing was written."
    from destination_ingress.runs.stored_types import fit_to_stored_types
    from destination_ingress.sources.files.repeated_keys import repeated_key_warning
    from destination_ingress.sources.tables import write_mode

    name, mode = _table_name(options), write_mode(options.mode, options.key)
    config = config_from(options, output)
    if options.verify and config.target.type != "convex":
        raise ConfigError("Only a Convex table can be read back, so leave out --verify.")
    with ExitStack() as stack:
        table, findings = _read(options, output, stack)
        stream = table.stream(name, options.key, mode)
        _refuse_a_hidden_column_twice(findings, name, config)
        table = fit_to_stored_types(table, stream, config, output, chosen=dict(options.type))
        stream = table.stream(name, options.key, mode)
        if mode == "append_dedup" and (warning := repeated_key_warning(table, stream.key)):
            output.warn(warning)
        output.info(_intention(stream, table.row_count, config))
        _store(config, stream, table, output)
        if options.verify and config.dry_run:
            output.info("A dry run stores nothing, so --verify is skipped.")
        elif options.verify:
            is_increment = mode != "overwrite"
            verify(config, [stream], table.feed(stream), output, is_increment=is_increment)


def _table_name(options: Options) -> str:
    from destination_ingress.sources.files.opening import bare_name

    if options.table is not None:
        name: str = options.table.strip()
    elif options.file == "-" or options.file.startswith(("/dev/", "/proc/")):
        raise ConfigError("A pipe has no name to call the table by. Give --table.")
    else:
        name = bare_name(options.file)
    if not name:
        raise ConfigError("The table has no name. Give --table NAME.")
    return name


def _file_options(options: Options) -> "FileOptions":
    from destination_ingress.sources.files.base import FileOptions

    return FileOptions(
        format=options.format,
        encoding=options.encoding,
        delimiter=options.delimiter,
        has_quotes=not options.no_quotes,
        header_line=options.header_line,
        columns=[name.strip() for name in options.columns.split(",")] if options.columns else (),
        decimal=_DECIMAL_MARKS.get(options.decimal),
        nulls=options.null,
        types=dict(options.type),
        keeps_spaces=options.keep_spaces,
        totals=options.totals,
        key=options.key,
    )


def _read(
    options: Options, output: "PlainOutput", stack: ExitStack
) -> "tuple[FileTable, Findings]":
    from destination_ingress.sources.files.base import Findings
    from destination_ingress.sources.files.opening import label
    from destination_ingress.sources.files.reading import open_table

    findings = Findings()
    with output.working_on(f"Checking {label(options.file)}"):
        table = open_table(options.file, _file_options(options), findings, stack)
    output.info(f"Read {label(options.file)}: {', '.join(filter(None, findings.form))}.")
    if listed := [f"{quoted(name)} {table.type_of(name)}".strip() for name in table.columns or ()]:
        more = f", and {len(listed) - _COLUMNS_SHOWN} more" * (len(listed) > _COLUMNS_SHOWN)
        output.info(f"Columns: {', '.join(listed[:_COLUMNS_SHOWN])}{more}.")
    for note in findings.notes:
        output.info(note)
    for warning in findings.warnings:
        output.warn(warning)
    if options.mode == "overwrite":
        _doubt_before_an_overwrite(table, findings, options, output)
    return table, findings


def _refuse_a_hidden_column_twice(findings: "Findings", stream: str, config: "Config") -> None:
    """The second column gets another name, which the rule that hides the first would miss."""
    if config.target.type != "convex":
        return
    entries = [entry for entry in config.target.streams if entry.stream == stream]
    hides = {rule.source: rule.hides for entry in entries for rule in entry.fields}
    for name, written in findings.repeated.items():
        if hides.get(written) and name not in hides:
            raise ConfigError(
                f"The config omits or hashes {quoted(written)}, but the file has another column of "
                f"that name, which is read as {quoted(name)}. Give that one an entry too."
            )


def _doubt_before_an_overwrite(
    table: "FileTable", findings: "Findings", options: Options, output: "PlainOutput"
) -> None:
    """What a failed download or export leaves behind can be valid CSV."""
    names = list(table.columns or ())
    is_vouched_for = options.key or options.header_line or options.columns
    is_like_a_message = len(names) == 1 or any(" " in name for name in names)
    if "CSV" in findings.form and not table.row_count and is_like_a_message and not is_vouched_for:
        raise ConfigError(
            "The file has no rows, and its header may be an error message. Check the export that "
            "made it. To empty the table regardless, give --header-line."
        )
    if findings.unended_line:
        output.warn(
            f"Line {findings.unended_line}, the last, has no line end. Some programs save files "
            "so. If this one was cut off instead, fetch it and load it again."
        )


def _intention(stream: "Stream", row_count: int, config: "Config") -> str:
    from destination_ingress.targets.convex.plan.table import plan_tables
    from destination_ingress.targets.convex.settings import ConvexSettings

    place = stream.label
    if isinstance(config.target, ConvexSettings):
        place = f"the table {quoted(plan_tables([stream], config.target)[stream].table)}"
    rows = f"{row_count:,} row{'s' * (row_count != 1)}"
    key = " and ".join(quoted(".".join(path)) for path in stream.key)
    if stream.mode == "append":
        return f"To append: {rows}, to {place}."
    if stream.mode == "append_dedup":
        return f"To upsert: {rows}, into {place}, matched on {key}."
    return f"To overwrite: {place}, with {rows}{f', matched on {key}' if key else ''}."


def _store(config: "Config", stream: "Stream", table: "FileTable", output: "PlainOutput") -> None:
    from destination_ingress.runs.run import run_job

    output.if_stopped = "Not all of the file is stored."
    try:
        run_job(config, [stream], table.feed(stream), output, watch=output.watch)
    except BaseException:
        # Backfill gives every record a key.
        would_repeat = stream.mode == "append" and config.target.type != "backfill"
        if would_repeat and not config.dry_run and output.result.get("stored"):
            output.warn(
                "Some rows were appended before the failure, and another run would append them "
                "again. With --key it would match them instead."
            )
        raise
    output.if_stopped = "The file is stored."

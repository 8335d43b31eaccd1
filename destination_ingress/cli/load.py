"""The `load` command."""

import argparse
from typing import TYPE_CHECKING

from connector_kit.errors import ConfigError
from destination_ingress.cli.environment import add_shared_flags, open_run
from destination_ingress.cli.running import Commands, Options, add_command, tune_the_interpreter

if TYPE_CHECKING:
    from destination_ingress.cli.plain import PlainOutput
    from destination_ingress.sources.files.base import FileOptions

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


def register(commands: Commands) -> None:
    parser = add_command(commands, "load", "store the rows of a file", _DESCRIPTION, _run)
    flag = parser.add_argument
    flag("file", metavar="FILE", help="the file, or - for stdin")
    flag("--table", help="the table (default: the file's name)")
    flag("--key", action="append", default=[], metavar="FIELD", help="repeat it if composite")
    flag("--mode", help="append, upsert or overwrite (default: upsert with a key, else append)")
    flag("--keep-last", action="store_true", help="of rows that repeat a key, keep the last")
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
    from destination_ingress.runs.load import LoadRequest, load_file
    from destination_ingress.sources.tables import write_mode

    request = LoadRequest(
        file=options.file,
        options=_file_options(options),
        table=_table_name(options),
        mode=write_mode(options.mode, options.key),
        verify=options.verify,
    )
    if options.keep_last:
        options.set.append(("dedup_winner", "last"))
    with open_run(options, output) as run:
        load_file(run, request)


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

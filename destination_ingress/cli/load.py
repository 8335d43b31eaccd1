"""The `load` command."""

import argparse
from typing import TYPE_CHECKING

from destination_ingress.cli.environment import add_shared_flags, open_run
from destination_ingress.cli.running import Commands, Options, add_command, tune_the_interpreter

if TYPE_CHECKING:
    from destination_ingress.cli.plain import PlainOutput
    from destination_ingress.sources.files.base import FileOptions

_DESCRIPTION = """\
Stores the rows of CSV, TSV, JSON, Parquet or Excel files, gzipped or not.
Every file is checked whole first, so a broken one changes nothing.

examples:
  destination-ingress load orders.csv                            append to `orders`
  destination-ingress load orders.csv --key id                   upsert
  destination-ingress load orders.csv --key id --mode overwrite  mirror the file
  destination-ingress load exports/ --key id --ref customer_id=customers
  destination-ingress load https://example.com/orders.xlsx --sheet 2026 --dry-run
"""
_TYPES = ("text", "number", "boolean", "json")
_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|"}


def register(commands: Commands) -> None:
    parser = add_command(commands, "load", "store the rows of files", _DESCRIPTION, _run)
    flag = parser.add_argument
    flag(
        "paths",
        nargs="+",
        metavar="PATH_OR_URL",
        help="a file, folder, pattern, https:// or s3:// address, or - for stdin",
    )
    flag("--table", help="one table for all the files (default: each file's name)")
    flag(
        "--key", action="append", default=[], metavar="[TABLE=]FIELD", help="repeat it if composite"
    )
    add_ref_flag(parser)
    flag("--mode", help="append, upsert or overwrite (default: upsert with a key, else append)")
    flag("--keep-last", action="store_true", help="of rows that repeat a key, keep the last")
    flag("--verify", action="store_true", help="then read the table back and compare it")
    add_shared_flags(parser)
    flag = parser.add_argument_group("to override what is detected").add_argument
    flag("--format", choices=["csv", "tsv", "jsonl", "json", "parquet", "excel"])
    flag("--encoding", metavar="NAME", help="such as utf-8, utf-16, cp1250 or shift_jis")
    flag("--sheet", metavar="NAME", help="the sheet of a workbook")
    flag("--rows", metavar="PATH", help="where in a JSON object the rows are, such as data.items")
    flag = parser.add_argument_group("for CSV, TSV and sheets").add_argument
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
        help="text, number, boolean or json, for one column or all",
    )
    flag("--null", action="append", default=[], metavar="TEXT", help="a cell that means null")
    flag("--totals", choices=["keep", "drop"], help="for a last row of totals, or a last note")
    flag("--keep-spaces", action="store_true", help="keep the spaces around unquoted cells")
    flag("--quotes", action=argparse.BooleanOptionalAction, help='whether " encloses a cell')
    flag("--backslash", choices=["escape", "text"], help="escape, as in a database dump, or text")


def add_ref_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ref",
        action="append",
        default=[],
        type=_reference,
        metavar="[TABLE.]FIELD=TABLE",
        help="the field holds that table's key, and is stored as the row's _id",
    )


def _delimiter(text: str) -> str:
    delimiter = _DELIMITERS.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\\\r\n' or delimiter.isalnum():
        raise argparse.ArgumentTypeError("give one mark other than a quote or backslash, or `tab`")
    return delimiter


def _reference(text: str) -> tuple[str, str]:
    field, _, table = text.rpartition("=")
    if not (field and table):
        raise argparse.ArgumentTypeError("give FIELD=TABLE, as in --ref customer_id=customers")
    return field, table


def _line_number(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a line's number, from 1")
    return int(text)


def _column_type(text: str) -> tuple[str | None, str]:
    column, is_for_one, kind = text.rpartition("=")
    if kind not in _TYPES:
        raise argparse.ArgumentTypeError(
            "give text, number, boolean or json, as in --type zip=text"
        )
    return (column if is_for_one else None, kind)


def _run(options: Options) -> None:
    tune_the_interpreter()  # Before NumPy is imported.
    from destination_ingress.cli.plain import run_plain

    run_plain(options, lambda output: _load(options, output))


def _load(options: Options, output: "PlainOutput") -> None:
    output.if_stopped = "Nothing was written."
    from destination_ingress.runs.load import LoadRequest, load_files

    request = LoadRequest(
        paths=options.paths,
        table=options.table,
        keys=options.key,
        mode=options.mode,
        types=dict(options.type),
        references=dict(options.ref),
        options=_file_options(options),
        verify=options.verify,
    )
    if options.keep_last:
        options.set.append(("dedup_winner", "last"))
    with open_run(options, output) as run:
        load_files(run, request)


def _file_options(options: Options) -> "FileOptions":
    from destination_ingress.sources.files.base import FileOptions

    return FileOptions(
        format=options.format,
        encoding=options.encoding,
        delimiter=options.delimiter,
        has_quotes=options.quotes,
        backslash=options.backslash,
        sheet=options.sheet,
        rows_at=options.rows,
        header_line=options.header_line,
        columns=[name.strip() for name in options.columns.split(",")] if options.columns else (),
        decimal=_DECIMAL_MARKS.get(options.decimal),
        nulls=options.null,
        keeps_spaces=options.keep_spaces,
        totals=options.totals,
    )

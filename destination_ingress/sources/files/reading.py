"""Telling a file's format, and handing it to that format's reader."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain

from connector_kit.errors import quoted
from destination_ingress.records import Cause
from destination_ingress.sources.files import json_rows
from destination_ingress.sources.files.base import BLOCK_SIZE, FileOptions, Findings, keeps_digits
from destination_ingress.sources.files.capped import need_extra, read_capped
from destination_ingress.sources.files.cell_table import read_cells
from destination_ingress.sources.files.cells import ERROR, RowText
from destination_ingress.sources.files.csv_cells import csv_rows
from destination_ingress.sources.files.decoding import decoded
from destination_ingress.sources.files.joining import with_constants, with_text
from destination_ingress.sources.files.locations import Location
from destination_ingress.sources.files.opening import OpenFile
from destination_ingress.sources.files.working_copy import WorkingCopy
from destination_ingress.sources.tables import InputError, RowBlock, Table

_ERROR_CELL = "its cell {} holds an error, such as #N/A, which --null can name"
_STARTS_AS_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[{\[\]])')


def read_file(
    location: Location, options: FileOptions, findings: Findings, copy: WorkingCopy
) -> Table:
    """Reads and checks the whole file. The table lasts as long as `copy`."""
    try:
        with ExitStack() as stack:
            file = OpenFile(location, stack, findings)
            form = options.format or file.format
            is_parquet = (form or location.format) == "parquet"
            if form == "excel":
                table = _read_sheet(file, options, findings, copy)
            elif is_parquet:
                table = _read_parquet(file, findings, copy)
            else:
                texts = decoded(file.chunks(), options.encoding, findings)
                table = _read_text(texts, location, options, findings, copy)
    except InputError as error:
        raise InputError(f"Cannot load {location.label}. {error.message}") from None
    table = with_constants(table, location.partition)
    if is_parquet or location.partition:  # The types of these were not read from cells.
        expected = options.expected(table.names)
        table = with_text(table, {name for name in expected if expected[name].type == "text"})
    return table


def _read_sheet(
    file: OpenFile, options: FileOptions, findings: Findings, copy: WorkingCopy
) -> Table:
    need_extra("excel", "python_calamine")
    advice = 'Save the sheet as "CSV UTF-8", which may have any length'
    choices = options.sheet, options.nulls, options.decimal or "."
    errors: dict[int, str] = {}

    def rows() -> Iterator[RowText]:
        for block, found in items:
            errors.update(found)
            yield block

    with closing(read_capped("workbook_rows", file.on_disk(), *choices, advice=advice)) as items:
        findings.form.insert(0, f"the sheet {quoted(next(items))}")
        table = read_cells(rows(), ",", replace(options, nulls=[ERROR]), findings, copy)
    if errors and ERROR in table.names:
        raise InputError("A cell of its header holds an error. Give the column a name.")
    # An error in a title, or in totals that are left out, spoils no record.
    blocks = table.read() if errors else ()
    lines = (line for block in blocks for line in block.lines if line in errors)
    invalid = {line: Cause("error_cell", _ERROR_CELL.format(errors[line])) for line in lines}
    return replace(table, invalid=invalid)


def _read_parquet(file: OpenFile, findings: Findings, copy: WorkingCopy) -> Table:
    need_extra("parquet", "pyarrow")
    findings.form.insert(0, "Parquet")
    advice = "Fetch it again, or export it with shorter rows and smaller pages"
    with closing(read_capped("parquet_rows", file.on_disk(), advice=advice)) as items:
        columns, wide, found = next(items)
        findings.notes += [*found.notes, *map(keeps_digits, sorted(wide))]
        findings.repeated = found.repeated
        return with_text(replace(_kept(items, copy), columns=columns), wide)


def _read_text(
    texts: Iterator[str],
    location: Location,
    options: FileOptions,
    findings: Findings,
    copy: WorkingCopy,
) -> Table:
    head = ""
    for text in texts:
        head += text
        if "\n" in head.lstrip() or len(head) > BLOCK_SIZE:
            break
    if not head.strip() and len(head) <= BLOCK_SIZE:
        raise InputError("It is empty. Check the export that made it.")
    if head.count("\0") > len(head) // 10:
        raise InputError("It is not text, or is UTF-16 with no mark. If so, give --encoding.")
    texts = chain([head], texts)
    form = options.format or ("json" if _STARTS_AS_JSON.match(head) else location.format)
    if form not in ("json", "jsonl"):
        findings.form.insert(0, "CSV")
        delimiter, rows = csv_rows(texts, options, findings, is_tsv=form == "tsv")
        return read_cells(rows, delimiter, options, findings, copy)
    is_array = head.lstrip().startswith("[")
    first_line = head.lstrip().partition("\n")[0].partition("\r")[0]
    if options.rows_at is None and (options.format == "jsonl" or _is_an_object(first_line)):
        findings.form.insert(0, "JSON Lines")
        blocks = json_rows.rows_by_line(texts)
    else:
        findings.form.insert(0, "a JSON array" if is_array else "JSON objects")
        blocks = json_rows.rows_by_value(texts, options.rows_at)
    in_ms = options.dates_in_milliseconds
    table = _kept(
        (json_rows.without_mongo_wrappers(b, in_milliseconds=in_ms) for b in blocks), copy
    )
    is_vouched_for = is_array or options.format or options.rows_at
    findings.is_one_object = table.row_count == 1 and not is_vouched_for
    if location.format == "jsonl":
        findings.is_one_object &= not options.key  # An error message lacks the key.
    elif findings.is_one_object and table.first_row:
        json_rows.refuse_an_envelope(table.first_row)
    if findings.is_one_object and location.scheme == "http":
        raise InputError(
            "It is one JSON object, like an error. If it is a row, give --format json."
        )
    return table


def _kept(blocks: Iterable[RowBlock], copy: WorkingCopy) -> Table:
    read, row_count = copy.keep(blocks)
    first_row = next((text for block in read() for text in block.texts), None)
    return Table(read=read, row_count=row_count, first_row=first_row)


def _is_an_object(line: str) -> bool:
    try:
        return type(json.loads(line, parse_int=len)) is dict
    except (ValueError, RecursionError):
        return False

"""A sheet of an Excel or OpenDocument workbook, as the cells of a CSV file. Runs capped."""

import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import IO, Any
from xml.etree.ElementTree import fromstring
from zipfile import BadZipFile, ZipFile

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    CellError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import BLOCK_SIZE, MAX_ROW_SIZE, too_long
from destination_ingress.sources.files.cells import ERROR, NEXT_CELL, TEXT, RowText, escaped
from destination_ingress.sources.tables import InputError

# A cell that has a formula and no result. Only a result of the type "str" can be empty.
_UNSAVED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_NEGATIVE = re.compile(rb'<c r="([A-Z]+)\d+"[^>]*><v>-')


def read(file: IO[bytes], name: str | None, nulls: Sequence[str], decimal: str) -> Iterator[Any]:
    """The sheet's name. Then its rows, with the address of an error cell by its row."""
    try:
        sheet = _sheet(CalamineWorkbook.from_filelike(file), name)
    except CalamineError as error:
        if "limit exceeded" in str(error):
            raise MemoryError from None
        raise InputError(
            "It is cut off or damaged, has a password, or is not a workbook. Open it, and save it "
            "again with no password."
        ) from None
    negative: set[str] = set()  # The letters of columns.
    for xml in _xml(file, sheet.name):  # What calamine cannot tell.
        negative.update(map(bytes.decode, _NEGATIVE.findall(xml)))
        if found := _UNSAVED.search(xml):
            raise InputError(
                f"Its cell {found[1].decode()} has a formula with no saved value. Open the file in "
                "a spreadsheet and save it, which works the values out."
            )
    yield sheet.name
    errors: dict[int, str] = {}
    first, size, rows = 1, 0, []
    cells: Iterator[list[Any]] = sheet.iter_rows(preserve_errors=True)
    for line, values in enumerate(cells, 1):
        for index, value in enumerate(values, sheet.start[1] if sheet.start else 0):
            if isinstance(value, CellError) and value.value not in nulls:
                errors.setdefault(line, f"{_letters(index)}{line}")
            elif isinstance(value, time) and _letters(index) in negative:
                raise InputError(  # Calamine gives only the time of day of such a date.
                    f"Its column {_letters(index)} has a date before 1900 or a negative time, "
                    'which cannot be read. Save the sheet as "CSV UTF-8".'
                )
        rows.append(NEXT_CELL.join([_cell(value, nulls, decimal) for value in values]))
        if len(rows[-1]) > MAX_ROW_SIZE:
            raise too_long(line)
        size += len(rows[-1]) + 1
        if size > BLOCK_SIZE:
            yield RowText(range(first, line + 1), b"\n".join(rows)), errors
            first, size, rows, errors = line + 1, 0, [], {}
    if rows:
        yield RowText(range(first, first + len(rows)), b"\n".join(rows)), errors


def _sheet(workbook: CalamineWorkbook, name: str | None) -> CalamineSheet:
    def opened(name: str) -> CalamineSheet:
        return workbook.get_sheet_by_name(name, load_merged_cells=False)

    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if name is None:
        shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        names = shown if len(shown) == 1 else [each for each in shown if opened(each).height]
        if len(names) > 1:
            listed = ", ".join(map(quoted, names))
            raise InputError(f"It has data in the sheets {listed}. Choose one with --sheet.")
    elif name not in names:
        raise InputError(f"It has no sheet {quoted(name)}, only {', '.join(map(quoted, names))}.")
    if not (names and (sheet := opened(name or names[0])).height):
        raise InputError("It is empty. Check the export that made it, and --sheet.")
    return sheet


def _xml(file: IO[bytes], name: str) -> Iterator[bytes]:
    """Of a sheet of an .xlsx file, cut between cells. Other formats give nothing."""
    with suppress(BadZipFile, KeyError, ValueError), ZipFile(file) as book:
        sheets = fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        (sheet,) = (each for each in sheets if each.get("name") == name)
        (link,) = (value for key, value in sheet.items() if key.endswith("}id"))
        links = fromstring(book.read("xl/_rels/workbook.xml.rels"))
        (path,) = (each.attrib["Target"] for each in links if each.get("Id") == link)
        with book.open(posixpath.join("/xl", path)[1:]) as part:
            rest = b""
            while chunk := part.read(BLOCK_SIZE):
                cells, end, rest = (rest + chunk).rpartition(b"</c>")
                yield cells + end


def _cell(value: Any, nulls: Sequence[str], decimal: str) -> bytes:
    if isinstance(value, str):
        return TEXT + escaped(value) if value and value not in nulls else b""
    if isinstance(value, datetime | date | time):
        return value.isoformat().encode()
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, CellError):
        return b"" if value.value in nulls else ERROR.encode()
    return str(value).lower().removesuffix(".0").replace(".", decimal).encode()


def _letters(index: int) -> str:
    return (_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)

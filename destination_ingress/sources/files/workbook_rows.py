"""A sheet of an Excel or OpenDocument workbook, as the cells of a CSV file. Runs capped."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from typing import IO, Any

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
from destination_ingress.sources.files.cells import NEXT_CELL, TEXT, RowText, escaped
from destination_ingress.sources.tables import InputError


def read(
    file: IO[bytes], name: str | None, nulls: Sequence[str]
) -> Iterator[str | tuple[RowText, dict[int, str]]]:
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
    yield sheet.name
    errors: dict[int, str] = {}
    first, size, rows = 1, 0, []
    cells: Iterator[list[Any]] = sheet.iter_rows(preserve_errors=True)
    for line, values in enumerate(cells, 1):
        for index, value in enumerate(values, sheet.start[1] if sheet.start else 0):
            if isinstance(value, CellError) and value.value not in nulls:
                errors.setdefault(line, f"{_letters(index)}{line}")
        rows.append(NEXT_CELL.join([_cell(value, nulls) for value in values]))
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


def _cell(value: Any, nulls: Sequence[str]) -> bytes:
    if isinstance(value, str):
        return TEXT + escaped(value) if value and value not in nulls else b""
    if isinstance(value, datetime | date | time):
        return value.isoformat().encode()
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, CellError):
        return b""
    return str(value).lower().removesuffix(".0").encode()


def _letters(index: int) -> str:
    return (_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)

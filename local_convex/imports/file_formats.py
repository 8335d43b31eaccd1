"""The rows of an uploaded file, as JSON values."""

import csv
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from itertools import chain
from typing import IO, Any

from local_convex.imports import strict_json
from local_convex.names import is_field_name
from local_convex.storage import limits
from local_convex.storage.running_import import failed
from local_convex.values import untagged

Parser = Callable[[IO[bytes]], Iterator[Any]]
_DOCUMENTS = re.compile(r"([^/]+)/documents\.jsonl")
# What Rust reads as a float: no spaces, underscores or other scripts' digits, unlike Python.
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.A | re.I)


def _json_lines(file: IO[bytes], *, exact_integers: bool = False) -> Iterator[Any]:
    for number, line in enumerate(file, start=1):
        try:
            yield strict_json.parse(line, exact_integers=exact_integers)
        except ValueError as error:
            raise failed(f"Row {number} is not JSON: {error}.") from None


def table_in_zip(file: IO[bytes]) -> str:
    try:
        names = zipfile.ZipFile(file).namelist()
    except zipfile.BadZipFile:
        raise failed("The file is not a zip.") from None
    tables = [match[1] for name in names if (match := _DOCUMENTS.fullmatch(name))]
    if len(tables) != 1:
        raise failed("local-convex imports only a zip of one table, at the top of the archive.")
    return tables[0]


def _zip_rows(file: IO[bytes]) -> Iterator[Any]:
    """Without a generated schema, the rows are plain JSON lines."""
    table, archive = table_in_zip(file), zipfile.ZipFile(file)
    is_uniform = (schema := f"{table}/generated_schema.jsonl") in archive.namelist()
    if is_uniform and archive.read(schema).strip() != b'"uniform"':
        raise failed('local-convex reads only the generated schema "uniform".')
    with archive.open(f"{table}/documents.jsonl") as lines:
        rows = _json_lines(lines, exact_integers=is_uniform)
        yield from map(untagged, rows) if is_uniform else rows


def _json_array(file: IO[bytes]) -> Iterator[Any]:
    raw = file.read(limits.TRANSACTION_BYTES + 1)
    if len(raw) > limits.TRANSACTION_BYTES:
        raise failed("A JSON array is limited to 16 MiB. Use jsonLines.")
    try:
        rows = strict_json.parse(raw)
    except ValueError as error:
        raise failed(f"The file is not JSON: {error}.") from None
    if not isinstance(rows, list):
        raise failed("The file is not a JSON array.")
    yield from rows


def csv_rows(file: IO[bytes]) -> Iterator[Any]:
    csv.field_size_limit(max(csv.field_size_limit(), limits.DOCUMENT_BYTES))
    lines = (part.decode() for line in file for part in line.splitlines(keepends=True))
    try:
        first = next(lines, "").removeprefix("\ufeff")
        rows = filter(None, csv.reader(chain([first], lines)))
        names = [name.strip(" ") for name in next(rows, ())]
        if not all(map(is_field_name, names)):
            raise failed("The header has a name that no field can have.")
        for number, cells in enumerate(rows, start=1):
            if len(cells) != len(names):
                raise failed(f"Row {number} has {len(cells)} cells, and the header {len(names)}.")
            yield dict(zip(names, map(_cell, cells), strict=True))
    except (UnicodeError, csv.Error) as error:
        raise failed(f"The file is not CSV in UTF-8: {error}.") from None


def _cell(text: str) -> str | float | None:
    if not _NUMBER.fullmatch(text):
        return text
    return float(text) if math.isfinite(float(text)) else None


PARSERS: dict[str, Parser] = {
    "csv": csv_rows,
    "jsonLines": _json_lines,
    "jsonArray": _json_array,
    "zip": _zip_rows,
}

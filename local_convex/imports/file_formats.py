"""The rows of an uploaded file, as JSON values."""

import csv
import math
import re
from collections.abc import Callable, Iterator
from itertools import chain
from typing import IO, Any

from local_convex.imports import strict_json
from local_convex.names import is_field_name
from local_convex.storage import limits
from local_convex.storage.running_import import failed

Parser = Callable[[IO[bytes]], Iterator[Any]]
# What Rust reads as a float: no spaces, underscores or other scripts' digits, unlike Python.
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.A | re.I)


def _json_lines(file: IO[bytes]) -> Iterator[Any]:
    for number, line in enumerate(file, start=1):
        try:
            yield strict_json.parse(line)
        except ValueError as error:
            raise failed(f"Row {number} is not JSON: {error}.") from None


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


PARSERS: dict[str, Parser] = {"csv": csv_rows, "jsonLines": _json_lines, "jsonArray": _json_array}

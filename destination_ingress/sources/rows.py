"""Rows from Python: any iterable of mappings, a database cursor, or a pandas DataFrame."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import msgspec

from connector_kit.errors import quoted
from destination_ingress.sources.tables import InputError, Table, nullable, row_blocks
from destination_ingress.sources.values import (
    Unconvertible,
    as_mapping,
    epoch_ms,
    field_name,
    json_value,
)

_FRAME_CELLS = 20_000
_encode = msgspec.json.Encoder().encode


def table_of(rows: Any, in_milliseconds: Callable[[str], bool] | None = None) -> Table:
    """Takes the first row at once. The table can be read one time.

    No schema says which fields of the rows are dates, so `in_milliseconds` is asked of each name.
    """
    pandas = sys.modules.get("pandas")  # A DataFrame exists only once the caller has imported it.
    if pandas and isinstance(rows, pandas.DataFrame):
        frame = _with_index(rows)
        names = _distinct(frame.columns)
        schemas = {n: _column_schema(c) for n, (_, c) in zip(names, frame.items(), strict=True)}
        # The target converts the columns that hold nothing but dates.
        in_others = in_milliseconds and (lambda name: not schemas[name] and in_milliseconds(name))
        texts = _texts(_frame_rows(frame, names), in_others)
        return Table(read=lambda: row_blocks(texts), columns=schemas)
    if isinstance(rows, Mapping | str | bytes | os.PathLike) or not isinstance(rows, Iterable):
        raise InputError(
            f"The rows must be an iterable of mappings, or a DataFrame, and not one "
            f"{type(rows).__name__}. Put a single row in a list, and give a file to the command "
            "`destination-ingress load`."
        )
    texts = _texts(_mappings(rows), in_milliseconds)
    first = list(islice(texts, 1))
    return Table(
        read=lambda: row_blocks(chain(first, texts)), first_row=first[0][1] if first else None
    )


def _mappings(rows: Iterable[Any]) -> Iterator[Mapping[Any, Any]]:
    names: list[str] = []
    for number, row in enumerate(rows, 1):
        if type(row) is dict:
            if None in row:  # Where csv.DictReader puts the cells beyond the header.
                raise InputError(f"Row {number} has a field with no name. Name it, or drop it.")
            yield row
        elif isinstance(row, Sequence) and (described := getattr(rows, "description", None)):
            names = names or _distinct(column[0] for column in described)  # A DB-API cursor's.
            yield dict(zip(names, row, strict=True))
        elif (fields := as_mapping(row)) is not None:
            yield fields
        elif hasattr(row, "keys"):  # As sqlite3.Row and a pandas Series have.
            keys = list(row.keys())
            yield dict(zip(_distinct(keys), (row[key] for key in keys), strict=True))
        else:
            raise InputError(
                f"Row {number} is of type {type(row).__name__}, which does not name its fields. "
                "Make each row a dict."
            )


def _texts(
    rows: Iterable[Mapping[Any, Any]], in_milliseconds: Callable[[str], bool] | None = None
) -> Iterator[tuple[int, bytes]]:
    """Each row is encoded before the next is asked for, since a generator may reuse its dict."""
    for number, row in enumerate(rows, 1):
        try:
            if in_milliseconds:
                row = {n: epoch_ms(v) if in_milliseconds(n) else v for n, v in row.items()}
            text = _encode(json_value(row))
        except (Unconvertible, RecursionError) as error:
            raise InputError(f"Row {number} {_complaint(row, error)}.") from None
        yield number, text


def _complaint(row: Mapping[Any, Any], error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "contains itself, or is nested far beyond the 16 levels that Convex stores"
    for name, value in row.items():
        try:
            json_value(value)
        except Unconvertible as cause:
            return f"has a field {quoted(str(name))} that {cause}"
    return str(error)


def _distinct(columns: Iterable[Any]) -> list[str]:
    try:
        names = [field_name(column) for column in columns]
    except Unconvertible:
        raise InputError("A column's name is not text. Give each column one plain name.") from None
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns are named {quoted(repeated)}. Rename or drop one.")
    return names


def _with_index(frame: Any) -> Any:
    """An index holds data, as after `set_index` or `groupby`, unless it only numbers the rows."""
    index = frame.index
    levels = [
        level
        for level, name in enumerate(index.names)
        if name not in frame.columns
        if name is not None or index.get_level_values(level).dtype.kind not in "iu"
    ]
    return frame.reset_index(level=levels) if levels else frame


def _column_schema(column: Any) -> dict[str, Any]:
    kind = sys.modules["pandas"].api.types.infer_dtype(column)
    return nullable("string", format="date-time") if kind.startswith("date") else {}


def _frame_rows(frame: Any, names: list[str]) -> Iterator[dict[str, Any]]:
    """By column, since a row of a DataFrame would turn its integers into floats."""
    step = max(1, _FRAME_CELLS // max(1, len(names)))
    for start in range(0, len(frame), step):
        columns = [_cells(column) for _, column in frame.iloc[start : start + step].items()]
        for values in zip(*columns, strict=True):
            yield dict(zip(names, values, strict=True))


def _cells(column: Any) -> list[Any]:
    """To pandas NaN means a missing value, in a column of any type."""
    dtype = column.dtype
    is_narrow_float = dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8
    values = (
        column.to_numpy(f"f{dtype.itemsize}", na_value=0) if is_narrow_float else column.tolist()
    )
    return [None if gone else v for v, gone in zip(values, column.isna().tolist(), strict=True)]

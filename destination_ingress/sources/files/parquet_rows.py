"""Parquet, read with pyarrow a batch at a time. Runs capped."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, timedelta
from functools import reduce
from itertools import accumulate, chain, compress, count, pairwise
from typing import IO, Any

import msgspec
import pyarrow as pa  # type: ignore[import-untyped, unused-ignore]
import pyarrow.parquet as pq  # type: ignore[import-untyped, unused-ignore]
from pyarrow import types

from connector_kit.errors import printable, quoted
from destination_ingress.records import grouped
from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.sources.files.base import (
    MAX_ROW_SIZE,
    Findings,
    refuse_too_many_columns,
    too_long,
)
from destination_ingress.sources.files.header import column_names
from destination_ingress.sources.files.working_copy import temporary_file
from destination_ingress.sources.tables import InputError, nullable, row_blocks
from destination_ingress.sources.values import Unconvertible, field_name, json_value

_MAX_BATCH_ROWS = 2000
_COLUMNS_AT_ONCE = 24  # Arrow holds a page and a dictionary for each, often of a megabyte.
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_encode_lines = msgspec.json.Encoder().encode_lines
_EPOCH = datetime(1970, 1, 1)
_TO_THE_SECOND = len("1970-01-01T00:00:00")


def read(file: IO[bytes]) -> Iterator[Any]:
    """The columns' schemas, those with wide numbers, and the findings. Then blocks of rows."""
    with _explaining(), ExitStack() as stack:
        parquets, findings, wide = [_opened(file, "us")], Findings(), set[str]()
        if any(column.physical_type == "INT96" for column in parquets[0].schema):
            parquets.append(_opened(file, "ns"))
        schema = parquets[0].schema_arrow
        refuse_too_many_columns(len(schema))
        names = column_names(schema.names, findings)
        # Arrow finds a column by the name in the file, which can repeat.
        columns = list(grouped(schema.names, names).items())
        parts = [
            _converted(parquets, dict(columns[start : start + _COLUMNS_AT_ONCE]), wide, stack)
            for start in range(0, len(columns), _COLUMNS_AT_ONCE)
        ]
        yield dict(zip(names, map(_schema, schema.types), strict=True)), wide, findings
        rows = (b"{%b}" % b",".join([m[1:-2] for m in ms]) for ms in zip(*parts, strict=True))
        yield from row_blocks(map(_within_the_limit, count(1), rows))


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError):  # Arrow's text can quote a value.
        raise InputError(
            "It is cut off, damaged or encrypted, or is not Parquet. Fetch the file again."
        ) from None


def _opened(file: IO[bytes], int96_unit: str) -> Any:
    return pq.ParquetFile(
        file,
        buffer_size=2**16,  # Without one, Arrow would hold a whole row group.
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit=int96_unit,
    )


def _batches(parquet: Any, rows: int, columns: list[str]) -> Iterator[Any]:
    with _explaining():
        for group in range(parquet.num_row_groups):
            yield from parquet.iter_batches(rows, [group], columns, use_threads=False)


def _converted(
    parquets: list[Any], columns: dict[str, list[str]], wide: set[str], stack: ExitStack
) -> IO[bytes]:
    """Some columns, as a JSON object on each line. Those with wide numbers join `wide`.

    The file's own sizes are no guide to a batch's, since they are those of its encoded pages.
    """
    names, batch_rows = list(chain(*columns.values())), _MAX_BATCH_ROWS

    def values(parquet: Any) -> Iterator[list[list[Any]]]:
        for batch in _batches(parquet, batch_rows, list(columns)):
            if batch.nbytes > MAX_ROW_SIZE and batch_rows > 1:
                raise MemoryError
            wide.update(compress(names, map(_is_wide, batch.columns)))
            yield list(map(_column, names, batch.columns))

    def lines() -> Iterator[bytes]:
        for twins in zip(*map(values, parquets), strict=True):
            rows = zip(*reduce(_finer, twins), strict=True)
            yield _encode_lines([dict(zip(names, row, strict=True)) for row in rows])

    while True:
        try:
            return temporary_file(lines(), stack)
        except MemoryError:
            if not (batch_rows := batch_rows // 40):
                raise


def _within_the_limit(number: int, text: bytes) -> tuple[int, bytes]:
    if len(text) > MAX_ROW_SIZE:
        raise too_long(number)
    return number, text


def _finer(coarse: Any, fine: Any) -> Any:
    """Arrow reads INT96 times in microseconds, or else in nanoseconds that wrap every 584 years."""
    if isinstance(coarse, list):
        return list(map(_finer, coarse, fine))
    if isinstance(coarse, dict):
        return dict(zip(coarse, map(_finer, coarse.values(), fine.values()), strict=True))
    is_same_second = isinstance(coarse, str) and coarse[:_TO_THE_SECOND] == fine[:_TO_THE_SECOND]
    return fine if is_same_second else coarse


def _column(name: str, array: Any) -> list[Any]:
    try:
        return _values(array)
    except (Unconvertible, OverflowError, ValueError):
        raise InputError(
            f"The column {quoted(name)} holds a value of type {printable(str(array.type))} that "
            "cannot be read, such as a date after the year 9999. Export the column as text."
        ) from None


def _is_wide(array: Any) -> bool:
    """Whether a float64 would lose digits of a whole number in it."""
    kind = array.type
    if not (types.is_decimal(kind) or (types.is_integer(kind) and kind.bit_width == 64)):
        return False
    return bool(max(map(abs, filter(None, array.to_pylist())), default=0) > MAX_EXACT_INTEGER)


def _is_list(kind: Any) -> bool:
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _values(array: Any) -> list[Any]:
    kind = array.type
    if types.is_dictionary(kind):
        return _values(array.dictionary_decode())
    if types.is_struct(kind):
        names = [field.name for field in kind]
        members = zip(*map(_values, array.flatten()), strict=True)
        return _with_nulls([dict(zip(names, row, strict=True)) for row in members], array)
    if types.is_map(kind):
        entries = pa.list_(pa.struct([kind.key_field, kind.item_field]))
        return [
            pairs
            if pairs is None
            else {field_name(key): item for key, item in map(dict.values, pairs)}
            for pairs in _values(array.cast(entries))
        ]
    if _is_list(kind):
        items = _values(array.flatten())
        ends = accumulate((n or 0 for n in array.value_lengths().to_pylist()), initial=0)
        return _with_nulls([items[start:end] for start, end in pairwise(ends)], array)
    if types.is_timestamp(kind) or types.is_time64(kind) or types.is_duration(kind):
        # Python's own types stop at microseconds, and Arrow would import pandas for finer ones.
        counts = array.view(pa.int64()).to_pylist()
        scale = _NANOSECONDS[kind.unit]
        write = _writer(kind)
        return [None if n is None else write(n * scale) for n in counts]
    if types.is_float32(kind):  # 0.1, and not the 0.10000000149011612 that widening it gives.
        return _values(array.cast(pa.string()).cast(pa.float64()))
    values: list[Any] = array.to_pylist()
    if types.is_string(kind) or types.is_integer(kind) or types.is_boolean(kind):
        return values
    if getattr(kind, "extension_name", None) == "arrow.json":
        return [text and msgspec.Raw(msgspec.json.format(text, indent=-1)) for text in values]
    return list(map(json_value, values))


def _with_nulls(values: list[Any], array: Any) -> list[Any]:
    return [v if ok else None for v, ok in zip(values, array.is_valid().to_pylist(), strict=True)]


def _writer(kind: Any) -> Callable[[int], float | str]:
    if types.is_duration(kind):
        return lambda nanoseconds: nanoseconds / 10**9
    # Parquet stores an instant in UTC, whichever zone its writer showed it in.
    zone = "+00:00" if types.is_timestamp(kind) and kind.tz else ""
    start = 0 if types.is_timestamp(kind) else len("1970-01-01T")

    def write(nanoseconds: int) -> str:
        microseconds, rest = divmod(nanoseconds, 1000)
        moment = _EPOCH + timedelta(microseconds=microseconds)
        text = (
            f"{moment.isoformat(timespec='microseconds')}{rest:03}" if rest else moment.isoformat()
        )
        return text[start:] + zone

    return write


def _schema(kind: Any) -> dict[str, Any]:
    """As much as the options that go by a stream's schema need."""
    if types.is_dictionary(kind):
        return _schema(kind.value_type)
    if types.is_struct(kind):
        return nullable("object", properties={field.name: _schema(field.type) for field in kind})
    if _is_list(kind):
        return nullable("array", items=_schema(kind.value_type))
    if types.is_timestamp(kind) or types.is_date(kind):
        return nullable("string", format="date" if types.is_date(kind) else "date-time")
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return nullable("number")
    if types.is_string(kind) or types.is_large_string(kind):
        return nullable("string")
    if types.is_boolean(kind):
        return nullable("boolean")
    return nullable() if types.is_null(kind) else {}

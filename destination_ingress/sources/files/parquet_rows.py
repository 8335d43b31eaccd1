"""Parquet, read with pyarrow a batch at a time. Only this module needs the `parquet` extra."""

import os
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import accumulate, pairwise
from typing import IO, Any

# Arrow's own allocator keeps what it frees, which doubles the peak.
os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")

import msgspec
import pyarrow as pa  # type: ignore[import-untyped, unused-ignore]
import pyarrow.parquet as pq  # type: ignore[import-untyped, unused-ignore]
from pyarrow import types

from connector_kit.errors import printable, quoted
from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.sources.files.base import FileTable, Findings
from destination_ingress.sources.files.csv_layout import column_names
from destination_ingress.sources.objects import is_strict, object_encoder
from destination_ingress.sources.tables import InputError, RowBlock
from destination_ingress.sources.values import Unconvertible, field_name, json_value

_BATCH_BYTES = 2**19
_MAX_BATCH_ROWS = 2000
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_EPOCH = datetime(1970, 1, 1)


def read_parquet(file: IO[bytes], findings: Findings) -> FileTable:
    with _explaining():
        # Without a buffer size, Arrow would hold a whole row group.
        parquet = pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
        schema, metadata = parquet.schema_arrow, parquet.metadata
        size = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
    batch_rows = max(1, min(_MAX_BATCH_ROWS, _BATCH_BYTES * metadata.num_rows // max(1, size)))

    def batches() -> Iterator[Any]:
        for group in range(metadata.num_row_groups):
            yield from parquet.iter_batches(batch_rows, [group], use_threads=False)

    names = column_names(schema.names, findings)
    # Reading it all once also finds a damaged page before anything is written.
    with _explaining():
        wide = {
            name
            for batch in batches()
            for name, array in zip(names, batch.columns, strict=True)
            if _is_wide(array)
        }
    findings.notes += [
        f"The column {quoted(name)} is text, so that its numbers keep every digit."
        for name in sorted(wide)
    ]
    return _table(batches, dict(zip(names, schema.types, strict=True)), wide, metadata.num_rows)


def _table(
    batches: Callable[[], Iterator[Any]], kinds: dict[str, Any], as_text: Set[str], row_count: int
) -> FileTable:
    encode = object_encoder(list(kinds))

    def column(name: str, array: Any) -> list[Any]:
        try:
            if name in as_text and types.is_boolean(array.type):
                return list(array.cast(pa.string()).to_pylist())
            if name in as_text:
                return [None if n is None else format(n, "") for n in array.to_pylist()]
            return _values(array)
        except (Unconvertible, OverflowError, ValueError):
            raise InputError(
                f"The column {quoted(name)} holds a value of type "
                f"{printable(str(array.type))} that cannot be read, such as a date after the year "
                "9999. Export the column as text."
            ) from None

    def read() -> Iterator[RowBlock]:
        first = 1
        with _explaining():
            for batch in batches():
                texts = encode(list(map(column, kinds, batch.columns)))
                yield RowBlock(range(first, first + len(texts)), texts, is_strict(texts))
                first += len(texts)

    schemas = {
        name: {"type": ["null", "string"]} if name in as_text else _schema(kind)
        for name, kind in kinds.items()
    }
    return FileTable(
        read=read,
        row_count=row_count,
        columns=schemas,
        with_text=lambda more: _table(batches, kinds, as_text | more, row_count),
    )


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError):  # Arrow's text can quote a value.
        raise InputError(
            "It is cut off, damaged or encrypted, or is not Parquet. Fetch the file again."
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
        return [None if count is None else write(count * scale) for count in counts]
    if types.is_float32(kind):  # 0.1, and not the 0.10000000149011612 that widening it gives.
        return _values(array.cast(pa.string()).cast(pa.float64()))
    values: list[Any] = array.to_pylist()
    if types.is_string(kind) or types.is_integer(kind) or types.is_boolean(kind):
        return values
    if getattr(kind, "extension_name", None) == "arrow.json":
        return [text and msgspec.Raw(msgspec.json.format(text, indent=-1)) for text in values]
    return list(map(json_value, values))


def _with_nulls(values: list[Any], array: Any) -> list[Any]:
    if not array.null_count:
        return values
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
        properties = {field.name: _schema(field.type) for field in kind}
        return {"type": ["null", "object"], "properties": properties}
    if _is_list(kind):
        return {"type": ["null", "array"], "items": _schema(kind.value_type)}
    if types.is_timestamp(kind) or types.is_date(kind):
        return {
            "type": ["null", "string"],
            "format": "date" if types.is_date(kind) else "date-time",
        }
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return {"type": ["null", "number"]}
    if types.is_string(kind) or types.is_large_string(kind):
        return {"type": ["null", "string"]}
    return {"type": ["null", "boolean"]} if types.is_boolean(kind) else {}

"""The full treatment: a record's data becomes a document that Convex stores as it is."""

import math
import re
from typing import Any

import msgspec

from destination_ingress.plan import values
from destination_ingress.plan.fields import UNLISTED, Fields
from destination_ingress.plan.stream import StreamPlan
from destination_ingress.records import Fault, Record, Refused
from destination_ingress.records.cdc import DELETED_AT, is_delete
from destination_ingress.records.identity import missing_key
from destination_ingress.records.json_text import (
    MAX_EXACT_INTEGER,
    DataReader,
    DecimalText,
    key_values,
)
from destination_ingress.records.paths import ITEMS, FieldPath, field_label
from destination_ingress.reporting.report import Report
from destination_ingress.targets.convex.encoding.renamer import Renamer

_reader = DataReader(values.float_if_exact)
_encode = msgspec.json.Encoder().encode
WIDE_INTEGER = "an integer beyond 2^53 is stored as a string of its exact digits"
_SURROGATE = re.compile("[\ud800-\udfff]")
_WHOLE_DECIMAL = re.compile(r"(-?\d+)\.0+")
_MAX_SEEN = 1024
_HOPELESS_BYTES = 8 * values.MAX_DOCUMENT_BYTES  # Escapes make text six times as long at most.
_ALWAYS_FINE = frozenset({type(None), bool, float})
_FINE_IN_STRICT_JSON = _ALWAYS_FINE | {str}


class Document(msgspec.Struct, gc=False):
    json: bytes
    key: tuple[Any, ...]
    is_delete: bool


class Converter:
    """Converts the records of one table."""

    def __init__(self, table: StreamPlan, report: Report, run_id: str) -> None:
        self.renamer = Renamer(table.stream, report)
        self.seen: set[str] = set()  # Top-level fields,
        self.wide: set[str] = set()  # and those of them that have held an integer beyond 2^53.
        self._table = table
        self._report = report
        self._run_id = run_id
        self._fine = _FINE_IN_STRICT_JSON

    def record_id(self, record: Record) -> str:
        return f"{self._run_id}-{record.position}"

    def convert(self, record: Record) -> Document:
        """Raises `Refused` for a record that Convex cannot hold."""
        self._fine = _FINE_IN_STRICT_JSON if record.strict else _ALWAYS_FINE
        try:
            if len(record.data) > _HOPELESS_BYTES:  # Parsing it could take twenty times as much.
                raise _too_large(len(record.data))
            data = _reader.read(record)
            if len(self.seen) < _MAX_SEEN and len(data) <= _MAX_SEEN:
                self.seen.update(data)
            return self._document(data, record)
        except Refused:
            # Only a delete's key matters, and refusing it would keep a deleted row alive.
            names = {DELETED_AT, *(path[0] for path in self._table.source_key)}
            if self._table.key and is_delete(data := _reader.read_only(record, names)):
                return self._document(data, record)
            raise

    def _document(self, data: dict[str, Any], record: Record) -> Document:
        table = self._table
        deletes = bool(table.key) and is_delete(data)
        self._object(data, table.fields, (), 1)
        key = self._key(data) if table.key else ()
        if table.id_field:
            if table.id_field in data:
                raise Refused(
                    Fault("record_id_taken", "it has a field of its own named as record_id_field")
                )
            data[table.id_field] = self.record_id(record)
        if len(data) > values.MAX_TOP_FIELDS:
            raise _over_limit("too_many_fields", (), f"{len(data):,} fields", values.MAX_TOP_FIELDS)
        encoded = _encode(data)
        if len(encoded) > values.ALWAYS_FITS_BYTES:
            size = values.convex_size(data) + values.SYSTEM_FIELD_BYTES
            if size > values.MAX_DOCUMENT_BYTES:
                raise _too_large(size)
        return Document(encoded, key, deletes)

    def _object(self, data: dict[str, Any], fields: Fields, path: FieldPath, level: int) -> None:
        dropped, renamed = self.renamer.moves(data.keys(), fields, path)
        for name in dropped:
            del data[name]
        if len(data) > values.MAX_FIELDS:
            limit = values.MAX_FIELDS if path else values.MAX_TOP_FIELDS
            raise _over_limit("too_many_fields", path, f"{len(data):,} fields", limit)
        fine = self._fine
        for name, value in data.items():
            kind = type(value)
            if kind in fine or (kind is int and abs(value) <= MAX_EXACT_INTEGER):
                continue
            child = fields.children.get(name, UNLISTED)
            data[name] = self._value(value, child, (*path, name), level + 1)
        if renamed:
            data.update([(new, data.pop(name)) for name, new in renamed])

    def _array(self, items: list[Any], fields: Fields, path: FieldPath, level: int) -> None:
        if len(items) > values.MAX_ARRAY_LENGTH:
            raise _over_limit(
                "array_too_long", path, f"{len(items):,} elements", values.MAX_ARRAY_LENGTH
            )
        fine = self._fine
        for index, value in enumerate(items):
            kind = type(value)
            if kind in fine or (kind is int and abs(value) <= MAX_EXACT_INTEGER):
                continue
            items[index] = self._value(value, fields.items or UNLISTED, (*path, ITEMS), level + 1)

    def _value(self, value: Any, fields: Fields, path: FieldPath, level: int) -> Any:
        kind = type(value)
        if kind is dict or kind is list:
            if level > values.MAX_DEPTH:
                raise _over_limit("too_deep", path[:1], "more levels of nesting", values.MAX_DEPTH)
            if kind is dict:
                self._object(value, fields, path, level)
            else:
                self._array(value, fields, path, level)
            return value
        if kind is str:
            value, count = _SURROGATE.subn("\ufffd", value)
            if count:
                self._lossy(path, "half of a surrogate pair", "is stored as U+FFFD")
            return value
        if kind is DecimalText:
            return self._inexact_number(value, path)
        if len(path) == 1 and path[0] in self.seen:
            self.wide.add(path[0])
        self._changed(path, WIDE_INTEGER)
        return str(value)

    def _inexact_number(self, text: DecimalText, path: FieldPath) -> float | str | None:
        number = float(text)
        if math.isnan(number):  # A CSV source's empty cell, so it means null in a key too.
            self._changed(path, "NaN is stored as null")
            return None
        if math.isinf(number):
            self._lossy(path, "a number that is infinite as a float64", "is stored as null")
            return None
        if self._is_in_key(path) and (whole := _WHOLE_DECIMAL.fullmatch(text)):
            self._changed(path, WIDE_INTEGER)
            return whole[1]
        self._lossy(path, "a decimal with more digits than a float64 holds", "is rounded")
        return number

    def _lossy(self, path: FieldPath, what: str, fate: str) -> None:
        """In a key such a change could merge two rows, which would lose a whole record."""
        if self._is_in_key(path):
            message = f"its key field {field_label(path)} holds {what}, which Convex cannot keep"
            raise Refused(Fault("inexact_key", message))
        self._changed(path, f"{what} {fate}")

    def _is_in_key(self, path: FieldPath) -> bool:
        table = self._table
        return bool(table.key) and any(path[: len(part)] == part for part in table.source_key)

    def _changed(self, path: FieldPath, how: str) -> None:
        self._report.changed(self._table.stream, path, how)

    def _key(self, document: dict[str, Any]) -> tuple[Any, ...]:
        key = tuple(key_values(document, self._table.key))
        if None not in key:
            return key
        if all(part is None for part in key):
            raise missing_key(self._table.source_key)
        for path, source_path in zip(self._table.key, self._table.source_key, strict=True):
            self._fill_with_null(document, path, source_path)
        return tuple(key_values(document, self._table.key))

    def _fill_with_null(self, parent: Any, path: FieldPath, source_path: FieldPath) -> None:
        """The server refuses an absent key field, and sources drop the fields that are null."""
        for name in path[:-1]:
            if parent.get(name) is None:
                parent[name] = {}
            parent = parent[name]
            if type(parent) is not dict:
                where = field_label(source_path)
                raise Refused(Fault("missing_key", f"its key field {where} is not in an object"))
        if path[-1] not in parent:
            parent[path[-1]] = None
            self._changed(source_path, "an absent part of the primary key is stored as null")


def _too_large(size: int) -> Refused:
    limit = f"1 MiB ({values.MAX_DOCUMENT_BYTES:,} bytes)"
    return Refused(Fault("too_large", f"it has {size:,} bytes, and Convex's limit is {limit}"))


def _over_limit(reason: str, path: FieldPath, amount: str, limit: int) -> Refused:
    subject = f"field {field_label(path)}" if path else "it"
    return Refused(Fault(reason, f"{subject} has {amount}, and Convex's limit is {limit:,}"))

"""The full treatment: a record's data becomes a document that Convex stores as it is."""

import math
import re
from typing import Any

import msgspec

from destination_ingress.cdc import is_delete
from destination_ingress.json_text import (
    MAX_EXACT_INTEGER,
    DataReader,
    DecimalText,
    key_values,
)
from destination_ingress.records import Fault, Record, Refused
from destination_ingress.report import ITEMS, FieldPath, Report, field_label
from destination_ingress.targets.convex import values
from destination_ingress.targets.convex.fields import UNLISTED, Fields, is_plain
from destination_ingress.targets.convex.tables import Table

_read = DataReader(values.float_if_exact).read
_encode = msgspec.json.Encoder().encode
_SURROGATE = re.compile("[\ud800-\udfff]")
_ALWAYS_FINE = frozenset({type(None), bool, float})
_FINE_IN_STRICT_JSON = _ALWAYS_FINE | {str}

# Names seen to be plain, so that most objects need one set operation. Both caches are bounded,
# since objects keyed by ids have no end of names.
_plain_names: set[str] = set()
_MAX_PLAIN_NAMES = 20_000
_MAX_SHAPES = 64

_Moves = tuple[list[str], list[tuple[str, str]]]  # Fields to drop, and fields to rename.


class Document(msgspec.Struct, gc=False):
    json: bytes
    key: tuple[Any, ...]
    is_delete: bool


class Converter:
    """Converts the records of one table."""

    def __init__(self, table: Table, report: Report, run_id: str) -> None:
        self.changed_last_record = False
        self._table = table
        self._report = report
        self._run_id = run_id
        self._fine = _FINE_IN_STRICT_JSON
        self._shapes: dict[tuple[FieldPath, frozenset[str]], _Moves] = {}

    def convert(self, record: Record) -> Document:
        """Raises `Refused` for a record that Convex cannot hold."""
        self.changed_last_record = False
        self._fine = _FINE_IN_STRICT_JSON if record.strict else _ALWAYS_FINE
        data = _read(record)
        deletes = bool(self._table.key) and is_delete(data)
        try:
            return self._document(data, record.position, deletes)
        except Refused:
            if not deletes:
                raise
        # Only its key matters, and refusing a delete would keep a deleted row alive.
        data = _read(record)
        key_fields = {path[0] for path in self._table.stream.key} & data.keys()
        return self._document({name: data[name] for name in key_fields}, record.position, deletes)

    def _document(self, data: dict[str, Any], position: int, deletes: bool) -> Document:
        table = self._table
        self._object(data, table.fields, (), 1)
        key = self._key(data) if table.key else ()
        if table.id_field:
            if table.id_field in data:
                raise Refused(
                    Fault("record_id_taken", "it has a field of its own named as record_id_field")
                )
            data[table.id_field] = f"{self._run_id}-{position}"
        if len(data) > values.MAX_TOP_FIELDS:
            raise _over_limit("too_many_fields", (), f"{len(data):,} fields", values.MAX_TOP_FIELDS)
        encoded = _encode(data)
        if len(encoded) > values.ALWAYS_FITS_BYTES:
            size = values.convex_size(data) + values.SYSTEM_FIELD_BYTES
            if size > values.MAX_DOCUMENT_BYTES:
                limit = f"1 MiB ({values.MAX_DOCUMENT_BYTES:,} bytes)"
                raise Refused(
                    Fault("too_large", f"it has {size:,} bytes, and Convex's limit is {limit}")
                )
        return Document(encoded, key, deletes)

    def _object(self, data: dict[str, Any], fields: Fields, path: FieldPath, level: int) -> None:
        renames: list[tuple[str, str]] = []
        if fields.renamed_key_names or not data.keys() <= _plain_names:
            dropped, renames = self._moves(data, fields, path)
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
        if renames:
            data.update([(new, data.pop(name)) for name, new in renames])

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
                self._changed(path, "half of a surrogate pair is stored as U+FFFD")
            return value
        if kind is not DecimalText:
            self._changed(path, "an integer beyond 2^53 is stored as a string of its exact digits")
            return str(value)
        if not math.isfinite(number := float(value)):
            self._changed(
                path, "NaN, infinity or a number too large for a float64 is stored as null"
            )
            return None
        how = "a decimal with more digits than a float64 holds is rounded"
        if self._table.key and path in self._table.stream.key:
            how += ", so keys that differ only in the lost digits become one row"
        self._changed(path, how)
        return number

    def _changed(self, path: FieldPath, how: str) -> None:
        self.changed_last_record = True
        self._report.changed(self._table.stream, path, how)

    def _moves(self, data: dict[str, Any], fields: Fields, path: FieldPath) -> _Moves:
        names = data.keys() - _plain_names
        if fields.renamed_key_names:
            names |= fields.renamed_key_names & data.keys()
        moves = self._shapes.get((path, frozenset(names))) or self._new_shape(names, fields, path)
        if moves[0] or moves[1]:
            self.changed_last_record = True
        return moves

    def _new_shape(self, names: set[str], fields: Fields, path: FieldPath) -> _Moves:
        plain = set(filter(is_plain, names)) - fields.renamed_key_names
        if len(_plain_names) > _MAX_PLAIN_NAMES:
            _plain_names.clear()
        _plain_names.update(plain)
        present = frozenset(names - plain)
        stored = fields.stored_names(present) if present else {}
        moved = {name: stored[name] for name in sorted(present) if stored[name] != name}
        for name, new in moved.items():
            self._report.renamed(self._table.stream, (*path, name), new)
        moves = (
            [name for name, new in moved.items() if new is None],
            [(name, new) for name, new in moved.items() if new is not None],
        )
        if len(self._shapes) >= _MAX_SHAPES:
            self._shapes.clear()
        self._shapes[path, present] = moves
        return moves

    def _key(self, document: dict[str, Any]) -> tuple[Any, ...]:
        key = tuple(key_values(document, self._table.key))
        if None not in key:
            return key
        if all(part is None for part in key):
            raise Refused(Fault("missing_key", "its primary key is null or absent"))
        for path, source_path in zip(self._table.key, self._table.stream.key, strict=True):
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


def _over_limit(reason: str, path: FieldPath, amount: str, limit: int) -> Refused:
    subject = f"field {field_label(path)}" if path else "it"
    return Refused(Fault(reason, f"{subject} has {amount}, and Convex's limit is {limit:,}"))

"""The reference encoder: it parses one record, applies every rule and writes the document."""

import re
from typing import Any, NamedTuple

import msgspec

from destination_ingress.records import Cause, Record, Refused
from destination_ingress.records.cdc import DELETED_AT, is_delete
from destination_ingress.records.identity import missing_key
from destination_ingress.records.json_text import MAX_EXACT_INTEGER, DataReader, key_values
from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.keys import Key, mistaken_identity
from destination_ingress.targets.convex.encode.name_notices import NameNotices
from destination_ingress.targets.convex.encode.numbers import stored_number
from destination_ingress.targets.convex.encode.places import Place
from destination_ingress.targets.convex.plan import values

_reader = DataReader(values.float_if_exact, keeps_negative_zero=True)
_SURROGATE = re.compile("[\ud800-\udfff]")
_HOPELESS_BYTES = 8 * values.MAX_DOCUMENT_BYTES  # Escapes make text six times as long at most.


class Document(NamedTuple):
    json: bytes
    key: Key
    is_delete: bool


class Reference:
    def __init__(self, report: Report, name_notices: NameNotices) -> None:
        self._report = report
        self._name_notices = name_notices

    def document(self, record: Record, top: Place, record_id: str) -> Document:
        """Raises `Refused` for a record that Convex cannot hold."""
        try:
            if len(record.data) > _HOPELESS_BYTES:  # Parsing it could take twenty times as much.
                raise _too_large(len(record.data))
            return self._convert(_reader.read(record), top, record_id)
        except Refused:
            # Only a delete's key matters, and refusing it would keep a deleted row alive.
            if top.plan.deletes_rows:
                names = {DELETED_AT, *(path[0] for path in top.plan.source_key)}
                if is_delete(data := _reader.read_only(record, names)):
                    return self._convert(data, top, record_id)
            raise

    def _convert(self, data: dict[str, Any], top: Place, record_id: str) -> Document:
        plan = top.plan
        document = self._object(data, top)
        key = self._key(document, top) if plan.key else ()
        if plan.id_field:
            if plan.id_field in document:
                raise Refused(
                    Cause("record_id_taken", "it has a field of its own named as record_id_field")
                )
            document[plan.id_field] = record_id
        if len(document) > values.MAX_TOP_FIELDS:
            raise _too_many_fields((), len(document))
        encoded = msgspec.json.encode(document)
        if len(encoded) > values.ALWAYS_FITS_BYTES:
            size = values.convex_size(document) + values.SYSTEM_FIELD_BYTES
            if size > values.MAX_DOCUMENT_BYTES:
                raise _too_large(size)
        return Document(encoded, key, plan.deletes_rows and is_delete(data))

    def _object(self, data: dict[str, Any], place: Place) -> dict[str, Any]:
        names = place.stored_names(data)
        self._name_notices.note(place, names)
        if (count := len(data) - list(names.values()).count(None)) > values.MAX_FIELDS:
            raise _too_many_fields(place.path, count)
        return {
            stored: value if _is_fine(value) else self._value(value, place.field(name))
            for name, value in data.items()
            if (stored := names.get(name, name)) is not None
        }

    def _array(self, items: list[Any], place: Place) -> list[Any]:
        if len(items) > values.MAX_ARRAY_LENGTH:
            amount = f"{len(items):,} elements"
            raise _over_limit("array_too_long", place.path, amount, values.MAX_ARRAY_LENGTH)
        element = place.element()
        # In place, so that a huge record is not held twice.
        items[:] = [item if _is_fine(item) else self._value(item, element) for item in items]
        return items

    def _value(self, value: Any, place: Place) -> Any:
        kind = type(value)
        if kind is dict or kind is list:
            if len(place.path) >= values.MAX_DEPTH:
                amount = "more levels of nesting"
                raise _over_limit("too_deep", place.path[:1], amount, values.MAX_DEPTH)
            return self._object(value, place) if kind is dict else self._array(value, place)
        stored: Any
        if kind is str:
            stored = _SURROGATE.sub("\ufffd", value)
            notice = place.lossy_change("half of a surrogate pair", "is stored as U+FFFD")
        else:
            stored, notice = stored_number(str(value), place)
        self._report.changed(place.plan.stream, place.path, notice)
        return stored

    def _key(self, document: dict[str, Any], top: Place) -> Key:
        plan = top.plan
        key = tuple(key_values(document, plan.key))
        if all(part is None for part in key):
            raise missing_key(plan.source_key)
        for path, source_path in zip(plan.key, plan.source_key, strict=True):
            if _fill_with_null(document, path, source_path):
                notice = "an absent part of the primary key is stored as null"
                self._report.changed(plan.stream, source_path, notice)
        key = tuple(key_values(document, plan.key))
        if cause := mistaken_identity(key, plan, self._report):
            raise Refused(cause)
        return key


def _is_fine(value: Any) -> bool:
    """Whether it is a scalar that is stored as it is. The reader makes only exact floats."""
    kind = type(value)
    if kind is str:
        return value.isascii() or not _SURROGATE.search(value)
    if kind is int:
        return bool(abs(value) <= MAX_EXACT_INTEGER)
    return kind is float or kind is bool or value is None


def _fill_with_null(parent: Any, path: FieldPath, source_path: FieldPath) -> bool:
    """Whether a key field was absent. The server refuses that, and sources drop null fields."""
    for name in path[:-1]:
        if parent.get(name) is None:
            parent[name] = {}
        parent = parent[name]
        if type(parent) is not dict:
            where = field_label(source_path)
            raise Refused(Cause("missing_key", f"its key field {where} is not in an object"))
    is_absent = path[-1] not in parent
    parent.setdefault(path[-1], None)
    return is_absent


def _too_large(size: int) -> Refused:
    limit = f"1 MiB ({values.MAX_DOCUMENT_BYTES:,} bytes)"
    return Refused(Cause("too_large", f"it has {size:,} bytes, and Convex's limit is {limit}"))


def _too_many_fields(path: FieldPath, count: int) -> Refused:
    limit = values.MAX_FIELDS if path else values.MAX_TOP_FIELDS
    return _over_limit("too_many_fields", path, f"{count:,} fields", limit)


def _over_limit(reason: str, path: FieldPath, amount: str, limit: int) -> Refused:
    subject = f"field {field_label(path)}" if path else "it"
    return Refused(Cause(reason, f"{subject} has {amount}, and Convex's limit is {limit:,}"))

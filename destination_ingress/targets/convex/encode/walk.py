"""The walk: it parses one record, takes each field through its step and writes the document."""

from contextlib import suppress
from typing import Any

import msgspec
from msgspec.structs import replace

from destination_ingress.records import Cause, Record, Refused
from destination_ingress.records.cdc import (
    DELETED_AT,
    PLACEHOLDER,
    is_blank,
    is_delete,
    is_placeholder,
)
from destination_ingress.records.data import key_values
from destination_ingress.records.identity import missing_key
from destination_ingress.records.json_text import split_object
from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.targets.convex.encode import exact_json
from destination_ingress.targets.convex.encode.keys import finds_other_rows
from destination_ingress.targets.convex.encode.steps import StreamSteps, too_many_fields
from destination_ingress.targets.convex.plan import values

# Escapes make text six times as long at most, and parsing can take twenty times as much memory.
_HOPELESS_BYTES = 8 * values.MAX_DOCUMENT_BYTES
_REPLICA_IDENTITY = "run ALTER TABLE ... REPLICA IDENTITY FULL on the source's table"


def walk(record: Record, stream: StreamSteps, record_id: str) -> tuple[bytes, bool]:
    """The document, and whether it is a CDC delete of a key. Raises `Refused`."""
    plan = stream.plan
    try:
        fitting = record if len(record.data) <= _HOPELESS_BYTES else _trimmed(record, stream)
        return _document(exact_json.reader.read(fitting), stream, record_id)
    except Refused:
        # Only a delete's key matters, and refusing it would keep a deleted row alive.
        if plan.deletes_rows:
            names = {DELETED_AT, *plan.root.key_names}
            if is_delete(data := exact_json.reader.read_only(record, names)):
                return _document(data, stream, record_id)
        raise


def _document(data: dict[str, Any], stream: StreamSteps, record_id: str) -> tuple[bytes, bool]:
    plan, contents = stream.plan, stream.root.contents
    is_marked = bool(plan.key) and is_delete(data)
    deletes = is_marked and plan.deletes_rows
    steps = contents.steps(data)
    names = [stored for name in data if (stored := steps[name].stored_name) is not None]
    unchanged = _take_placeholders(data, stream, deletes=deletes) if plan.may_be_cdc else {}
    stream.changes.clear()
    try:
        document = contents.object(data) | unchanged
    except RecursionError:  # Within a value that becomes text, no lower limit holds.
        raise Refused(Cause("too_deep", "it is nested far beyond Convex's limit")) from None
    if plan.key:
        _complete_key(document, stream)
    if plan.id_field:
        if plan.id_field in document:
            message = "it has a field of its own named as record_id_field"
            raise Refused(Cause("record_id_taken", message))
        document[plan.id_field] = record_id
    if len(document) > values.MAX_TOP_FIELDS:
        raise too_many_fields((), len(document))
    encoded = msgspec.json.encode(document)
    if len(encoded) > values.ALWAYS_FITS_BYTES:
        size = values.convex_size(document) + values.SYSTEM_FIELD_BYTES
        if size > values.MAX_DOCUMENT_BYTES:
            raise _too_large(size)
    for step, how in stream.changes:
        stream.tell(step, how)
    stream.changes.clear()
    if plan.deletes_rows and not deletes and not is_blank(data.get(DELETED_AT)):
        steps[DELETED_AT].warn("holds a value that is no time, so that record deletes no row.")
    stream.seen.add_fields([*names, *document])
    return encoded, is_marked


def _trimmed(record: Record, stream: StreamSteps) -> Record:
    """Without the values of the top-level fields that are left out, which are never parsed."""
    size, root = len(record.data), stream.plan.root
    if root.rules or root.drops_unlisted:
        with suppress(msgspec.DecodeError, RecursionError):
            fields = split_object(record.data)
            kept = {name: raw if root.keeps(name) else None for name, raw in fields.items()}
            if (size := sum(len(raw or b"") for raw in kept.values())) <= _HOPELESS_BYTES:
                return replace(record, data=exact_json.write(kept))
    raise _too_large(size)


def _take_placeholders(
    data: dict[str, Any], stream: StreamSteps, *, deletes: bool
) -> dict[str, str]:
    """Takes them out of the data, where a conversion would hide one. Returns what is stored."""
    found = {}
    for name in [name for name, value in data.items() if is_placeholder(value)]:
        step = stream.root.contents.steps(data)[name]
        if step.stored_name is None:
            continue
        del data[name]
        if deletes or name in stream.plan.root.key_names:
            continue
        if not stream.plan.key:
            step.warn(
                f'holds "{PLACEHOLDER}", which Postgres CDC sends for a large value that did not '
                f"change. To get the value itself, {_REPLICA_IDENTITY}."
            )
        elif not stream.plan.passes_placeholders:
            message = (
                f"field {field_label([name])} holds the placeholder that Postgres CDC sends for a "
                f"large value that did not change, which would replace the real one; "
                f"{_REPLICA_IDENTITY}, or set partial_records for the stream"
            )
            raise Refused(Cause("unavailable_value", message))
        else:
            stream.seen.has_placeholders = True
        found[step.stored_name] = PLACEHOLDER
    return found


def _complete_key(document: dict[str, Any], stream: StreamSteps) -> None:
    plan = stream.plan
    if all(part is None for part in key_values(document, plan.key)):
        raise missing_key(plan.incoming_key)
    paths = list(zip(plan.key, plan.incoming_key, strict=True))
    absent = [source for path, source in paths if _fill_with_null(document, path, source)]
    if finds_other_rows(last := key_values(document, plan.key)[-1]):
        what = "a NUL character" if type(last) is str else "an empty object or an empty field name"
        message = (
            f"its key field {field_label(plan.incoming_key[-1])} holds {what}, so Convex could "
            'take the row of one key for that of another; give the field "as": "json" in the '
            "option streams, and refresh the stream"
        )
        raise Refused(Cause("inexact_key", message))
    for source in absent:
        notice = "an absent part of the primary key is stored as null"
        stream.report.changed(plan.stream, source, notice)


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

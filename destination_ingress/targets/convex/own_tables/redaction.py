"""Rejected records, less the values that the mapping omits, hashes or drops as unlisted."""

import json
from collections.abc import Iterator
from dataclasses import replace

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import printable, quoted
from destination_ingress.records import Cause, Record, long_json
from destination_ingress.records.json_text import elements
from destination_ingress.records.paths import ITEMS
from destination_ingress.targets.convex.encode.leaks import holds_an_object
from destination_ingress.targets.convex.own_tables.rejected_records import RejectedTable
from destination_ingress.targets.convex.plan.field import FieldPlan
from destination_ingress.targets.convex.plan.options import HIDING


class RedactingTable(RejectedTable):
    def redact(self, record: Record) -> Record:
        field = self._plans[record.stream].root
        if not _takes_from(field):
            return record
        try:
            kept = b"".join(_object_parts(memoryview(record.data), field))
        except (ValueError, RecursionError):
            if not field.hides_something:
                return record
            kept = b"null"  # What is no object, or cannot be taken apart, may hold anything.
        return Record(record.stream, record.position, kept, record.strict)

    def redact_cause(self, stream: Stream, cause: Cause) -> Cause:
        """A detail can quote any value, and a path can name what lies in a hidden one."""
        field = self._plans[stream].root
        saw_the_whole_record = cause.reason == "json_schema"
        if not (_takes_from(field) if saw_the_whole_record else field.hides_something):
            return cause
        message = cause.message
        if saw_the_whole_record:
            subject = message.replace(ITEMS, "").removeprefix('field "')
            for path, rule in field.rules.items():
                if rule.hides and subject.startswith(f"{printable(path)}."):
                    message = f"field {quoted(path)} breaks the stream's JSON Schema"
        return replace(cause, message=message, detail="")

    def key_of(self, stream: Stream) -> KeyPaths:
        """Empty if a part is hidden, since the rest would seem to be another record's key."""
        key = super().key_of(stream)
        field = self._plans[stream].root
        return () if any(map(field.hides, key)) else key


def _takes_from(field: FieldPlan) -> bool:
    drops = field.options.unlisted_fields == "drop" and field.describes_contents
    return drops or field.hides_something


def _object_parts(text: memoryview, field: FieldPlan) -> Iterator[bytes | memoryview]:
    """In parts that are not copied, since a record may be rejected for its size."""
    separator = ""
    yield b"{"
    for name, value in long_json.members(text).items():
        if field.keeps(name) and (child := field.child(name)).chosen not in HIDING:
            yield f"{separator}{json.dumps(name)}:".encode()
            yield from _parts(value, child)
            separator = ","
    yield b"}"


def _parts(text: memoryview, field: FieldPlan) -> Iterator[bytes | memoryview]:
    """The values that remain keep their text, as the source sent it."""
    match bytes(text[:1]) if _takes_from(field) else None:
        case b"{":
            yield from _object_parts(text, field)
        case b"[":
            items = field.items
            yield b"["
            for index, item in enumerate(elements(str(text, "utf-8"))):
                yield b"," if index else b""
                yield from _parts(memoryview(item.encode()), items)
            yield b"]"
        case b'"' if field.hides_something and holds_an_object(json.loads(bytes(text))):
            yield b"null"
        case _:
            yield text

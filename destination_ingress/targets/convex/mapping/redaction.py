"""Rejected records, less the values that the mapping omits, hashes or drops as unlisted."""

import json
from dataclasses import replace

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import printable, quoted
from destination_ingress.plan.options import HIDING
from destination_ingress.plan.shape import Shape
from destination_ingress.records import Fault, Record
from destination_ingress.records.json_text import elements, join_members, members
from destination_ingress.records.paths import ITEMS
from destination_ingress.targets.convex.api.rejected_table import RejectedTable
from destination_ingress.targets.convex.mapping.leaks import holds_an_object


class RedactingTable(RejectedTable):
    def redact(self, record: Record) -> Record:
        shape = self._plans[record.stream].shape
        if not (shape and _takes_from(shape)):
            return record
        text = str(record.data, "utf-8").strip()
        try:
            kept = _without_hidden(text, shape) if text.startswith("{") else None
        except (ValueError, RecursionError):
            kept = None
        if kept is None:  # What is no object, or cannot be taken apart, may hold anything.
            kept = "null" if shape.hides_something else text
        return Record(record.stream, record.position, kept.encode(), record.strict)

    def redact_fault(self, stream: Stream, fault: Fault) -> Fault:
        """A detail can quote any value, and a path can name what lies in a hidden one."""
        shape = self._plans[stream].shape
        saw_the_whole_record = fault.reason == "json_schema"
        if not shape or not (_takes_from(shape) if saw_the_whole_record else shape.hides_something):
            return fault
        message = fault.message
        if saw_the_whole_record:
            subject = message.replace(ITEMS, "").removeprefix('field "')
            for path, rule in shape.rules.items():
                if rule.hides and subject.startswith(f"{printable(path)}."):
                    message = f"field {quoted(path)} breaks the stream's JSON Schema"
        return replace(fault, message=message, detail="")

    def key_of(self, stream: Stream) -> KeyPaths:
        """Empty if a part is hidden, since the rest would seem to be another record's key."""
        key = self._plans[stream].incoming_key or stream.key
        shape = self._plans[stream].shape
        return () if shape and any(map(shape.hides, key)) else key


def _takes_from(shape: Shape) -> bool:
    drops = shape.options.unlisted_fields == "drop" and shape.describes_contents
    return drops or shape.hides_something


def _without_hidden(text: str, shape: Shape) -> str:
    """The values that remain keep their text, as the source sent it."""
    if not _takes_from(shape):
        return text
    if text.startswith('"') and shape.hides_something and holds_an_object(json.loads(text)):
        return "null"
    if text.startswith("["):
        items = shape.items
        return "[" + ",".join([_without_hidden(item, items) for item in elements(text)]) + "]"
    if not text.startswith("{"):
        return text
    fields = ((n, value, shape.child(n)) for n, value in members(text).items() if shape.keeps(n))
    return join_members(
        {name: _without_hidden(value, at) for name, value, at in fields if at.chosen not in HIDING}
    )

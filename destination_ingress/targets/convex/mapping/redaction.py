"""Rejected records, less the values that the mapping omits or hashes."""

from dataclasses import replace

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import printable, quoted
from destination_ingress.plan.options import HIDING
from destination_ingress.plan.shape import Shape
from destination_ingress.records import Fault, Record
from destination_ingress.records.json_text import elements, join_members, members
from destination_ingress.records.paths import ITEMS
from destination_ingress.targets.convex.api.rejected_table import RejectedTable


class RedactingTable(RejectedTable):
    def redact(self, record: Record) -> Record:
        shape = self._hiding(record.stream)
        if not shape:
            return record
        text = str(record.data, "utf-8").strip()
        try:
            # Data that is one string, or cannot be taken apart, may hold anything.
            text = _without_hidden(text, shape) if text.startswith(("{", "[")) else "null"
        except (ValueError, RecursionError):
            text = "null"
        return Record(record.stream, record.position, text.encode(), record.strict)

    def redact_fault(self, stream: Stream, fault: Fault) -> Fault:
        """A detail can quote any value, and a path can name what lies in a hidden one."""
        shape = self._hiding(stream)
        if not shape:
            return fault
        message = fault.message
        if fault.reason == "json_schema":
            subject = message.replace(ITEMS, "").removeprefix('field "')
            for path, rule in shape.rules.items():
                if rule.conversion in HIDING and subject.startswith(f"{printable(path)}."):
                    message = f"field {quoted(path)} breaks the stream's JSON Schema"
        return replace(fault, message=message, detail="")

    def key_of(self, stream: Stream) -> KeyPaths:
        """Empty if a part is hidden, since the rest would seem to be another record's key."""
        key = self._plans[stream].incoming_key or stream.key
        shape = self._hiding(stream)
        return () if shape and any(map(shape.hides, key)) else key

    def _hiding(self, stream: Stream) -> Shape | None:
        shape = self._plans[stream].shape
        return shape if shape and shape.hides_something else None


def _without_hidden(text: str, shape: Shape) -> str:
    """The values that remain keep their text, as the source sent it."""
    if not shape.hides_something:
        return text
    if text.startswith("["):
        items = shape.items
        return "[" + ",".join([_without_hidden(item, items) for item in elements(text)]) + "]"
    if not text.startswith("{"):
        return text
    fields = ((name, value, shape.child(name)) for name, value in members(text).items())
    return join_members(
        {name: _without_hidden(value, at) for name, value, at in fields if at.chosen not in HIDING}
    )

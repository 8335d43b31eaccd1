"""One stream's output: its records, its states and its statuses."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta

import msgspec

from connector_kit.catalog import Stream
from connector_kit.errors import quoted
from connector_kit.output import Output, OutputClosed
from source_egress.pages import Document
from source_egress.state import Position, dump

_EPOCH = datetime(1970, 1, 1)
_WRITE_BYTES = 2**20  # An ordinary page is one write, and a huge one is not copied whole.
_MOST_FIELDS_REPORTED = 100  # A table can have new field names in every document.
_RECORD = b'%b%b%b,"_ab_cdc_lsn":%d,"_ab_cdc_updated_at":%b,"_ab_cdc_deleted_at":%b}}}\n'
_decode_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


class StreamWriter:
    def __init__(self, stream: Stream, output: Output) -> None:
        self.stream = stream
        # Only ever moved past records that are written.
        self.position: Position | None = None
        self.status = ""
        self._output = output
        self._saved: Position | None = None
        self._unsaved_records = 0
        self._descriptor = {"name": stream.name}
        self._envelope = {"stream": stream.name}
        if stream.namespace:
            self._descriptor["namespace"] = self._envelope["namespace"] = stream.namespace
        properties = stream.schema.get("properties")
        self._known_fields = set(properties) if isinstance(properties, dict) else set()
        self._fields_reported = 0

    def write(self, documents: list[Document]) -> None:
        """Write each document as it came, with the CDC fields spliced onto its end."""
        if not documents:
            return
        if self.status == "STARTED":
            self.report("RUNNING")
        self._warn_of_undeclared_fields(documents)
        envelope = {**self._envelope, "emitted_at": time.time_ns() // 10**6}
        start = b'{"type":"RECORD","record":%b,"data":' % json.dumps(envelope)[:-1].encode()
        lines = bytearray()
        for header, raw in documents:
            when = cdc_time(header.ts)
            lines += _RECORD % (
                start,
                memoryview(raw)[:-1],
                b',"_deleted":false' if header.deleted is None else b"",
                header.ts,
                when,
                when if header.deleted else b"null",
            )
            if len(lines) >= _WRITE_BYTES:
                self._output.lines(bytes(lines))
                lines.clear()
        if lines:
            self._output.lines(bytes(lines))
        self._unsaved_records += len(documents)

    def checkpoint(self) -> None:
        """Emit the position as a state, unless the last state already says it."""
        if self.position is None or (self.position == self._saved and not self._unsaved_records):
            return
        state = {
            "type": "STREAM",
            "stream": {"stream_descriptor": self._descriptor, "stream_state": dump(self.position)},
            "sourceStats": {"recordCount": float(self._unsaved_records)},
        }
        self._output.message({"type": "STATE", "state": state})
        self._saved, self._unsaved_records = self.position, 0

    def report(self, status: str) -> None:
        self.status = status
        body = {"stream_descriptor": self._descriptor, "status": status}
        self._output.trace("STREAM_STATUS", body)

    def _warn_of_undeclared_fields(self, documents: list[Document]) -> None:
        if self._fields_reported >= _MOST_FIELDS_REPORTED:
            return
        seen: set[str] = set()
        for _, raw in documents:
            seen.update(_decode_fields(raw))
        new = sorted(name for name in seen - self._known_fields if not name.startswith("_"))
        if not new:
            return
        self._known_fields.update(new)
        self._fields_reported += len(new)
        self._output.warn(
            f"Stream {self.stream.label} has fields that the catalog lacks, which Airbyte drops: "
            f"{', '.join(map(quoted, new[:_MOST_FIELDS_REPORTED]))}. Unless you deselected them, "
            "refresh the source schema and then the stream."
        )


def cdc_time(nanoseconds: int) -> bytes:
    """UTC to the microsecond, with no zone, as a JSON string.

    Rounded through a float only so that the text equals that of airbyte-source-convex.
    """
    return msgspec.json.encode(_EPOCH + timedelta(0, nanoseconds / 1e9))


@contextmanager
def stream_writers(streams: list[Stream], output: Output) -> Iterator[list[StreamWriter]]:
    """Every stream is STARTED at once, and ends INCOMPLETE unless it was reported COMPLETE."""
    writers = [StreamWriter(stream, output) for stream in streams]
    for writer in writers:
        writer.report("STARTED")
    try:
        yield writers
    finally:
        with suppress(OutputClosed):
            for writer in writers:
                if writer.status != "COMPLETE":
                    writer.report("INCOMPLETE")

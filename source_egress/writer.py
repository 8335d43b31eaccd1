"""One stream's output: its records, its states and its statuses."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import msgspec
from msgspec import Raw

from connector_kit.catalog import Stream
from connector_kit.errors import quoted
from connector_kit.output import Output, OutputClosed
from connector_kit.reading.progress import Position, Step
from source_egress.latest import LatestRecords
from source_egress.records import RecordFormat
from source_egress.state import dump

_WRITE_BYTES = 2**20
_MOST_FIELDS_REPORTED = 100  # A table can have new field names in every document.
_decode_fields = msgspec.json.Decoder(dict[str, Raw]).decode


class RecordWriter:
    def __init__(self, stream: Stream, output: Output) -> None:
        self.stream = stream
        self.status = ""
        self._output = output
        self._format = RecordFormat(stream)
        self._position: Position | None = None  # Only ever moved past records that are taken.
        self._saved: Position | None = None
        self._unsaved_records = 0
        self._latest: LatestRecords | None = None
        self._is_holding = False
        self._descriptor = {"name": stream.name}
        if stream.namespace:
            self._descriptor["namespace"] = stream.namespace
        properties = stream.schema.get("properties")
        self._known_fields = set(properties) if isinstance(properties, dict) else set()
        self._fields_reported = 0

    def hold_back_in(self, latest: LatestRecords) -> None:
        """Keep each document's last record, and the states that cover them, until `release`."""
        self._latest = latest

    def write(self, step: Step, documents: list[Raw] | list[bytes]) -> None:
        if self.status == "STARTED":
            self.report("RUNNING")
        self._warn_of_undeclared_fields(documents)
        lines = self._format.lines(step, documents)
        if self._latest:
            self._latest.add(id(self), (revision.id for revision in step.revisions), lines)
            self._is_holding = True
        else:
            self._write_lines(lines)

    def checkpoint(self, position: Position) -> None:
        """Emit the position as a state, unless the last state already says it."""
        self._position = position
        if self._is_holding or (position == self._saved and not self._unsaved_records):
            return
        saved = dump(position, self.stream)
        state = {
            "type": "STREAM",
            "stream": {"stream_descriptor": self._descriptor, "stream_state": saved},
            "sourceStats": {"recordCount": float(self._unsaved_records)},
        }
        self._output.message({"type": "STATE", "state": state})
        self._saved, self._unsaved_records = position, 0

    def release(self) -> None:
        if self._latest and self._is_holding:
            self._is_holding = False
            self._write_lines(self._latest.of(id(self)))
            if self._position:
                self.checkpoint(self._position)

    def report(self, status: str) -> None:
        self.status = status
        body = {"stream_descriptor": self._descriptor, "status": status}
        self._output.trace("STREAM_STATUS", body)

    def _write_lines(self, lines: Iterable[bytes]) -> None:
        waiting: list[bytes] = []
        size = 0
        for line in lines:
            waiting.append(line)
            size += len(line)
            if size >= _WRITE_BYTES:
                self._write_at_once(waiting)
                waiting, size = [], 0
        if waiting:
            self._write_at_once(waiting)

    def _write_at_once(self, lines: list[bytes]) -> None:
        self._output.lines(b"".join(lines))
        self._unsaved_records += len(lines)

    def _warn_of_undeclared_fields(self, documents: list[Raw] | list[bytes]) -> None:
        if self._fields_reported >= _MOST_FIELDS_REPORTED:
            return
        seen: set[str] = set()
        for document in documents:
            seen.update(_decode_fields(document))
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


@contextmanager
def stream_writers(streams: list[Stream], output: Output) -> Iterator[list[RecordWriter]]:
    """Every stream is STARTED at once, and ends INCOMPLETE unless it was reported COMPLETE."""
    writers = [RecordWriter(stream, output) for stream in streams]
    for writer in writers:
        writer.report("STARTED")
    try:
        yield writers
    finally:
        with suppress(OutputClosed):
            for writer in writers:
                if writer.status != "COMPLETE":
                    writer.report("INCOMPLETE")

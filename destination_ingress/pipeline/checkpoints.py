"""States on their way from the source to the place that keeps them."""

import json
import math
from bisect import bisect_left
from collections.abc import Mapping

from connector_kit.catalog import Stream, StreamId
from destination_ingress.pipeline.ledger import Ledger
from destination_ingress.pipeline.text_queue import TextQueue
from destination_ingress.records import Record, State, by_stream
from destination_ingress.records.json_text import join_members, members
from destination_ingress.report.report import Report
from destination_ingress.state.sink import StateSink
from destination_ingress.targets.base import Mode

_BYTES_PER_STATE = 300  # What holding a state costs beside its text, roughly.


class Checkpoints:
    def __init__(self, modes: Mapping[Stream, Mode], report: Report, sink: StateSink) -> None:
        self._report = report
        self._sink = sink
        self._ledger = Ledger()
        self._texts = TextQueue()
        self._ids = {stream.id: stream.id for stream in modes}  # Not a copy in each held state.
        self._undeferred = dict(modes)
        self._deferred: set[StreamId] = set()
        self._deferred_from = math.inf  # The first message that only the end makes durable.
        self._waiting: set[StreamId] = set()  # Those of the deferred whose position is kept.
        self._latest_of_waiting: dict[StreamId | None, bytes] = {}

    @property
    def backlog_bytes(self) -> int:
        """Of the states that sending would free. Those that wait for the end do not count."""
        waits_for_the_end = self._deferred_from < math.inf
        return 0 if waits_for_the_end else self._texts.size + _BYTES_PER_STATE * len(self._texts)

    def receive(self, records: list[Record], states: list[State]) -> None:
        for each in [each for each, mode in self._undeferred.items() if mode.is_deferred]:
            del self._undeferred[each]
            self._deferred.add(each.id)
            self._waiting |= {each.id} if self._sink.keeps_position_of(each) else set()
        start = 0
        for state in states:
            end = bisect_left(records, state.position, start, key=lambda record: record.position)
            self._count(records[start:end])
            self._note_message(state.stream, state.position)
            stream = state.stream and self._ids.get(state.stream, state.stream)
            self._ledger.hold(state.position, stream)
            self._texts.push(self._sink.text_of(state).encode())
            start = end
        self._count(records[start:])

    def reject(self, record: Record) -> None:
        self._ledger.reject(record.stream.id, record.position)

    def release(self, *, settled_before: float) -> None:
        self._release(min(settled_before, self._deferred_from))

    def _release(self, before: float) -> None:
        for _, stream, stored, rejected in self._ledger.release(settled_before=before):
            line = echo(self._texts.pop().decode(), stored=stored, rejected=rejected)
            must_wait = stream in self._waiting if stream else bool(self._waiting)
            if must_wait and self._sink.keeps_latest:
                self._latest_of_waiting[stream] = line
            else:
                self._sink.save(line)

    def release_all(self) -> None:
        """Every stream's mode has finished."""
        self._deferred_from = math.inf
        self._release(math.inf)
        for line in self._latest_of_waiting.values():
            self._sink.save(line)

    def close(self) -> None:
        self._texts.close()

    def _count(self, records: list[Record]) -> None:
        for stream, group in by_stream(records).items():
            self._report.received(stream, len(group))
            self._ledger.receive({stream.id: len(group)})
            self._note_message(stream.id, group[0].position)

    def _note_message(self, stream: StreamId | None, position: int) -> None:
        # A shared state can speak for a waiting stream before that stream's first record.
        is_deferred = stream in self._deferred if stream else bool(self._waiting)
        if is_deferred and not self._sink.keeps_latest:
            self._deferred_from = min(self._deferred_from, position)


def echo(text: str, *, stored: int, rejected: int) -> bytes:
    """The line as it came, so its id, nulls and long numbers survive, with our counts."""
    counts = {"recordCount": float(stored)}
    if rejected:
        counts["rejectedRecordCount"] = float(rejected)
    message = members(text)
    state = members(message["state"])
    state["destinationStats"] = json.dumps(counts, separators=(",", ":"))
    message["state"] = join_members(state)
    return join_members(message).encode() + b"\n"

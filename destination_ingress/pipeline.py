"""The sync: read lines, parse, encode, batch, send, release states.

One thread owns all the bookkeeping; the others only wait on input and on requests.
"""

import math
import time
from bisect import bisect_left
from collections.abc import Callable, Iterable
from contextlib import suppress
from queue import Empty, SimpleQueue

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, ConnectorError
from destination_ingress.checkpoints import Ledger
from destination_ingress.delivery import Delivery, Outcome
from destination_ingress.lanes import BUFFER_BYTES, Batch, Lanes
from destination_ingress.lines import UnreadableLine, blocks
from destination_ingress.messages import Block, Parser, State, broken_line
from destination_ingress.records import Record, by_stream
from destination_ingress.rejects import Rejects
from destination_ingress.report import Report
from destination_ingress.source_health import SourceHealth
from destination_ingress.targets.base import Target
from destination_ingress.threads import Event, Reader, Senders

_REJECTS_LANE = object()
_REJECTED_BYTES_PER_BATCH = 2**20


class Pipeline:
    def __init__(
        self,
        target: Target,
        report: Report,
        rejects: Rejects,
        *,
        stop_at_invalid: bool,
        validate: Callable[[list[Record]], None] | None = None,
    ) -> None:
        self._target = target
        self._report = report
        self._rejects = rejects
        self._stop_at_invalid = stop_at_invalid
        self._validate = validate
        self._streams = list(report.tallies)
        self._parser = Parser(self._streams, report.output.warn)
        self._lanes = Lanes(target.limits)
        self._ledger = Ledger()
        self._health = SourceHealth()
        self._delivery = Delivery(target.request, report, stop_at_refusal=stop_at_invalid)
        self._unstarted = {stream.id: stream for stream in self._streams}
        self._reading = True
        self._failure: ConnectorError | None = None
        self._failed_at = math.inf
        self._deferred_from = math.inf  # The first message that only `finish` makes durable.

    def run(self, chunks: Iterable[bytes]) -> None:
        events: SimpleQueue[Event] = SimpleQueue()
        reader = Reader(blocks(chunks), events)
        senders = Senders(self._target.limits.concurrent_requests, events)
        try:
            while True:
                has_read = self._has_room() and self._read(reader)
                while batch := self._lanes.take(time.monotonic(), hurry=not self._has_room()):
                    senders.send(batch, self._job(batch))
                self._release_states()
                if not self._reading and self._lanes.idle:
                    break
                self._collect(events, until=0.0 if has_read else self._lanes.next_due())
        finally:
            reader.stop()
            senders.stop()
        if self._failure:
            raise self._failure
        self._finish()

    def _has_room(self) -> bool:
        # States count too, but never alone: with nothing to send, waiting would free none.
        held = self._lanes.memory + min(self._ledger.held_bytes, BUFFER_BYTES * 3 // 4)
        return self._reading and held < BUFFER_BYTES

    def _read(self, reader: Reader) -> bool:
        try:
            if text := reader.take():
                self._absorb(self._parser.parse(text))
                return True
        except EOFError:
            self._reading = False
        except UnreadableLine as complaint:
            position = self._parser.lines + 1
            self._fail_at(position, broken_line(position, str(complaint)))
        return False

    def _collect(self, events: SimpleQueue[Event], *, until: float) -> None:
        """Wait for the threads to report, and take in all that they have."""
        wait = None if until == math.inf else max(0.0, until - time.monotonic())
        with suppress(Empty):
            while True:
                event = events.get(timeout=wait)
                if isinstance(event, Exception):
                    self._release_states()
                    raise self._failure or event
                if event:
                    self._settle(event.batch, event.outcome)
                wait = 0.0

    def _absorb(self, block: Block) -> None:
        if block.error:
            self._fail_at(self._parser.lines + 1, block.error)
        records = self._encode(block.records)
        states = [state for state in block.states if state.position < self._failed_at]
        self._health.observe(block.statuses)
        if self._unstarted:
            self._start_streams(records, states)
        start = 0
        for state in states:
            end = bisect_left(records, state.position, start, key=lambda record: record.position)
            self._count(records[start:end])
            self._ledger.hold(state)
            start = end
        self._count(records[start:])
        self._lanes.add(records, time.monotonic())

    def _encode(self, records: list[Record]) -> list[Record]:
        """The records that go on: all of them, or those before one that fails the sync."""
        if self._validate:
            self._validate(records)
            self._target.encode([record for record in records if not record.fault])
        else:
            self._target.encode(records)
        for record in [record for record in records if record.fault]:
            if self._stop_at_invalid:
                self._fail_at(record.position, self._rejects.error(record))
                return records[: records.index(record)]
            share = len(record.data) / _REJECTED_BYTES_PER_BATCH
            record.lane = _REJECTS_LANE
            record.weight = math.ceil(share * self._target.limits.weight_per_request)
        return records

    def _start_streams(self, records: list[Record], states: list[State]) -> None:
        firsts = {record.stream: record.position for record in reversed(records)}
        for state in states:
            if stream := state.stream and self._unstarted.get(state.stream):
                firsts[stream] = min(state.position, firsts.get(stream, state.position))
        if starting := [stream for stream in firsts if self._unstarted.pop(stream.id, None)]:
            self._target.start(starting)
        for stream in filter(self._target.defers, starting):
            self._report.tallies[stream].is_deferred = True
            self._deferred_from = min(self._deferred_from, firsts[stream])

    def _count(self, records: list[Record]) -> None:
        if records:
            counts = {stream: len(group) for stream, group in by_stream(records).items()}
            self._report.received(counts)
            self._ledger.receive({stream.id: count for stream, count in counts.items()})

    def _job(self, batch: Batch) -> Callable[[], Outcome]:
        deliver = None if batch.lane is _REJECTS_LANE else self._delivery.job(batch.records)

        def on_a_senders_thread() -> Outcome:
            outcome = deliver() if deliver else Outcome(refused=batch.records)
            if outcome.refused and not self._stop_at_invalid:
                self._rejects.set_aside(outcome.refused)
            return outcome

        return on_a_senders_thread

    def _settle(self, batch: Batch, outcome: Outcome) -> None:
        for record in outcome.refused:
            if self._stop_at_invalid:
                self._fail_at(record.position, self._rejects.error(record))
            else:
                self._ledger.reject(record.stream.id, record.position)
        self._report.settled(outcome.stored, [] if self._stop_at_invalid else outcome.refused)
        self._lanes.done(batch)

    def _fail_at(self, position: int, error: ConnectorError) -> None:
        """Stop reading. What came before is still stored and acknowledged, and then we fail."""
        self._reading = False
        if position < self._failed_at:
            self._failed_at, self._failure = position, error
            self._lanes.drop_from(position)

    def _release_states(self) -> None:
        unsettled = min(self._lanes.oldest_position, self._deferred_from, self._failed_at)
        for state, stored, rejected in self._ledger.release(settled_before=unsettled):
            if not self._report.dry_run:
                self._report.output.lines(state.echo(stored=stored, rejected=rejected))

    def _finish(self) -> None:
        overwritten = [stream for stream in self._streams if stream.mode == "overwrite"]
        self._mention_skipped_lines(would_overwrite=bool(overwritten))
        unfinished = [stream for stream in overwritten if not self._health.is_complete(stream.id)]
        complete = [stream for stream in overwritten if stream not in unfinished]
        self._target.start([stream for stream in complete if stream.id in self._unstarted])
        for stream in filter(self._target.defers, complete):
            self._target.finish(stream)
            self._report.tallies[stream].is_deferred = False
        if unfinished:
            raise ConnectorError(" ".join(map(self._describe_unfinished, unfinished)))
        if self._health.has_failed:
            self._report.output.warn("The source failed or stopped early. What it sent is stored.")
        self._deferred_from = math.inf
        self._release_states()

    def _mention_skipped_lines(self, *, would_overwrite: bool) -> None:
        if not self._parser.skipped:
            return
        if would_overwrite and not self._parser.has_seen_a_read:
            raise ConfigError(
                "The input is not empty, yet has no record, state or status, so nothing was "
                "overwritten. Pipe in the output of a source's `read` command."
            )
        self._report.output.warn(
            f"Skipped {self._parser.skipped} line(s) of input that are no part of a sync."
        )

    def _describe_unfinished(self, stream: Stream) -> str:
        is_untouched = stream.id in self._unstarted or self._target.defers(stream)
        fate = "its old data is untouched" if is_untouched else "it holds only what arrived"
        return (
            f"The source did not finish stream {stream.label}, which is set to overwrite, so "
            f"{fate}. Mend the source and run the sync again."
        )

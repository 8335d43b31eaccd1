"""The loop: read, encode, batch, send, release states.

One thread, the caller's, owns all the bookkeeping. The others only wait on input and on requests.
"""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing

from connector_kit.catalog import Stream
from connector_kit.workers import Workers
from destination_ingress.pipeline.checkpoints import Checkpoints
from destination_ingress.pipeline.delivery import Delivery, Receipt
from destination_ingress.pipeline.modes import Modes
from destination_ingress.pipeline.outbox import Done, Outbox
from destination_ingress.records import Encoded, Note, Payload, Record, Rejection, position_of
from destination_ingress.report.rejects import Rejects
from destination_ingress.report.report import Report
from destination_ingress.report.summary import Summary
from destination_ingress.sources.base import Block, End, Outcome, Reading
from destination_ingress.state.sink import StateSink
from destination_ingress.targets.base import Mode, Target

BUFFER_BYTES = 48 * 2**20  # Waiting and in flight. With this much, reading pauses.

Validate = Callable[[list[Record]], tuple[list[Record], list[Rejection]]]


class Pipeline:
    def __init__(
        self,
        target: Target,
        modes: Mapping[Stream, Mode],
        states: StateSink,
        report: Report,
        rejects: Rejects,
        *,
        stop_at_invalid: bool,
        validate: Validate = lambda records: (records, []),
        clock: Callable[[], float] = time.monotonic,
        workers: Workers[Done] | None = None,
        buffer_bytes: int = BUFFER_BYTES,
    ) -> None:
        self._target = target
        self._report = report
        self._rejects = rejects
        self._stop_at_invalid = stop_at_invalid
        self._validate = validate
        self._buffer_bytes = buffer_bytes
        self._workers = workers or Workers()
        self._modes = Modes(modes, report)
        self._states = states
        self._checkpoints = Checkpoints(modes, report, states)
        delivery = Delivery(target.request, report, stop_at_refusal=stop_at_invalid)
        set_aside = None if stop_at_invalid else rejects.set_aside
        self._outbox = Outbox(target, delivery, set_aside, self._workers, clock)
        self._end: End | None = None  # Once it is set, nothing more is taken in.
        self._failed_at = math.inf

    def run(self, reading: Reading) -> Summary:
        with closing(self._workers), closing(self._checkpoints):
            reading.open(self._workers.wake)
            with closing(reading):
                end = self._read(reading)
            self._states.before_replacing()
            self._modes.finish(end, self._deliver)
            self._target.finish(self._deliver)
            self._checkpoints.release_all()
        return self._report.summary()

    def _read(self, reading: Reading) -> End:
        """The main loop. It returns when all that it took in is settled, or raises the failure."""
        while not self._end:
            piece = reading.take() if self._has_room() else None
            if isinstance(piece, Block):
                self._take_in(piece)
            elif piece:
                self._end = piece
                if piece.error is None:
                    self._take_in(Block(), is_last=True)
            self._send(wait=piece is None)
        self._drain()
        return self._end

    def _deliver(
        self, pieces: Iterable[list[Payload]], rejections: Sequence[Rejection] = ()
    ) -> None:
        """Send what a mode has kept, and return once it is settled."""
        if rejections and self._stop_at_invalid:
            self._fail_at(rejections[0])
        else:
            self._outbox.add_rejections(list(rejections))
        for payloads in pieces:
            self._outbox.add(payloads)
            self._send(wait=False)
            while self._outbox.memory >= self._buffer_bytes:
                self._send(wait=True, hurry=True)
            if self._failed_at < math.inf:
                break
        self._drain()

    def _send(self, *, wait: bool, hurry: bool = False) -> None:
        self._outbox.send_what_is_due(hurry=hurry or not self._has_room())
        self._release_states()
        self._settle(self._outbox.receipts(wait=wait))

    def _drain(self) -> None:
        self._outbox.join_the_few()
        while self._outbox.oldest_position < math.inf:
            self._send(wait=True, hurry=True)
        self._release_states()
        if self._end and self._end.error is not None:
            raise self._end.error

    def _take_in(self, block: Block, *, is_last: bool = False) -> None:
        known = {rejection.record for rejection in block.rejections}
        valid, invalid = self._validate(
            [record for record in block.records if record not in known] if known else block.records
        )
        invalid += block.rejections
        encoded = self._target.encode(valid)
        unsent, notes = self._target.leave_out_landed(
            encoded.payloads, block.states, is_last=is_last
        )
        payloads, rejections = self._modes.route(
            Encoded(unsent, sorted(invalid + encoded.rejections, key=position_of))
        )
        records, states = block.records, block.states
        if rejections and self._stop_at_invalid:
            stop = self._fail_at(rejections[0])
            records = [record for record in records if record.position < stop]
            states = [state for state in states if state.position < stop]
            payloads, rejections = [p for p in payloads if position_of(p) < stop], []
            notes = [note for note in notes if position_of(note) < stop]
        self._checkpoints.receive(records, states)
        self._modes.note_rejections(rejections)
        self._outbox.add_rejections(rejections)
        self._outbox.add(payloads)
        self._outbox.add([*notes])

    def _has_room(self) -> bool:
        # States count too, but never alone: with nothing to send, waiting would free none.
        states = min(self._checkpoints.backlog_bytes, self._buffer_bytes * 3 // 4)
        return self._outbox.memory + states < self._buffer_bytes

    def _settle(self, receipts: Iterable[Receipt]) -> None:
        try:
            for receipt in receipts:
                if receipt.stored and not isinstance(receipt.stored[0], Note):
                    self._report.stored(receipt.stored)
                for rejection in receipt.rejections:
                    if self._stop_at_invalid:
                        self._fail_at(rejection)
                    else:
                        self._checkpoints.reject(rejection.record)
                        self._report.rejected(rejection.record.stream)
        except Exception:  # A request failed for good. What was stored before it still counts.
            self._release_states()
            if self._end and self._end.error is not None:
                raise self._end.error from None
            raise

    def _fail_at(self, rejection: Rejection) -> float:
        """Stop taking in. What came before is still stored and acknowledged, and then we fail."""
        if position_of(rejection) < self._failed_at:
            self._failed_at = position_of(rejection)
            self._end = End(Outcome.FAILED, self._rejects.error(rejection))
            self._outbox.drop_from(self._failed_at)
        return self._failed_at

    def _release_states(self) -> None:
        self._checkpoints.release(settled_before=min(self._outbox.oldest_position, self._failed_at))

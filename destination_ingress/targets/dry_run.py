"""Any target, with every call that would change something taken out."""

from collections.abc import Mapping

from connector_kit.catalog import Stream
from destination_ingress.records import Encoded, Payload, Record
from destination_ingress.targets.base import BatchRefused, Deliver, Mode, Send, Target


class DryRun(Target):
    def __init__(self, target: Target) -> None:
        self.limits = target.limits
        self.terms = target.terms
        self.rejected_records = target.rejected_records
        self._target = target

    def check(self) -> None:
        self._target.check()

    def plan(self, streams: list[Stream]) -> Mapping[Stream, Mode]:
        return {stream: _Preview(writer) for stream, writer in self._target.plan(streams).items()}

    def encode(self, records: list[Record]) -> Encoded:
        return self._target.encode(records)

    def request(self, batch: list[Payload]) -> Send:
        def send() -> None:
            if culprits := self._target.predict_rejections(batch):
                raise BatchRefused(culprits[0].cause, culprits)

        return send


class _Preview(Mode):
    def __init__(self, writer: Mode) -> None:
        super().__init__(writer.place)
        self.is_deferred = writer.is_deferred
        self.removes_rows = writer.removes_rows
        self._writer = writer

    def accept(self, payloads: list[Payload]) -> Encoded:
        return self._writer.accept(payloads)

    def note_rejected(self, record: Record) -> None:
        self._writer.note_rejected(record)

    def finish(self, deliver: Deliver) -> None:
        self._writer.preview()

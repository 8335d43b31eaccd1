"""Any target, with every call that would change something taken out."""

from collections.abc import Mapping, Sequence

from connector_kit.catalog import Stream
from destination_ingress.records import Encoded, Note, Payload, Record, State
from destination_ingress.records.columns import Expected
from destination_ingress.state.owners import Table
from destination_ingress.state.store import Store
from destination_ingress.targets.base import (
    BatchRefused,
    Deliver,
    Job,
    Mode,
    Send,
    Target,
    Verifier,
)


class DryRun(Target):
    def __init__(self, target: Target) -> None:
        self.limits = target.limits
        self.terms = target.terms
        self.rejected_records = target.rejected_records
        self.target = target

    def check(self) -> None:
        self.target.check()

    def expected_columns(self, stream: Stream, names: Sequence[str]) -> Mapping[str, Expected]:
        return self.target.expected_columns(stream, names)

    def belong_to(self, job: Job) -> None:
        self.target.belong_to(job)

    def go_on_from(self, positions: Mapping[Stream, str]) -> None:
        self.target.go_on_from(positions)

    def leave_out_landed(
        self, payloads: list[Payload], states: list[State], *, is_last: bool
    ) -> tuple[list[Payload], list[Note]]:
        return self.target.leave_out_landed(payloads, states, is_last=is_last)[0], []

    def plan(self, streams: list[Stream]) -> Mapping[Stream, Mode]:
        return {stream: _Preview(mode) for stream, mode in self.target.plan(streams).items()}

    def encode(self, records: list[Record]) -> Encoded:
        return self.target.encode(records)

    def request(self, batch: list[Payload]) -> Send:
        def send() -> None:
            if culprits := self.target.predict_rejections(batch):
                raise BatchRefused(culprits[0].cause, culprits)

        return send

    def finish(self, deliver: Deliver) -> None:
        self.target.preview(deliver)

    def table_of(self, stream: Stream) -> Table | None:
        return self.target.table_of(stream)

    def state_store(self, name: str) -> Store:
        return self.target.state_store(name)

    def verifier(self, streams: list[Stream]) -> Verifier:
        return self.target.verifier(streams)


class _Preview(Mode):
    def __init__(self, mode: Mode) -> None:
        self.is_deferred = mode.is_deferred
        self._mode = mode

    def accept(self, payloads: list[Payload]) -> Encoded:
        return self._mode.accept(payloads)

    def note_rejected(self, record: Record) -> None:
        self._mode.note_rejected(record)

    def finish(self, deliver: Deliver, *, is_whole: bool) -> None:
        self._mode.preview(is_whole=is_whole)

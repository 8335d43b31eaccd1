"""Any target, with every call that would change something taken out."""

from connector_kit.catalog import Stream
from destination_ingress.records import Record
from destination_ingress.targets.base import Send, Target


class DryRun(Target):
    def __init__(self, target: Target) -> None:
        self.limits = target.limits
        self.words = target.words
        self._target = target

    def check(self) -> None:
        self._target.check()

    def plan(self, streams: list[Stream]) -> None:
        self._target.plan(streams)

    def encode(self, records: list[Record]) -> None:
        self._target.encode(records)

    def request(self, batch: list[Record]) -> Send:
        return lambda: self._target.rehearse(batch)

    def identify(self, record: Record) -> dict[str, str | None]:
        return self._target.identify(record)

"""What stands in front of a linked table's own mode."""

from collections.abc import Callable
from functools import cached_property

from destination_ingress.records import Encoded, Payload, Record
from destination_ingress.targets.base import Deliver, Mode
from destination_ingress.targets.convex.modes.base import StagedMode
from destination_ingress.targets.convex.modes.staging import StagedRecords

# Gives the payloads as they can be sent now, or None if one of them has to wait.
AtOnce = Callable[[list[Payload]], list[Payload] | None]


class Waiting(Mode):
    """It lets records through until one has to wait, and keeps all from then on.

    The table's own mode gets those once they hold ids.
    """

    is_whole: bool | None = None  # None unless records wait, and the source finished the stream.

    def __init__(self, mode: StagedMode, at_once: AtOnce | None) -> None:
        self.mode = mode
        self.plan = mode.plan
        self.is_deferred = at_once is None
        self.staged = self.new_staging()
        if not self.plan.references and mode.staged.key == self.staged.key:
            self.staged = mode.staged
        self.at_once = at_once  # None if the table's own mode waits in any case.

    @cached_property
    def repeats_a_key(self) -> bool:
        return bool(self.staged.file.run(f"{self.staged.of_repeated_keys} LIMIT 1"))

    def new_staging(self) -> StagedRecords:
        key = self.plan.stored_declared_key
        return StagedRecords(self.plan, self.mode.staged.file, with_digests=False, key=key)

    def accept(self, payloads: list[Payload]) -> Encoded:
        if self.at_once and not self.is_deferred and (ready := self.at_once(payloads)):
            return Encoded(ready, [])
        self.is_deferred = True
        if self.staged is self.mode.staged:
            return self.mode.accept(payloads)
        self.staged.add(payloads)
        return Encoded([], [])

    def note_rejected(self, record: Record) -> None:
        self.mode.note_rejected(record)

    def judge_ahead(self, *, is_whole: bool) -> None:
        if self.staged is self.mode.staged:
            self.mode.judge_ahead(is_whole=is_whole)
        elif self.staged.count:
            self.mode.refuse_wrong_input(self.staged)

    def finish(self, deliver: Deliver, *, is_whole: bool) -> None:
        self.is_whole = is_whole

    def preview(self, *, is_whole: bool) -> None:
        self.is_whole = is_whole

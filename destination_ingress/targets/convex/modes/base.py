"""What the modes share that touch no table until the source has ended."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from connector_kit.errors import ConfigError
from destination_ingress.records import Encoded, Payload, Record
from destination_ingress.report.report import Report
from destination_ingress.targets.base import Deliver, Mode
from destination_ingress.targets.convex.appends.appends import Appends
from destination_ingress.targets.convex.channels.choice import Channels
from destination_ingress.targets.convex.channels.upload import UploadChannel
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.guards.table import TableGuard
from destination_ingress.targets.convex.modes.staging import StagedRecords, StagingFile
from destination_ingress.targets.convex.own_tables.digests import Digests
from destination_ingress.targets.convex.own_tables.generations import Generations
from destination_ingress.targets.convex.own_tables.tables import TableRecord, TableRecords
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import TablePlan


@dataclass(frozen=True, kw_only=True)
class Context:
    """What all the modes of a run have in common."""

    options: PlanOptions
    deployment: Deployment
    report: Report
    channels: Channels
    delete: Callable[[TablePlan, list[bytes]], None]  # The rows of these keys.
    upload: UploadChannel
    generations: Generations
    appends: Appends
    records: TableRecords
    digests: Digests
    is_in_a_cycle: bool = False  # Its records hold ids of rows that it must keep.
    staging: StagingFile = field(default_factory=StagingFile)


class StagedMode(Mode):
    """A subclass has `judge`, which refuses and changes nothing, and then `apply` or `describe`."""

    is_deferred = True
    is_compared = False
    is_finished = False
    _is_input_judged = False

    def __init__(self, guard: TableGuard, context: Context) -> None:
        self.guard = guard
        self.plan = plan = guard.plan
        self.context = context
        key = plan.stored_declared_key if plan.is_key_chosen and plan.stream.replaces_rows else ()
        self.staged = StagedRecords(plan, context.staging, with_digests=self.is_compared, key=key)
        self.rejected = 0

    def accept(self, payloads: list[Payload]) -> Encoded:
        """The schema is applied here, so that an invalid record is known before the first write."""
        rejections = self.context.channels.rejections(payloads)
        refused = {rejection.record for rejection in rejections}
        self.staged.add([payload for payload in payloads if payload.record not in refused])
        return Encoded([], rejections)

    def note_rejected(self, record: Record) -> None:
        self.rejected += 1

    def judge_ahead(self, *, is_whole: bool) -> None:
        """The counts only raise a doubt, since some of the rows may be the app's."""
        self._judge_input()
        if not self.plan.stream.replaces_rows:
            return
        old = self.guard.memory.row_count if self.context.records.are_kept else None
        if self.guard.is_too_short(self.staged.row_count(), old, is_whole=is_whole):
            self.judge(is_whole=is_whole)

    def finish(self, deliver: Deliver, *, is_whole: bool) -> None:
        self._judge_input()
        self.judge(is_whole=is_whole)
        self.apply(deliver)
        self.is_finished = True

    def preview(self, *, is_whole: bool) -> None:
        self._judge_input()
        self.judge(is_whole=is_whole)
        self.describe()

    def judge(self, *, is_whole: bool) -> None:
        return

    def apply(self, deliver: Deliver) -> None:
        raise NotImplementedError

    def settle(self, deliver: Deliver) -> None:
        """Every table of the run is written, and the deletes that waited for others are sent."""

    def may_yet_delete(self, keys: Collection[bytes]) -> set[bytes]:
        """Those of these stored keys whose rows `settle` would remove."""
        return set()

    def describe(self) -> None:
        self.context.report.count(self.plan.stream, stored=self.staged.row_count())

    def remember(self, record: TableRecord | None) -> None:
        self.context.records.save([record])

    def add_index(self) -> None:
        """Only now, since old rows with the same key twice may not allow one."""
        if self.plan.index:
            self.context.deployment.api.add_indexes({self.plan.table: self.plan.index})

    def every_record_rejected(self) -> ConfigError:
        return ConfigError(
            f"Every record of stream {self.plan.stream.label} was rejected, so table "
            f'"{self.plan.table}" keeps its old rows. Mend the cause, which the rejected records '
            "name."
        )

    def refuse_wrong_input(self, staged: StagedRecords) -> None:
        """`staged` is the mode's own, or the same records before their references are resolved."""
        plan, stream, options = self.plan, self.plan.stream, self.context.options
        self.guard.judge_input()
        has_each_row_once = stream.origin == "file" or stream.mode == "overwrite"
        is_checked = has_each_row_once and plan.is_key_chosen and options.dedup_winner != "last"
        if is_checked and (places := staged.first_conflict(stream.cursor)):
            raise ConfigError(
                f"In stream {stream.label}, {stream.line(places[1])} has the key of "
                f"{stream.line(places[0])} and other contents, so one of them would be lost, and "
                "nothing was stored. If both are rows, add a field to the key. To keep the last of "
                'each key, set dedup_winner to "last", or give `load` --keep-last.'
            )

    def _judge_input(self) -> None:
        if self.staged.count and not self._is_input_judged:
            self._is_input_judged = True
            self.refuse_wrong_input(self.staged)
            if self.plan.may_repeat_its_key:
                self.staged.has_one_row_a_key = not self.staged.first_conflict()
        elif self.rejected and self.plan.stream.replaces_rows and not self.staged.count:
            raise self.every_record_rejected()

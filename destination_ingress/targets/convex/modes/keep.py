"""The modes that keep the old rows, and yet wait for the end. A plain append or upsert does not."""

from connector_kit.errors import ConfigError
from destination_ingress.targets.base import Deliver
from destination_ingress.targets.convex.modes.base import StagedMode
from destination_ingress.targets.convex.modes.comparison import Comparison


class KeepOnceChecked(StagedMode):
    """An append or an upsert that the guards can judge only by all of its records."""

    def judge(self, *, is_whole: bool) -> None:
        self.context.appends.refuse_other_input(self.plan.stream)
        if self.staged.count:
            self.guard.judge_upsert(self.staged.keys)

    def apply(self, deliver: Deliver) -> None:
        guard = self.guard
        if self.staged.count:
            self.remember(guard.memory.before_adding())
        self.add_index()
        deliver(self.staged.payloads())

    def describe(self) -> None:
        for payloads in self.staged.payloads():
            self.context.report.stored(payloads)


class KeepAfterRefresh(StagedMode):
    """For the retry of a job whose refresh had finished: the table stays, and is added to.

    The platform may have lost any number of the last states, so the source can resend any part of
    what the table holds.
    """

    is_compared = True

    def apply(self, deliver: Deliver) -> None:
        report, plan = self.context.report, self.plan
        report.output.info(
            f'Table "{plan.table}" was refreshed earlier in this job, and keeps its rows.'
        )
        if not self.staged.count:
            return
        self.remember(self.guard.memory.before_adding())
        self.add_index()
        if self.staged.has_one_row_a_key:
            deliver(self.staged.payloads())
            return
        rows = self.context.deployment.rows(plan.table)
        comparison = Comparison(self.staged, rows, keeps_rows=False, sharing=self.guard.sharing)
        missing = comparison.differences.missing + comparison.differences.different
        if missing and plan.key:
            raise ConfigError(
                f'This retry brought other records for table "{plan.table}", whose key is not '
                "unique, so they cannot be matched to its rows. Start a new sync."
            )
        deliver(self.staged.payloads(comparison.unmatched_ids))
        report.count(plan.stream, unchanged=self.staged.count - missing)
        if missing:
            report.warn_once(
                plan.stream,
                f"this retry brought {missing} record(s) that the table lacked. If they changed "
                "since the attempt before, their older versions stay until the next refresh.",
            )

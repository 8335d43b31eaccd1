"""The two modes that replace a table whole, so that every row gets a new `_id`."""

from connector_kit.errors import ConfigError
from destination_ingress.targets.base import Deliver
from destination_ingress.targets.convex.guards.table import TableGuard
from destination_ingress.targets.convex.modes.base import Context, StagedMode


def replacement(guard: TableGuard, context: Context, why: str) -> "Replace":
    """`why` completes "it is replaced whole, as ..."."""
    guard.judge_new_ids(why)
    if context.is_in_a_cycle:
        raise ConfigError(
            f'Table "{guard.plan.table}" has to be replaced whole, as {why}, and new _ids would '
            "break the cycle of references that it is in. Mend that cause. If it lies in the old "
            "rows, clear the cycle's tables in the Convex dashboard."
        )
    strategy = context.options.overwrite_strategy
    if strategy == "merge" and not context.deployment.is_current:
        raise ConfigError(
            f'Table "{guard.plan.table}" has to be replaced whole, as {why}, and the 2023 '
            '"ingress" API cannot do that in one step. Set overwrite_strategy to "auto".'
        )
    if strategy in ("auto", "merge"):
        context.report.output.info(
            f'Table "{guard.plan.table}" is replaced whole, as {why}. Its rows get new _ids.'
        )
    can_swap = strategy != "clear" and context.deployment.is_current
    if can_swap and guard.sharing.has_partial_records:
        raise ConfigError(
            f'Table "{guard.plan.table}" would be replaced whole, as {why}, and so lose the fields '
            'that its partial records lack. To allow that, set overwrite_strategy to "clear".'
        )
    return Swap(guard, context) if can_swap else Clear(guard, context)


class Replace(StagedMode):
    def judge(self, *, is_whole: bool) -> None:
        deployment = self.context.deployment
        percent = self.context.options.min_overwrite_percent
        if percent or (percent is None and not is_whole):
            old = None if deployment.why_unreadable else deployment.row_count(self.plan.table)
            self.guard.judge_size(self.staged.row_count(), old, is_whole=is_whole)
        self.guard.judge_replacement(self.staged.fields_of_every_record)

    def apply(self, deliver: Deliver) -> None:
        self.remember(self.guard.memory.before_replacing(self.staged.count))
        count = self.replace(deliver)
        self.remember(
            self.guard.memory.after_replacing(count, has_key=self.staged.has_one_row_a_key)
        )

    def replace(self, deliver: Deliver) -> int:
        """Returns the table's new row count."""
        raise NotImplementedError


class Swap(Replace):
    """One import, so readers see the old table or the new one."""

    def replace(self, deliver: Deliver) -> int:
        report = self.context.report
        count = self.context.upload.replace(self.plan, self.staged.payloads_of_rows)
        report.count(self.plan.stream, stored=count)
        report.output.info(f'Swapped in table "{self.plan.table}".')
        return count


class Clear(Replace):
    """Empty the table, and then fill it at the pace of the write budget."""

    def judge(self, *, is_whole: bool) -> None:
        if self.plan.key and not self.staged.has_one_row_a_key:
            raise ConfigError(
                f"Stream {self.plan.stream.label} repeats its primary key on rows that differ. To "
                'store them all, set overwrite_strategy to "clear".'
            )
        super().judge(is_whole=is_whole)

    def replace(self, deliver: Deliver) -> int:
        report, tally = self.context.report, self.context.report.tallies[self.plan.stream]
        self.context.upload.clear(self.plan.table)
        report.output.info(f'Cleared table "{self.plan.table}".')
        self.add_index()
        before = tally.stored
        staged, is_partial = self.staged, self.guard.sharing.has_partial_records
        deliver(staged.payloads() if is_partial else staged.payloads_of_rows())
        return tally.stored - before

"""Two writers that only a refresh needs. It may remove no row until its source has finished."""

from destination_ingress.plan.stream import StreamPlan
from destination_ingress.targets.base import Deliver, Send
from destination_ingress.targets.convex.overwrite.spooling import Context, SpoolingWriter


class ClearAtTheEnd(SpoolingWriter):
    """`overwrite_strategy: clear`, put off. Unlike a swap, it has no limit of size."""

    def finish(self, deliver: Deliver) -> None:
        self.refuse_to_empty_it_by_mistake()
        self.context.clearer.schedule(self.plan.table)()
        self.write_all(deliver)


class AddTheRest(SpoolingWriter):
    """For the retry of a job whose refresh had finished: the table stays, and is added to."""

    removes_rows = False

    def __init__(self, plan: StreamPlan, context: Context, fingerprint: str) -> None:
        super().__init__(plan, context)
        self._finished_with = fingerprint

    def finish(self, deliver: Deliver) -> None:
        report = self.context.report
        report.output.info(f"{self.place} was refreshed earlier in this job, and keeps its rows.")
        # If the platform lost the last states, the source sends all of the same records again.
        if self.plan.key or self.sent.fingerprint() != self._finished_with:
            self.write_all(deliver)
        else:
            report.count(self.plan.stream, unchanged=self.sent.count)

    def confirm(self) -> Send | None:
        return None

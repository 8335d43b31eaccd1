"""Two writers that only a refresh needs. It may remove no row until its source has finished."""

from destination_ingress.targets.base import Deliver, Send
from destination_ingress.targets.convex.modes.comparison import Comparison
from destination_ingress.targets.convex.modes.spooling import SpoolingWriter


class ClearAtTheEnd(SpoolingWriter):
    """`overwrite_strategy: clear`, put off. Unlike a swap, it has no limit of size."""

    def finish(self, deliver: Deliver) -> None:
        self.refuse_to_empty_it_by_mistake()
        self.context.clearer.schedule(self.plan.table)()
        self.write(deliver)


class AddTheRest(SpoolingWriter):
    """For the retry of a job whose refresh had finished: the table stays, and is added to.

    The platform may have lost any number of the last states, so the source can resend any part of
    what the table holds.
    """

    removes_rows = False
    is_compared = True

    def finish(self, deliver: Deliver) -> None:
        report = self.context.report
        report.output.info(f"{self.place} was refreshed earlier in this job, and keeps its rows.")
        if self.plan.key:
            self.write(deliver)
        elif self.sent.count:
            self._add_what_is_missing(deliver)

    def confirm(self) -> Send | None:
        return None

    def _add_what_is_missing(self, deliver: Deliver) -> None:
        report, stream = self.context.report, self.plan.stream
        rows = self.context.reader.rows(self.plan.table)
        comparison = Comparison(self.sent, rows, keeps_rows=False)
        missing = comparison.differences.missing
        self.write(deliver, comparison.unmatched_ids)
        report.count(stream, unchanged=self.sent.count - missing)
        if missing:
            report.warn_once(
                stream,
                f"this retry brought {missing} record(s) that the table lacked. If they changed "
                "since the attempt before, their older versions stay until the next refresh.",
            )

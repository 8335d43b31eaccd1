"""What the writers share that touch no table until the source has finished."""

from dataclasses import dataclass

from connector_kit.errors import ConfigError
from destination_ingress.plan.options import PlanOptions
from destination_ingress.plan.stream import StreamPlan
from destination_ingress.records import Encoded, Payload, Record
from destination_ingress.reporting.report import Report
from destination_ingress.targets.base import StreamWriter
from destination_ingress.targets.convex.api.client import ConvexClient
from destination_ingress.targets.convex.overwrite.sent import Sent
from destination_ingress.targets.convex.overwrite.spool import Spool
from destination_ingress.targets.convex.schema.declared import DeclaredSchema


@dataclass(frozen=True)
class Context:
    options: PlanOptions
    client: ConvexClient
    schema: DeclaredSchema
    report: Report
    spool: Spool


class SpoolingWriter(StreamWriter):
    is_deferred = True
    is_compared = False

    def __init__(self, plan: StreamPlan, context: Context) -> None:
        super().__init__(f'Table "{plan.table}"')
        self.plan = plan
        self.context = context
        self.sent = Sent(plan, context.spool, is_compared=self.is_compared)
        self.rejected = 0

    def accept(self, payloads: list[Payload]) -> Encoded:
        """The schema is applied here, since an import is all or nothing and names no record."""
        upserts = [payload for payload in payloads if not payload.deletes]
        rejections = self.context.schema.rejections(self.plan.table, upserts)
        refused = {rejection.record for rejection in rejections}
        self.sent.add([payload for payload in payloads if payload.record not in refused])
        return Encoded([], rejections)

    def note_rejected(self, record: Record) -> None:
        self.rejected += 1

    def refuse_to_empty_it_by_mistake(self) -> None:
        if self.rejected and not self.sent.count:
            raise ConfigError(
                f"Every record of stream {self.plan.stream.label} was rejected, so table "
                f'"{self.plan.table}" keeps its old rows. Mend the cause, which the rejected '
                "records name."
            )

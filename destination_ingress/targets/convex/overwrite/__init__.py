"""How a table's old rows go: one writer for each way."""

from collections.abc import Iterable

from connector_kit.catalog import Stream
from destination_ingress.plan.old_rows import OldRows
from destination_ingress.plan.options import PlanOptions
from destination_ingress.plan.stream import StreamPlan
from destination_ingress.reporting.report import Report
from destination_ingress.targets.base import StreamWriter
from destination_ingress.targets.convex.api.client import ConvexClient
from destination_ingress.targets.convex.overwrite.clear import Clear, Clearer
from destination_ingress.targets.convex.overwrite.spool import Spool
from destination_ingress.targets.convex.overwrite.spooling import Context
from destination_ingress.targets.convex.overwrite.swap import Swap
from destination_ingress.targets.convex.schema.declared import DeclaredSchema


def choose_writers(
    plans: Iterable[StreamPlan],
    options: PlanOptions,
    client: ConvexClient,
    schema: DeclaredSchema,
    report: Report,
) -> dict[Stream, StreamWriter]:
    context = Context(options, client, schema, report, Spool())
    clearer = Clearer(client, report.output)

    def writer(plan: StreamPlan) -> StreamWriter:
        if plan.old_rows is OldRows.KEEP:
            return StreamWriter(f'Table "{plan.table}"')
        if plan.old_rows is OldRows.CLEAR and not plan.stream.is_refreshed:
            return Clear(plan.table, clearer)
        return Swap(plan, context)

    return {plan.stream: writer(plan) for plan in plans}

"""How a table's old rows go: one writer for each way."""

from collections.abc import Iterable

from connector_kit.catalog import Stream
from destination_ingress.plan.old_rows import OldRows
from destination_ingress.plan.options import PlanOptions
from destination_ingress.plan.stream import StreamPlan
from destination_ingress.reporting.report import Report
from destination_ingress.targets.base import StreamWriter
from destination_ingress.targets.convex.api.client import ConvexClient
from destination_ingress.targets.convex.schema.declared import DeclaredSchema


def choose_writers(
    plans: Iterable[StreamPlan],
    options: PlanOptions,
    client: ConvexClient,
    schema: DeclaredSchema,
    report: Report,
) -> dict[Stream, StreamWriter]:
    """It may read from the deployment, and changes nothing."""
    plans = list(plans)
    writers = {plan.stream: StreamWriter(f'Table "{plan.table}"') for plan in plans}
    if replaced := [plan for plan in plans if plan.old_rows is not OldRows.KEEP]:
        # Imported here, so that a sync that only adds rows starts sooner.
        from destination_ingress.targets.convex.overwrite.choice import Context, writers_for

        writers |= writers_for(replaced, Context(options, client, schema, report))
    return writers

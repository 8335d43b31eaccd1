"""How a table's old rows go: one writer for each way."""

from collections.abc import Iterable

from connector_kit.catalog import Stream
from destination_ingress.report.report import Report
from destination_ingress.targets.base import Mode
from destination_ingress.targets.convex.deployment.client import ConvexClient
from destination_ingress.targets.convex.plan.old_rows import OldRows
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.schema.declared import DeclaredSchema


def choose_writers(
    plans: Iterable[TablePlan],
    options: PlanOptions,
    client: ConvexClient,
    schema: DeclaredSchema,
    report: Report,
) -> dict[Stream, Mode]:
    """It may read from the deployment, and changes nothing."""
    plans = list(plans)
    writers = {plan.stream: Mode(f'Table "{plan.table}"') for plan in plans}
    if replaced := [plan for plan in plans if plan.old_rows is not OldRows.KEEP]:
        # Imported here, so that a sync that only adds rows starts sooner.
        from destination_ingress.targets.convex.modes.choice import Context, writers_for

        writers |= writers_for(replaced, Context(options, client, schema, report))
    return writers

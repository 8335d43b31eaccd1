"""The rows that point at a row which is gone."""

from collections.abc import Mapping

import msgspec

from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.row_ids import IdsFile, RowIds
from destination_ingress.targets.convex.links.resolver import ids_in
from destination_ingress.targets.convex.plan.table import TablePlan


def count_dangling(
    plan: TablePlan,
    references: Mapping[str, list[FieldPath]],
    deployment: Deployment,
    report: Report,
) -> None:
    """For a table from which this run has deleted. `references` to it are by their table."""
    children = [table for table in references if deployment.reader.count(table)]
    if not children:
        return
    stored = RowIds(IdsFile())
    stored.read(deployment.rows(plan.table), ())
    for table in children:
        count = 0
        for page in deployment.rows(table):
            rows = [ids_in(row, references[table]) for row in map(msgspec.json.decode, page)]
            found = stored.of_keys({id.encode() for ids in rows for id in ids})
            count += sum(any(id.encode() not in found for id in ids) for ids in rows)
        if count:
            report.tallies[plan.stream].dangling += count
            report.warn_once(
                plan.stream,
                f'{count} row(s) of table "{table}" point, in '
                f"{', '.join(map(field_label, references[table]))}, at rows that are gone from "
                f'table "{plan.table}". ctx.db.get gives null for those.',
            )

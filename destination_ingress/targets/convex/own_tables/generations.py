"""Which refresh each table last finished, kept in the deployment.

The platform retries a job under the same generation, in a new container, from the last state that
it saved. If the refresh had finished by then, the retry brings only the rest, or nothing, and must
not replace the table with that.
"""

from functools import cached_property

from connector_kit.own_tables import GENERATIONS_TABLE
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.base import OwnTable, Row
from destination_ingress.targets.convex.plan.table import TablePlan


class Generations:
    def __init__(self, deployment: Deployment) -> None:
        self._table = OwnTable(deployment, GENERATIONS_TABLE, ("table",))

    def is_finished(self, plan: TablePlan) -> bool:
        """Whether this very job has already refreshed the table."""
        return _row(plan).items() <= self._rows.get(plan.table, {}).items()

    def record(self, plans: list[TablePlan]) -> None:
        if news := [_row(plan) for plan in plans if not self.is_finished(plan)]:
            self._table.write(news)

    @cached_property
    def _rows(self) -> dict[object, Row]:
        return {row.get("table"): row for row in self._table.read()}


def _row(plan: TablePlan) -> Row:
    """A generation alone is not enough, since a new connection counts from 0 again."""
    stream = plan.stream
    return {"table": plan.table, "generation_id": stream.generation_id, "sync_id": stream.sync_id}

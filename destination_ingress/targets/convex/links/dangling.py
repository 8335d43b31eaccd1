"""The rows that point at a row which this run deleted."""

from collections.abc import Mapping

import msgspec

from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.functions import FunctionFailed
from destination_ingress.targets.convex.deployment.row_ids import IdsFile, RowIds
from destination_ingress.targets.convex.links.graph import Graph
from destination_ingress.targets.convex.links.parents import Parent
from destination_ingress.targets.convex.links.resolver import ids_in
from destination_ingress.targets.convex.modes.base import StagedMode
from destination_ingress.targets.convex.plan.references import holds_one_value
from destination_ingress.targets.convex.plan.table import TablePlan


class Dangling:
    def __init__(
        self, graph: Graph, parents: Mapping[str, Parent], deployment: Deployment, report: Report
    ) -> None:
        self._referrers = graph.referrers
        self._parents = parents
        self._deployment = deployment
        self._report = report
        self._file = IdsFile()
        self._gone: dict[TablePlan, RowIds] = {}  # Each id is its own key.

    def note(self, plan: TablePlan, keys: list[bytes]) -> None:
        """The rows of these keys are about to be deleted."""
        if plan not in self._gone:
            if not any(map(self._deployment.reader.count, self._referrers.get(plan.table, ()))):
                return
            self._gone[plan] = RowIds(self._file)
        ids = self._parents[plan.table].ids_of(keys).values()
        self._gone[plan].put((id.encode(), id) for id in ids if id)

    def count(self, mirrors: Mapping[str, StagedMode]) -> None:
        """`mirrors` overwrote their tables with records that name no deleted row."""
        for plan, gone in self._gone.items():
            for table, paths in self._referrers[plan.table].items():
                if table in mirrors and self._holds_only_its_records(mirrors[table], paths):
                    continue
                count = self._by_index(table, paths, gone)
                if count := self._by_reading(table, paths, gone) if count is None else count:
                    self._report.tallies[plan.stream].dangling += count
                    self._report.warn_once(
                        plan.stream,
                        f'{count} row(s) of table "{table}" point, in '
                        f"{', '.join(map(field_label, paths))}, at rows that are gone from "
                        f'table "{plan.table}". ctx.db.get gives null for those.',
                    )

    def _holds_only_its_records(self, mode: StagedMode, paths: list[FieldPath]) -> bool:
        plan = mode.plan
        return (
            set(paths) <= {reference.path for reference in plan.references}
            and not (mode.guard.sharing.uses_function or self._report.tallies[plan.stream].rejected)
            and self._deployment.reader.count(plan.table) == mode.staged.row_count()
        )

    def _by_index(self, table: str, paths: list[FieldPath], gone: RowIds) -> int | None:
        """None if the app's function cannot tell. It gives two rows of an id at most."""
        schema, functions = self._deployment.schema, self._deployment.functions
        children: set[str] = set()
        for path in paths:
            index = schema.index_on(table, (path,))
            is_scalar = holds_one_value(schema.document_type(table), path)
            if not (index and is_scalar) or functions.why_unusable:
                return None
            for pairs in gone.pieces():
                try:
                    found = functions.find(table, (path,), index, [[id] for _, id in pairs])
                except FunctionFailed:  # Large rows break a limit.
                    return None
                if any(ids[1:] for ids in found):
                    return None
                children.update(*found)
        return len(children)

    def _by_reading(self, table: str, paths: list[FieldPath], gone: RowIds) -> int:
        count = 0
        for page in self._deployment.rows(table):
            rows = [ids_in(row, paths) for row in map(msgspec.json.decode, page)]
            found = set(gone.of_keys({id.encode() for ids in rows for id in ids}).values())
            count += sum(not found.isdisjoint(ids) for ids in rows)
        return count

"""A run's references: where each comes from, and those that are refused before any write."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.import_api import table_list
from destination_ingress.targets.convex.deployment.row_ids import IdsFile
from destination_ingress.targets.convex.links.parents import Parent
from destination_ingress.targets.convex.links.resolver import Resolver
from destination_ingress.targets.convex.own_tables.ids import SavedIds
from destination_ingress.targets.convex.own_tables.tables import TableRecords
from destination_ingress.targets.convex.plan import references
from destination_ingress.targets.convex.plan.old_rows import OldRows
from destination_ingress.targets.convex.plan.references import Reference
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.schema.validators import INDEX


class Graph:
    """`plans` are those that it was given, with their references."""

    def __init__(
        self, plans: Mapping[Stream, TablePlan], deployment: Deployment, records: TableRecords
    ) -> None:
        self._deployment = deployment
        self._records = records
        self._tables = {stream.id: plan.table for stream, plan in plans.items()}
        self._by_table = {plan.table: plan for plan in plans.values()}
        self.plans = {s: replace(p, references=self._references(p)) for s, p in plans.items()}
        self._by_table = {plan.table: plan for plan in self.plans.values()}

    def groups(self) -> list[list[TablePlan]]:
        """The tables that refer or are referred to, in the order to write them.

        Those of a cycle share a group, within which the required references set the order.
        """
        parents = {each.table for plan in self.plans.values() for each in plan.references}
        parents |= self.referrers.keys()
        linked = {
            t: p.references for t, p in self._by_table.items() if p.references or t in parents
        }
        groups = []
        for group in references.cycles(linked):
            required = references.required({table: linked[table] for table in group})
            parts = references.cycles(required)
            for part in parts:
                self._refuse_a_required_cycle(part, references.within(part, required))
            if references.within(group, linked):
                self._refuse_a_cycle_of_new_ids(group)
            groups.append([self._by_table[table] for part in parts for table in part])
        return groups

    def resolvers(self, *, saves: bool = False) -> tuple[dict[str, Parent], dict[Stream, Resolver]]:
        """New ones, which have read nothing yet: by table, and for each stream with references."""
        file, deployment = IdsFile(), self._deployment
        saved = SavedIds(deployment, saves=saves)
        parents: dict[str, Parent] = {}

        def parent(table: str, children: tuple[str, ...]) -> Parent:
            if table not in parents:
                key = self._key(table)
                outer = (
                    (self._remembered(table) | self._stated(table)).get(key[0])
                    if len(key) == 1
                    else None
                )
                chain = (*children, table)
                via = parent(outer, chain) if outer and outer not in chain else None
                parents[table] = Parent(table, key, via, deployment, saved, file)
                saved.wanted.add(table)
            return parents[table]

        linked = {stream: plan for stream, plan in self.plans.items() if plan.references}
        named = (each.table for plan in linked.values() for each in plan.references)
        for table in (*named, *self.referrers):
            parent(table, ())
        return parents, {s: Resolver(plan, parents, deployment, file) for s, plan in linked.items()}

    @cached_property
    def referrers(self) -> dict[str, dict[str, list[FieldPath]]]:
        """For each table from which this run can delete a row, the fields of any that name it."""
        found: dict[str, dict[str, list[FieldPath]]] = {}
        known = [*self._deployment.schema.tables, *self._records.tables, *self._by_table]
        for other in dict.fromkeys(known) if self._records.are_kept else ():
            record = self._records.get(other)
            for path, to in (
                dict(record.references if record else ()) | self._stated(other)
            ).items():
                if to in self._by_table and self._by_table[to].key:
                    found.setdefault(to, {}).setdefault(other, []).append(path)
        return found

    def _references(self, plan: TablePlan) -> tuple[Reference, ...]:
        """The config outranks the app's schema, and that the catalog and what earlier runs did."""
        document = self._deployment.schema.document_type(plan.table)
        is_kept = self._records.get(plan.table) and not plan.root.options.takes_over(plan.table)
        implied = self._remembered(plan.table) if is_kept else {}
        implied |= references.foreign_keys(plan.root, self._tables)
        found = {p: to for p, to in implied.items() if not references.is_declared(document, p)}
        for path, to in references.declared_references(document).items():
            # With a key that may not read, a field takes only ids, unless it is known to get keys.
            is_sent = path in implied or (to in self._by_table and path[0] in plan.root.members())
            holds_keys = is_sent or not self._deployment.why_unreadable
            if holds_keys and _may_come(plan, path) and len(self._key(to)) == 1:
                found[path] = to
        chosen = references.chosen_references(plan.root)
        for path, table in chosen.items():
            self._refuse_a_parent_without_a_key(plan, path, table)
        if found := found | chosen:
            self._deployment.require_reading()
        return tuple(
            Reference(path, table, None if path in plan.key else references.blank(document, path))
            for path, table in found.items()
        )

    def _stated(self, table: str) -> dict[FieldPath, str]:
        """By the app's schema, or by this run."""
        plan = self._by_table.get(table)
        declared = references.declared_references(self._deployment.schema.document_type(table))
        planned = {each.path: each.table for each in plan.references} if plan else {}
        return declared | planned

    def _remembered(self, table: str) -> dict[FieldPath, str]:
        record = self._records.get(table)
        is_void = not (record and record.references and self._deployment.row_count(table))
        return {} if is_void or not record else dict(record.references)

    def _key(self, table: str) -> KeyPaths:
        plan, record = self._by_table.get(table), self._records.get(table)
        return (
            (plan and (plan.key or plan.stored_declared_key))
            or (record and record.key)
            or self._deployment.schema.indexes(table).get(INDEX, ())
        )

    def _refuse_a_parent_without_a_key(self, plan: TablePlan, path: FieldPath, table: str) -> None:
        if len(key := self._key(table)) > 1 or (not key and table in self._by_table):
            raise ConfigError(
                f"Field {field_label(path)} of stream {plan.stream.label} refers to table "
                f"{quoted(table)}, which has {'a key of several fields' if key else 'no key'}. "
                "Give that table a key of one field, or leave the reference out."
            )

    def _refuse_a_required_cycle(self, tables: list[str], cycle: list[Reference]) -> None:
        """Once one of the tables has rows, new ones can point at those."""
        if cycle and not any(map(self._deployment.row_count, tables)):
            fields = ", ".join(dict.fromkeys(field_label(each.path) for each in cycle))
            raise ConfigError(
                f"No row of {table_list(tables)} can be the first, because the required references "
                f"in {fields} form a cycle. In schema.ts, wrap one of them in v.optional()."
            )

    def _refuse_a_cycle_of_new_ids(self, tables: list[str]) -> None:
        for plan in map(self._by_table.__getitem__, tables):
            if not plan.key or plan.old_rows not in (OldRows.KEEP, OldRows.MERGE):
                raise ConfigError(
                    f"The references of {table_list(tables)} form a cycle, which takes a second "
                    f"pass over rows that are matched by key. Deduplicate stream "
                    f'{plan.stream.label}, or overwrite it with overwrite_strategy "auto".'
                )


def is_cycle(group: list[TablePlan]) -> bool:
    return any(each.table == plan.table for plan in group for each in plan.references) or bool(
        group[1:]
    )


def _may_come(plan: TablePlan, path: FieldPath) -> bool:
    """If not, the field is the app's own."""
    root = plan.root
    is_closed = any(schema.get("additionalProperties") is False for schema in root.schemas)
    is_whole = root.listed and (is_closed or root.drops_unlisted or plan.stream.origin == "file")
    return not is_whole or path[0] in root.members()

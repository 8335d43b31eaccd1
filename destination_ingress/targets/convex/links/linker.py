"""What has to wait for the end of the input is then written parents first, and deleted last."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from connector_kit.catalog import Stream
from destination_ingress.records import Payload, Record, Rejection, position_of
from destination_ingress.records.paths import field_label
from destination_ingress.targets.base import Deliver, Mode
from destination_ingress.targets.convex.deployment.row_ids import select_in
from destination_ingress.targets.convex.encode.keys import key_document, key_texts
from destination_ingress.targets.convex.guards.table import TableGuard
from destination_ingress.targets.convex.links.cycles import Cycles
from destination_ingress.targets.convex.links.dangling import Dangling
from destination_ingress.targets.convex.links.graph import Graph, is_cycle
from destination_ingress.targets.convex.links.waiting import Waiting
from destination_ingress.targets.convex.modes.base import Context, StagedMode
from destination_ingress.targets.convex.modes.choice import mode_for
from destination_ingress.targets.convex.modes.keep import KeepOnceChecked
from destination_ingress.targets.convex.plan.table import TablePlan

_GOING = "CREATE TABLE going (name, key, PRIMARY KEY (name, key) ON CONFLICT IGNORE) WITHOUT ROWID"
_HOLD_THE_DELETED = """
    INSERT INTO going SELECT ?, key FROM (
        SELECT key, max(rowid), deletes FROM staged WHERE stream = ? GROUP BY key
    ) WHERE deletes
"""


class Linker:
    def __init__(self, graph: Graph, context: Context) -> None:
        self._groups = graph.groups()
        self._linked = {plan.table: is_cycle(group) for group in self._groups for plan in group}
        self._referred_to = {r.table for plan in graph.plans.values() for r in plan.references}
        self._parents, self._resolvers = graph.resolvers(saves=not context.report.dry_run)
        self._cycles = Cycles(self._parents, self._resolvers, context)
        self._dangling = Dangling(graph, self._parents, context.deployment, context.report)
        self._context = context
        self._file = context.staging
        self._report = context.report
        self._waiting: dict[Stream, Waiting] = {}
        self._holds_deletes = True

    def modes_for(self, guard: TableGuard) -> tuple[Mode, Mode]:
        """The table's own mode, and the one that the pipeline sees."""
        plan, context = guard.plan, self._context
        if plan.table not in self._linked:
            mode = mode_for(guard, context)
            return mode, mode
        for reference in plan.references:
            self._report.output.info(
                f'Field {field_label(reference.path)} of table "{plan.table}" is stored as the _id '
                f'of a row in "{reference.table}".'
            )
        if plan.table in self._parents:
            context = replace(context, delete=self._delete, is_in_a_cycle=self._linked[plan.table])
        mode = mode_for(guard, context)
        staged = mode if isinstance(mode, StagedMode) else KeepOnceChecked(guard, context)
        must_wait = mode.is_deferred or self._report.dry_run
        waiting = Waiting(staged, None if must_wait else partial(self._at_once, plan))
        self._waiting[plan.stream] = waiting
        return staged, waiting

    def finish(self, deliver: Deliver) -> None:
        """In a dry run, every parent is only ever foreseen."""
        if not self._groups:
            return
        self._file.run(_GOING)
        for parent in self._parents.values():
            parent.note_new_rows()
        for plans in self._groups:
            waiting = (self._waiting[plan.stream] for plan in plans)
            group = [each for each in waiting if each.is_whole is not None]
            for each in group:
                for reference in each.plan.references:
                    self._parents[reference.table].expect_children(each.staged.count)
            if is_cycle(plans) or self._report.dry_run:
                self._cycles.foresee([e for e in group if e.plan.table in self._referred_to])
            for each in group:
                self._write(each, deliver)
            self._cycles.fill_in(deliver)
        self._holds_deletes = False
        for plan in (plan for plans in reversed(self._groups) for plan in plans):
            for piece in self._file.pieces("SELECT key FROM going WHERE name = ?", plan.table):
                self._delete(plan, [key for (key,) in piece])

    def count_dangling(self) -> None:
        """Once nothing more is deleted."""
        mirrors = {
            each.plan.table: each.mode
            for stream, each in self._waiting.items()
            if stream.replaces_rows and each.mode.is_finished
            if stream in self._resolvers and not self._resolvers[stream].has_met_a_deleted_row
        }
        self._dangling.count(mirrors)

    def _at_once(self, plan: TablePlan, payloads: list[Payload]) -> list[Payload] | None:
        """A row that this run writes may yet be deleted or replaced, so its children wait."""
        has_deletes = any(payload.deletes for payload in payloads)
        if has_deletes and plan.table in self._referred_to:
            return None
        if plan.references:
            resolved = self._resolvers[plan.stream].resolve(payloads, not_yet=self._linked)
            if resolved.causes:
                return None
            payloads = resolved.payloads
        if has_deletes:
            keys = key_texts([payload.body for payload in payloads if payload.deletes], plan.key)
            self._dangling.note(plan, list(filter(None, keys)))
        return payloads

    def _write(self, each: Waiting, deliver: Deliver) -> None:
        plan, mode, is_whole = each.plan, each.mode, bool(each.is_whole)
        with self._report.finishing(plan.stream):
            if each.at_once and plan.table not in self._parents:
                # Nothing needs all its records at once, so they go while the next are resolved.
                mode.remember(mode.guard.memory.before_adding())
                deliver(self._resolved(each, deliver))
                return
            if each.staged is not mode.staged:
                self._hand_over(each, deliver)
            if self._report.dry_run:
                mode.preview(is_whole=is_whole)
            elif parent := self._parents.get(plan.table):
                mode.finish(self._holding_back(each, deliver), is_whole=is_whole)
                parent.note_written(partial(self._going, mode))
            else:
                mode.finish(deliver, is_whole=is_whole)

    def _resolved(self, each: Waiting, deliver: Deliver) -> Iterator[list[Payload]]:
        for payloads in each.staged.payloads():
            valid, rejections = self._resolvers[each.plan.stream].resolve(payloads).sifted()
            if rejections:
                deliver([], rejections)
            yield valid

    def _hand_over(self, each: Waiting, deliver: Deliver) -> None:
        resolver, is_real = self._resolvers.get(each.plan.stream), not self._report.dry_run
        for payloads in each.staged.payloads():
            valid, rejections, awaited = payloads, list[Rejection](), []
            if resolver:
                resolved = resolver.resolve(payloads, leaves_blanks=is_real)
                if is_real:
                    self._cycles.postpone(each, payloads, resolved)
                    awaited = list(resolved.awaited)
                valid, rejections = resolved.sifted()
            rejections += each.mode.accept(valid).rejections
            for record, _ in rejections:
                each.mode.note_rejected(record)
            if rejections:
                deliver([], sorted(rejections, key=position_of))
            self._cycles.keep_for_the_next_pass(each, payloads, awaited, rejections)
        self._spare_by_ids(each)

    def _spare_by_ids(self, each: Waiting) -> None:
        """A merge spares the row of a rejected record by its key, which may hold references."""
        plan = each.plan
        if not any(reference.path in plan.key for reference in plan.references):
            return
        query = "SELECT rowid, key FROM spared WHERE stream = ? AND key NOT NULL"
        for piece in self._file.pieces(query, each.mode.staged.number):
            bodies = [key_document(key, plan.key) for _, key in piece]
            payloads = [Payload(Record(plan.stream, 0, body), body) for body in bodies]
            resolved = self._resolvers[plan.stream].resolve(payloads).payloads
            keys = key_texts([payload.body for payload in resolved], plan.key)
            rows = zip(keys, (rowid for rowid, _ in piece), strict=True)
            self._file.run_many("UPDATE spared SET key = ? WHERE rowid = ?", rows)

    def _holding_back(self, each: Waiting, deliver: Deliver) -> Deliver:
        """A delete that a later record of its key undoes is never sent, so the `_id` stays."""
        plan = each.plan

        def upserts(pieces: Iterable[list[Payload]]) -> Iterator[list[Payload]]:
            deletes = 0
            for piece in pieces:
                payloads = [payload for payload in piece if not payload.deletes]
                deletes += len(piece) - len(payloads)
                later = self._cycles.postponed(each, payloads)
                self._report.count(plan.stream, stored=sum(later))
                yield [p for p, is_later in zip(payloads, later, strict=True) if not is_later]
            if deletes:
                self._file.run(_HOLD_THE_DELETED, plan.table, each.mode.staged.number)
                self._report.count(plan.stream, deleted=deletes)

        def holding(pieces: Iterable[list[Payload]], rejections: Sequence[Rejection] = ()) -> None:
            deliver(upserts(pieces), rejections)

        return holding

    def _delete(self, plan: TablePlan, keys: list[bytes]) -> None:
        if self._holds_deletes:
            self._file.run_many("INSERT INTO going VALUES (?, ?)", [(plan.table, k) for k in keys])
        else:
            self._dangling.note(plan, keys)
            self._context.delete(plan, keys)

    def _going(self, mode: StagedMode, keys: Collection[bytes]) -> set[bytes]:
        table, going = mode.plan.table, mode.may_yet_delete(keys)
        if self._file.run("SELECT 1 FROM going WHERE name = ? LIMIT 1", table):
            query = "SELECT key FROM going WHERE name = ? AND key"
            going |= {key for (key,) in select_in(self._file, query, keys, table)}
        return going

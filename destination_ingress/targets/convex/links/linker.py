"""Linked tables wait for the end of the input. Then parents go first, and their deletes last."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

from connector_kit.catalog import Stream
from destination_ingress.records import Encoded, Payload, Record, Rejection, position_of
from destination_ingress.records.paths import field_label
from destination_ingress.targets.base import Deliver, Mode
from destination_ingress.targets.convex.deployment.row_ids import select_in
from destination_ingress.targets.convex.encode.documents import as_stored, canonical
from destination_ingress.targets.convex.encode.keys import key_document, key_of, keys_in
from destination_ingress.targets.convex.guards.table import TableGuard
from destination_ingress.targets.convex.links.graph import Graph
from destination_ingress.targets.convex.links.parents import Fate, Row
from destination_ingress.targets.convex.modes.base import Context, StagedMode
from destination_ingress.targets.convex.modes.choice import mode_for
from destination_ingress.targets.convex.modes.staging import StagedRecords
from destination_ingress.targets.convex.plan.table import TablePlan

# `coming` has the last record of each key of a table that is yet to be written, and `waits` says
# which of those need which others. One that waits for null is invalid.
_TABLES = (
    "CREATE TABLE coming (stream, key, id, deletes, is_doomed, PRIMARY KEY (stream, key))",
    "CREATE TABLE waits (child INTEGER, parent INTEGER)",
    "CREATE INDEX waits_by_parent ON waits (parent)",
    "CREATE TABLE going (name, key, PRIMARY KEY (name, key)) WITHOUT ROWID",
)
_DOOM = """
    WITH RECURSIVE doomed (id) AS (
        SELECT child FROM waits WHERE parent IS NULL
        UNION SELECT child FROM waits JOIN doomed ON parent = id
    ) UPDATE coming SET is_doomed = 1 WHERE id IN doomed
"""
_HOLD_THE_DELETED = """
    INSERT OR IGNORE INTO going SELECT ?, key FROM (
        SELECT key, max(rowid), deletes FROM staged WHERE stream = ? GROUP BY key
    ) WHERE deletes
"""


class _Waiting(Mode):
    """Stands in front of a table's own mode, which gets the records once they hold ids."""

    is_deferred = True
    is_whole: bool | None = None  # None unless the source finished the stream.

    def __init__(self, mode: StagedMode) -> None:
        self.mode = mode
        self.plan = mode.plan
        self.staged = self.new_staging() if self.plan.references else mode.staged

    @cached_property
    def repeats_a_key(self) -> bool:
        return bool(self.staged.file.run(f"{self.staged.of_repeated_keys} LIMIT 1"))

    def new_staging(self) -> StagedRecords:
        key = self.plan.stored_declared_key
        return StagedRecords(self.plan, self.mode.staged.file, with_digests=False, key=key)

    def accept(self, payloads: list[Payload]) -> Encoded:
        if not self.plan.references:
            return self.mode.accept(payloads)
        self.staged.add(payloads)
        return Encoded([], [])

    def note_rejected(self, record: Record) -> None:
        self.mode.note_rejected(record)

    def judge_ahead(self, *, is_whole: bool) -> None:
        if not self.plan.references:
            self.mode.judge_ahead(is_whole=is_whole)
        elif self.staged.count:
            self.mode.refuse_wrong_input(self.staged)

    def finish(self, deliver: Deliver, *, is_whole: bool) -> None:
        self.is_whole = is_whole

    def preview(self, *, is_whole: bool) -> None:
        self.is_whole = is_whole


class Linker:
    def __init__(self, graph: Graph, context: Context) -> None:
        self._groups = graph.groups()
        self._linked = {plan.stream for group in self._groups for plan in group}
        self._parents, self._resolvers = graph.resolvers()
        self._context = context
        self._file = context.staging
        self._report = context.report
        self._waiting: dict[Stream, _Waiting] = {}

    def mode_for(self, guard: TableGuard) -> Mode:
        """The table's own mode."""
        plan, context = guard.plan, self._context
        if plan.stream not in self._linked:
            return mode_for(guard, context)
        for reference in plan.references:
            self._report.output.info(
                f'Field {field_label(reference.path)} of table "{plan.table}" is stored as the _id '
                f'of a row in "{reference.table}".'
            )
        if plan.table in self._parents:
            context = replace(context, delete=self._hold)
        mode = mode_for(guard, context, must_wait=True)
        assert isinstance(mode, StagedMode)
        self._waiting[plan.stream] = _Waiting(mode)
        return mode

    def in_front_of(self, modes: Mapping[Stream, Mode]) -> Mapping[Stream, Mode]:
        return {**modes, **self._waiting}

    def finish(self, deliver: Deliver) -> None:
        """In a dry run, every parent is only ever foreseen."""
        for statement in _TABLES if self._groups else ():
            self._file.run(statement)
        for plans in self._groups:
            waiting = (self._waiting[plan.stream] for plan in plans)
            group = [each for each in waiting if each.is_whole is not None]
            tables = {plan.table for plan in plans}
            is_cycle = any(each.table in tables for plan in plans for each in plan.references)
            if is_cycle or self._report.dry_run:
                self._foresee([each for each in group if each.plan.table in self._parents])
            incomplete = [self._write(each, deliver) for each in group]
            for each, staged in zip(group, incomplete, strict=True):
                self._fill_in(each, staged, deliver)
        for plan in (plan for plans in reversed(self._groups) for plan in plans):
            for piece in self._file.pieces("SELECT key FROM going WHERE name = ?", plan.table):
                self._context.delete(plan, [key for (key,) in piece])

    def _foresee(self, group: list[_Waiting]) -> None:
        """Work out which new rows will be stored, so that none is written to wait in vain."""
        for each in group:
            self._parents[each.plan.table].expect(each.staged)
        for each in filter(lambda each: each.plan.references, group):
            for payloads in each.staged.payloads_of_rows():
                self._file.run_many("INSERT INTO waits VALUES (?, ?)", self._waits(each, payloads))
        self._file.run(_DOOM)

    def _waits(self, each: _Waiting, payloads: list[Payload]) -> Iterator[tuple[int, int | None]]:
        resolved = self._resolvers[each.plan.stream].resolve(payloads)
        refusals = self._context.channels.rejections(resolved.payloads)
        refused = {rejection.record for rejection in refusals}
        for n, row in enumerate(self._own_rows(each, payloads)):
            if row and row.fate is Fate.COMING:
                if n in resolved.causes or payloads[n].record in refused:
                    yield int(row.id), None
                yield from ((int(row.id), int(id)) for id in resolved.awaited.get(n, ()))

    def _write(self, each: _Waiting, deliver: Deliver) -> StagedRecords:
        """Returns the records that had to be stored without one of their references."""
        plan, mode, incomplete = each.plan, each.mode, each.new_staging()
        with self._report.finishing(plan.stream):
            if plan.references:
                self._hand_over(each, incomplete, deliver)
            if self._report.dry_run:
                mode.preview(is_whole=bool(each.is_whole))
            elif parent := self._parents.get(plan.table):
                mode.finish(self._holding_deletes(mode, deliver), is_whole=bool(each.is_whole))
                parent.note_written(partial(self._going, plan.table))
            else:
                mode.finish(deliver, is_whole=bool(each.is_whole))
        return incomplete

    def _hand_over(self, each: _Waiting, incomplete: StagedRecords, deliver: Deliver) -> None:
        resolver, leaves_blanks = self._resolvers[each.plan.stream], not self._report.dry_run
        for payloads in each.staged.payloads():
            resolved = resolver.resolve(payloads, leaves_blanks=leaves_blanks)
            valid, rejections = resolved.sifted()
            rejections += each.mode.accept(valid).rejections
            for record, _ in rejections:
                each.mode.note_rejected(record)
            if rejections:
                deliver([], sorted(rejections, key=position_of))
            if leaves_blanks and (resolved.awaited or incomplete.count):
                # Where a key comes again, the second pass must not undo its later records.
                refused = {rejection.record for rejection in rejections}
                chosen = range(len(payloads)) if each.repeats_a_key else resolved.awaited
                again = (payloads[n] for n in sorted(chosen))
                incomplete.add([p for p in again if not (p.deletes or p.record in refused)])
        self._spare_by_ids(each)

    def _spare_by_ids(self, each: _Waiting) -> None:
        """A merge spares the row of a rejected record by its key, which may hold references."""
        plan, resolver = each.plan, self._resolvers[each.plan.stream]
        if not any(reference.path in plan.key for reference in plan.references):
            return
        query = "SELECT rowid, key FROM spared WHERE stream = ? AND key NOT NULL"
        for piece in self._file.pieces(query, each.mode.staged.number):
            bodies = [key_document(key, plan.key) for _, key in piece]
            resolved = resolver.resolve([Payload(Record(plan.stream, 0, b), b) for b in bodies])
            documents = as_stored([payload.body for payload in resolved.payloads])
            keys = [key_of(document, plan.key) for document in documents]
            rows = zip(keys, (rowid for rowid, _ in piece), strict=True)
            self._file.run_many("UPDATE spared SET key = ? WHERE rowid = ?", rows)

    def _fill_in(self, each: _Waiting, incomplete: StagedRecords, deliver: Deliver) -> None:
        """The second pass over a cycle. Its records were counted in the first."""
        if not incomplete.count:
            return
        stream = each.plan.stream
        each.mode.guard.sharing.judge_a_second_pass()

        def pieces() -> Iterator[list[Payload]]:
            for payloads in incomplete.payloads():
                rows = zip(payloads, self._own_rows(each, payloads), strict=True)
                stored = [payload for payload, row in rows if row and row.fate is Fate.STORED]
                self._report.count(stream, stored=-len(stored))
                valid, rejections = self._resolvers[stream].resolve(stored).sifted()
                if rejections:
                    deliver([], rejections)
                yield valid

        with self._report.finishing(stream):
            deliver(pieces())

    def _own_rows(self, each: _Waiting, payloads: list[Payload]) -> list[Row | None]:
        parent = self._parents[each.plan.table]
        keys = list(map(canonical, keys_in([p.body for p in payloads], parent.key)))
        return list(map(parent.rows(set(keys) - {b"[]"}).get, keys))

    def _holding_deletes(self, mode: StagedMode, deliver: Deliver) -> Deliver:
        """A delete that a later record of its key undoes is never sent, so the `_id` stays."""
        plan = mode.plan

        def upserts(pieces: Iterable[list[Payload]]) -> Iterator[list[Payload]]:
            deletes = 0
            for payloads in pieces:
                kept = [payload for payload in payloads if not payload.deletes]
                deletes += len(payloads) - len(kept)
                yield kept
            if deletes:
                self._file.run(_HOLD_THE_DELETED, plan.table, mode.staged.number)
                self._report.count(plan.stream, deleted=deletes)

        def holding(pieces: Iterable[list[Payload]], rejections: Sequence[Rejection] = ()) -> None:
            deliver(upserts(pieces), rejections)

        return holding

    def _hold(self, plan: TablePlan, keys: list[bytes]) -> None:
        rows = [(plan.table, key) for key in keys]
        self._file.run_many("INSERT OR IGNORE INTO going VALUES (?, ?)", rows)

    def _going(self, table: str, keys: Collection[bytes]) -> set[bytes]:
        if not self._file.run("SELECT 1 FROM going WHERE name = ? LIMIT 1", table):
            return set()
        query = "SELECT key FROM going WHERE name = ? AND key"
        return {key for (key,) in select_in(self._file, query, keys, table)}

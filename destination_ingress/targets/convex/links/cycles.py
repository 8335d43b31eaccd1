"""Tables that refer to each other, where a record can name a row that is yet to be stored.

A new row is stored without such a reference, and a later pass fills it in. A stored row is left as
it is until that pass, and so is a new one whose reference is required.
"""

from collections.abc import Collection, Iterator, Mapping

from xxhash import xxh3_128_digest

from connector_kit.catalog import Stream
from destination_ingress.records import Payload, Rejection
from destination_ingress.targets.base import Deliver
from destination_ingress.targets.convex.deployment.row_ids import select_in
from destination_ingress.targets.convex.encode.documents import canonical
from destination_ingress.targets.convex.encode.keys import keys_in
from destination_ingress.targets.convex.links.parents import Fate, Parent, Row
from destination_ingress.targets.convex.links.resolver import Resolved, Resolver
from destination_ingress.targets.convex.links.waiting import Waiting
from destination_ingress.targets.convex.modes.base import Context
from destination_ingress.targets.convex.modes.staging import StagedRecords

# `coming` has the last record of each key of a table that is yet to be written, and `waits` says
# which of those need which others. One that waits for null is invalid.
_TABLES = (
    "coming (stream, key, id, deletes, is_doomed, PRIMARY KEY (stream, key))",
    "waits (parent INTEGER, child INTEGER, UNIQUE (parent, child) ON CONFLICT IGNORE)",
    "postponed (name, record, PRIMARY KEY (name, record) ON CONFLICT IGNORE) WITHOUT ROWID",
)
_DOOM = """
    WITH RECURSIVE doomed (id) AS (
        SELECT child FROM waits WHERE parent IS NULL
        UNION SELECT child FROM waits JOIN doomed ON parent = id
    ) UPDATE coming SET is_doomed = 1 WHERE id IN doomed
"""


class Cycles:
    def __init__(
        self, parents: Mapping[str, Parent], resolvers: Mapping[Stream, Resolver], context: Context
    ) -> None:
        self._parents = parents
        self._resolvers = resolvers
        self._context = context
        self._file = context.staging
        self._again: dict[Waiting, StagedRecords] = {}  # The records of the next pass.
        self._with_postponed: set[Waiting] = set()

    def foresee(self, group: list[Waiting]) -> None:
        """Work out which new rows will be stored, so that none is written to wait in vain."""
        for table in _TABLES:
            self._file.run(f"CREATE TABLE IF NOT EXISTS {table}")
        for each in group:
            self._parents[each.plan.table].expect(each.staged)
        for each in filter(lambda each: each.plan.references, group):
            for payloads in each.staged.payloads_of_rows():
                self._file.run_many("INSERT INTO waits VALUES (?, ?)", self._waits(each, payloads))
        self._file.run(_DOOM)

    def postpone(self, each: Waiting, payloads: list[Payload], resolved: Resolved) -> None:
        """Choose those that the first pass leaves out."""
        places = [n for n in resolved.awaited if n not in resolved.causes]
        for n, row in zip(places, self._own_rows(each, [payloads[n] for n in places]), strict=True):
            fate = row and row.fate
            if fate is Fate.STORED or (fate is Fate.COMING and n in resolved.unblanked):
                self._with_postponed.add(each)
                row_values = each.plan.table, _mark(payloads[n])
                self._file.run("INSERT INTO postponed VALUES (?, ?)", *row_values)
            elif n in resolved.unblanked:
                resolved.causes[n] = resolved.unblanked[n]

    def postponed(self, each: Waiting, payloads: list[Payload]) -> list[bool]:
        if each not in self._with_postponed:
            return [False] * len(payloads)
        marks, query = list(map(_mark, payloads)), "SELECT record FROM postponed WHERE name = ?"
        found = set(select_in(self._file, f"{query} AND record", marks, each.plan.table))
        return [(mark,) in found for mark in marks]

    def keep_for_the_next_pass(
        self,
        each: Waiting,
        payloads: list[Payload],
        places: Collection[int],
        refused: Collection[Rejection] = (),
    ) -> None:
        """Where a key comes again, that pass must not undo its later records."""
        if places and each not in self._again:
            self._again[each] = each.new_staging()
        if each in self._again:
            records = {rejection.record for rejection in refused}
            chosen = payloads if each.repeats_a_key else [payloads[n] for n in sorted(places)]
            self._again[each].add([p for p in chosen if not (p.deletes or p.record in records)])

    def fill_in(self, deliver: Deliver) -> None:
        """Each pass lets the rows through that require those of the pass before."""
        stuck, is_last = -1, False
        while tables := self._again:
            self._again = {}
            missing = sum(self._pass(*each, deliver, is_last=is_last) for each in tables.items())
            stuck, is_last = missing, missing == stuck

    def _pass(
        self, each: Waiting, staged: StagedRecords, deliver: Deliver, *, is_last: bool
    ) -> int:
        """Returns how many records still lack a parent. The first pass counted all as stored."""
        stream, report, missing = each.plan.stream, self._context.report, 0
        each.mode.guard.sharing.judge_a_second_pass()

        def pieces() -> Iterator[list[Payload]]:
            nonlocal missing
            for piece in staged.payloads():
                rows = zip(
                    piece, self._own_rows(each, piece), self.postponed(each, piece), strict=True
                )
                payloads = [
                    payload
                    for payload, row, is_postponed in rows
                    if (row.fate is Fate.STORED if row else is_postponed)
                ]
                resolved = self._resolvers[stream].resolve(payloads)
                valid, rejections = resolved.sifted()
                report.count(stream, stored=-len(payloads if is_last else valid))
                missing += len(rejections)
                if not is_last:
                    self.keep_for_the_next_pass(each, payloads, resolved.causes)
                elif rejections:
                    deliver([], rejections)
                each.mode.staged.add(valid)  # A merge may have to compare its rows once more.
                yield valid

        with report.finishing(stream):
            deliver(pieces())
        self._parents[each.plan.table].note_new_rows()
        return missing

    def _waits(self, each: Waiting, payloads: list[Payload]) -> Iterator[tuple[int | None, int]]:
        resolved = self._resolvers[each.plan.stream].resolve(payloads)
        refusals = self._context.channels.rejections(resolved.payloads)
        refused = {rejection.record for rejection in refusals}
        for n, row in enumerate(self._own_rows(each, payloads)):
            if row and row.fate is Fate.COMING:
                if n in resolved.causes or payloads[n].record in refused:
                    yield None, int(row.id)
                yield from ((int(id), int(row.id)) for id in resolved.awaited.get(n, ()))

    def _own_rows(self, each: Waiting, payloads: list[Payload]) -> list[Row | None]:
        if not payloads:
            return []
        parent = self._parents[each.plan.table]
        keys = list(map(canonical, keys_in([p.body for p in payloads], parent.key)))
        return list(map(parent.rows(set(keys) - {b"[]"}).get, keys))


def _mark(payload: Payload) -> bytes:
    """The same before and after its references are ids."""
    return xxh3_128_digest(payload.record.data)

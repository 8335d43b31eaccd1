"""`overwrite_strategy: merge`: write what changed, delete what vanished, and keep every `_id`.

Nothing is sent until the source has finished. So a failed or short source changes nothing, and
where merging turns out to be impossible the whole table is still at hand to swap in.
"""

import re
from collections.abc import Iterator
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths
from connector_kit.output import Output
from destination_ingress.records import Payload, Record, long_json
from destination_ingress.records.json_text import join_members
from destination_ingress.report.report import Report
from destination_ingress.targets.base import Deliver
from destination_ingress.targets.convex.deployment.pacing import KEYED_WEIGHT
from destination_ingress.targets.convex.encode.mapping import documents_encoder
from destination_ingress.targets.convex.modes.comparison import Comparison
from destination_ingress.targets.convex.modes.documents import (
    as_stored,
    key_document,
    key_of,
)
from destination_ingress.targets.convex.modes.spooling import Context, SpoolingWriter
from destination_ingress.targets.convex.modes.swap import swap_in
from destination_ingress.targets.convex.plan.naming import field_name
from destination_ingress.targets.convex.plan.table import TablePlan

_TO_WRITE = "SELECT sent_id FROM differences WHERE wanted"
# A row is not spared if the source deleted it after the record that was rejected.
_FORGET_THE_DELETED = """
    DELETE FROM spared WHERE rowid IN (
        SELECT spared.rowid FROM spared JOIN (
            SELECT key, max(position) AS deleted_at FROM sent
            WHERE stream = ? AND deletes GROUP BY key
        ) USING (key) WHERE stream = ? AND position < deleted_at
    )
"""
_NUL = re.compile(rb"\\u0000")


class Merge(SpoolingWriter):
    is_compared = True

    def __init__(self, plan: TablePlan, context: Context) -> None:
        super().__init__(plan, context)
        silent = Report(Output(lambda _lines: None), [plan.stream])
        self._encode_key = documents_encoder([plan], silent)
        self._vanished = (
            "FROM differences WHERE NOT wanted "
            f"AND key NOT IN (SELECT key FROM spared WHERE stream = {self.sent.number})"
        )

    def note_rejected(self, record: Record) -> None:
        """The source still has this record, so its row is spared."""
        super().note_rejected(record)
        text = _only(memoryview(record.data), self.plan.incoming_key)
        key_fields = Record(record.stream, record.position, text.encode(), strict=False)
        for document in as_stored([p.body for p in self._encode_key([key_fields]).payloads]):
            row = (self.sent.number, record.position, key_of(document, self.plan.key))
            self.context.spool.run("INSERT INTO spared VALUES (?, ?, ?)", *row)

    def finish(self, deliver: Deliver) -> None:
        if (comparison := self._compare()) is None:
            swap_in(self.sent, self.context)
            return
        added, deleted, changed, unchanged = self._counts(comparison)
        refused = 0
        if added or changed or deleted or not comparison.held:
            self.context.client.add_indexes({self.plan.table: self.plan.key})
            refused = self._write(deliver)
            if refused == added + changed + unchanged > 0:
                raise self.every_record_rejected()
            deliver(self._deletes())
        self.context.report.count(self.plan.stream, unchanged=unchanged)
        self.context.report.output.info(
            f'Merged table "{self.plan.table}": {added} added, {changed} changed, '
            f"{deleted} deleted, {unchanged} unchanged."
            + f" Convex refused {refused} of those added or changed."
            * bool(refused)
        )

    def preview(self) -> None:
        report, stream = self.context.report, self.plan.stream
        if (comparison := self._compare()) is None:
            report.count(stream, stored=self.sent.row_count())
            return
        added, deleted, changed, unchanged = self._counts(comparison)
        report.count(stream, stored=added + changed, deleted=deleted, unchanged=unchanged)
        report.output.info(
            f'A merge of table "{self.plan.table}" would add {added}, change {changed} and delete '
            f"{deleted} rows, and leave {unchanged} unchanged."
        )

    def _write(self, deliver: Deliver) -> int:
        """Returns how many were set aside, such as for an id that only Convex knows to be wrong."""
        tally = self.context.report.tallies[self.plan.stream]
        rejected_before = tally.rejected
        deliver(self.sent.payloads(_TO_WRITE))
        return tally.rejected - rejected_before

    def _compare(self) -> Comparison | None:
        """None if the table cannot be merged into, which the user is then told."""
        self.refuse_to_empty_it_by_mistake()
        self.warn_of_repeated_keys()
        if self.rejected:
            self.context.spool.run(_FORGET_THE_DELETED, self.sent.number, self.sent.number)
        rows = self.context.reader.rows(self.plan.table)
        comparison = Comparison(self.sent, rows, keeps_rows=False)
        if not (obstacle := self._obstacle(comparison)):
            added, deleted, _, _ = self._counts(comparison)
            self.refuse_a_short_table(comparison.held + added - deleted, comparison.held)
            return comparison
        self.refuse_a_short_table(self.sent.row_count(), comparison.held)
        self.context.announce_swap(self.plan, obstacle)
        if self.rejected:
            self.context.report.warn_once(
                self.plan.stream,
                f"the old rows of its {self.rejected} rejected record(s) go with the rest.",
            )
        return None

    def _counts(self, comparison: Comparison) -> tuple[int, int, int, int]:
        """The rows to add, delete and change, and those that are right already."""
        added, extra, changed = comparison.differences
        ((deleted,),) = self.context.spool.run(f"SELECT count(*) {self._vanished}")
        return added, deleted, changed, comparison.held - extra - changed

    def _obstacle(self, comparison: Comparison) -> str | None:
        if comparison.keyless:
            return f"{comparison.keyless} of its old rows lack the primary key"
        if comparison.has_duplicate_keys():
            return "its old rows have duplicate keys"
        spool = self.context.spool
        for piece in spool.pieces(f"SELECT key {self._vanished}"):
            if not all(_can_be_sent(msgspec.json.decode(key)) for (key,) in piece):
                return "the key of an old row holds a value that an import cannot name"
        if self._has_confusable_keys():
            return "Convex cannot tell some of its keys apart, as one continues another"
        return None

    def _has_confusable_keys(self) -> bool:
        """Convex's look-up of "a" also finds "a", a NUL and anything more; of {}, also {"": 1}."""
        spool = self.context.spool
        keys = "SELECT key FROM held UNION ALL SELECT key FROM differences"
        odd = f"SELECT key FROM ({keys}) WHERE instr(key, ?) OR instr(key, ?)"
        spool.run("CREATE TABLE IF NOT EXISTS shorter (key BLOB)")
        spool.run("DELETE FROM shorter")
        for piece in spool.pieces(odd, _NUL.pattern[1:], b'{"":'):
            if any(b'{"":' in key for (key,) in piece):
                return True
            cuts = [(key[: nul.start()] + b'"]',) for (key,) in piece for nul in _NUL.finditer(key)]
            spool.run_many("INSERT INTO shorter VALUES (?)", cuts)
        return bool(spool.run("SELECT 1 FROM shorter LIMIT 1")) and bool(
            spool.run(f"SELECT 1 FROM ({keys}) WHERE key IN (SELECT key FROM shorter) LIMIT 1")
        )

    def _deletes(self) -> Iterator[list[Payload]]:
        for piece in self.context.spool.pieces(f"SELECT key {self._vanished}"):
            bodies = [key_document(key, self.plan.key) for (key,) in piece]
            # No line of the input stands for these. A delete travels as two messages.
            records = [Record(self.plan.stream, 0, body) for body in bodies]
            yield [Payload(r, r.data, weight=2 * KEYED_WEIGHT, deletes=True) for r in records]


def _only(text: memoryview, paths: KeyPaths) -> str:
    """The JSON with nothing but these fields, as any other could be why it was rejected."""
    if () in paths:
        return str(text, "utf-8")
    try:
        fields = long_json.members(text)
    except (ValueError, RecursionError):  # It is no object, so it holds no key.
        return "{}"
    below = {n: tuple(path[1:] for path in paths if path[0] == n) for n, *_ in paths if n in fields}
    return join_members({name: _only(fields[name], rest) for name, rest in below.items()})


def _can_be_sent(value: Any) -> bool:
    """Not so an int64, nor bytes or NaN, which an export writes as an object with a `$` name."""
    if isinstance(value, dict):
        return all(field_name(name) == name and _can_be_sent(v) for name, v in value.items())
    return all(map(_can_be_sent, value)) if isinstance(value, list) else type(value) is not int

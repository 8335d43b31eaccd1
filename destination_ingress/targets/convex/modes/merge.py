"""A merge: write what changed, delete what vanished, and keep every `_id`.

A row that holds our key is ours. Any other is the app's, and stays.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import msgspec

from connector_kit.catalog import KeyPaths
from connector_kit.output import Output
from destination_ingress.records import Encoded, Record, long_json
from destination_ingress.records.json_text import join_members
from destination_ingress.report.findings import key_text
from destination_ingress.report.report import Report
from destination_ingress.targets.base import Deliver
from destination_ingress.targets.convex.encode.documents import as_stored
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.encode.keys import finds_other_rows, key_of
from destination_ingress.targets.convex.guards import keys, ownership
from destination_ingress.targets.convex.guards.survey import Survey
from destination_ingress.targets.convex.guards.table import TableGuard
from destination_ingress.targets.convex.modes.base import Context, StagedMode
from destination_ingress.targets.convex.modes.comparison import Comparison
from destination_ingress.targets.convex.modes.replace import Replace, replacement
from destination_ingress.targets.convex.plan.naming import field_name

_TO_WRITE = "SELECT sent_id FROM differences WHERE wanted"
# A row is not spared if the source deleted it after the record that was rejected.
_FORGET_THE_DELETED = """
    DELETE FROM spared WHERE rowid IN (
        SELECT spared.rowid FROM spared JOIN (
            SELECT key, max(position) AS deleted_at FROM staged
            WHERE stream = ? AND deletes GROUP BY key
        ) USING (key) WHERE stream = ? AND position < deleted_at
    )
"""


class Changes(NamedTuple):
    added: int
    changed: int
    deleted: int
    unchanged: int


class Merge(StagedMode):
    is_compared = True
    changes: Changes
    keyless = 0  # The app's rows, which stay.
    instead: Replace | None = None  # Where merging turns out not to be possible.

    def __init__(self, guard: TableGuard, context: Context) -> None:
        super().__init__(guard, context)
        self._vanished = (
            "FROM differences WHERE NOT wanted "
            f"AND key NOT IN (SELECT key FROM spared WHERE stream = {self.staged.number})"
        )

    def note_rejected(self, record: Record) -> None:
        """The source still has this record, so its row is spared."""
        super().note_rejected(record)
        text = _only(memoryview(record.data), self.plan.incoming_key)
        key_fields = Record(record.stream, record.position, text.encode(), strict=False)
        for document in as_stored([p.body for p in self._encode_key([key_fields]).payloads]):
            row = (self.staged.number, record.position, key_of(document, self.plan.key))
            self.staged.file.run("INSERT INTO spared VALUES (?, ?, ?)", *row)

    def judge(self, *, is_whole: bool) -> None:
        why = self.guard.key_change
        if not self.staged.has_one_row_a_key:
            why = "the stream repeats its primary key on rows that differ"
        if why := why or self.compare(is_whole=is_whole):
            self.instead = replacement(self.guard, self.context, why)
            self.instead.staged = self.staged
            self.instead.judge(is_whole=is_whole)

    def apply(self, deliver: Deliver) -> None:
        if self.instead:
            self.instead.apply(deliver)
            return
        report, stream, changes = self.context.report, self.plan.stream, self.changes
        self.remember(self.guard.memory.before_adding(is_merged=True))
        refused = 0
        if changes.added or changes.changed or changes.deleted or not changes.unchanged:
            self.add_index()
            refused = self._write(deliver)
            if refused == changes.added + changes.changed + changes.unchanged > 0:
                raise self.every_record_rejected()
            for piece in self.staged.file.pieces(f"SELECT key {self._vanished}"):
                self.context.delete(self.plan, [key for (key,) in piece])
                report.count(stream, deleted=len(piece))
        report.count(stream, unchanged=changes.unchanged)
        report.output.info(
            f'Merged table "{self.plan.table}": {changes.added} added, {changes.changed} changed, '
            f"{changes.deleted} deleted, {changes.unchanged} unchanged."
            + (f" Convex refused {refused} of those added or changed." if refused else "")
        )

    def describe(self) -> None:
        if self.instead:
            self.instead.describe()
            return
        report, (added, changed, deleted, unchanged) = self.context.report, self.changes
        report.count(self.plan.stream, stored=added + changed, deleted=deleted, unchanged=unchanged)
        report.output.info(
            f'A merge of table "{self.plan.table}" would add {added}, change {changed} and delete '
            f"{deleted} rows, and leave {unchanged} unchanged."
        )

    @cached_property
    def _encode_key(self) -> Callable[[list[Record]], Encoded]:
        silent = Report(Output(lambda _: None), [self.plan.stream])
        return Encoder([self.plan], silent, by_cursor=False).encode

    def _write(self, deliver: Deliver) -> int:
        """Returns how many were set aside, such as for an id that only Convex knows to be wrong."""
        tally = self.context.report.tallies[self.plan.stream]
        rejected_before = tally.rejected
        is_partial = self.guard.sharing.has_partial_records
        ids = f"{_TO_WRITE} UNION {self.staged.of_repeated_keys}" if is_partial else _TO_WRITE
        deliver(self.staged.payloads(ids, one_a_key=not is_partial))
        return tally.rejected - rejected_before

    def compare(self, *, is_whole: bool) -> str | None:
        """Returns why the table has to be replaced whole instead, if it does."""
        file, survey = self.staged.file, Survey(self.plan.key)
        if self.rejected:
            file.run(_FORGET_THE_DELETED, self.staged.number, self.staged.number)
        rows = survey.watching(self.context.deployment.rows(self.plan.table))
        comparison = Comparison(self.staged, rows, keeps_rows=False, sharing=self.guard.sharing)
        self.guard.judge_survey(survey)
        if why := self.guard.key_change or self._why_keyless_rows_go(survey):
            return why
        if why := self._obstacle(comparison):
            if not (self._may_swap_repeated_keys or self.guard.is_taken_over):
                raise ownership.refusal(self.plan, why, "Mend or remove that row.")
            return why
        self.keyless = comparison.keyless
        added, extra, changed = comparison.differences
        ((deleted,),) = file.run(f"SELECT count(*) {self._vanished}")
        self.changes = Changes(added, changed, deleted, comparison.held - extra - changed)
        if deleted > comparison.held - deleted:
            self.guard.judge_deleting_most(survey, self.staged.fields_of_every_record)
        self.guard.judge_size(comparison.held + added - deleted, comparison.held, is_whole=is_whole)
        return None

    @property
    def _may_swap_repeated_keys(self) -> bool:
        """If our own last overwrite stored them, or a refresh is to undo what appends repeated."""
        memory = self.guard.memory
        if memory.record is None or memory.record.key:
            return memory.record is None and self.plan.stream.is_refreshed
        was_swapped = memory.has_only_our_keyless_rows and memory.record.mode == "overwrite"
        return was_swapped or self.plan.stream.is_refreshed

    def _why_keyless_rows_go(self, survey: Survey) -> str | None:
        """No import can delete a row without its key, so they go only with the whole table."""
        guard, record = self.guard, self.guard.memory.record
        is_new_to_us = not (survey.keyed or (record and record.key) or not guard.memory.row_count)
        may_go = guard.is_taken_over and not (
            survey.keyed
            and ownership.referring_tables(self.plan, self.context.deployment, self.context.records)
        )
        if survey.keyless and (is_new_to_us or may_go or guard.memory.has_only_our_keyless_rows):
            return f"{survey.keyless} of its old rows lack the primary key"
        return None

    def _obstacle(self, comparison: Comparison) -> str | None:
        plan = self.plan
        if key := comparison.repeated_key():
            return f"it holds the key {key_text(keys.shown(key, plan))} twice"
        record = self.guard.memory.record
        null_is_the_apps = record and record.key and not record.has_null_in_a_key
        for piece in self.staged.file.pieces(f"SELECT key {self._vanished}"):
            for (key,) in piece:
                parts = msgspec.json.decode(key)
                if null_is_the_apps and None in parts:
                    fault = "has a null that the source never sent"
                elif finds_other_rows(parts[-1]) or not (
                    plan.needs_tagged_values or _can_be_sent(parts)
                ):
                    fault = "an import cannot name"
                else:
                    continue
                return f"an old row has the key {key_text(keys.shown(key, plan))}, which {fault}"
        return None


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

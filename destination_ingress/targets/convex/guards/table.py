"""One table's guard: it judges a run by what earlier runs recorded, and by what the table holds."""

from collections.abc import Callable, Iterable
from contextlib import suppress

from connector_kit.reading.change_log import ChangesUnknown
from destination_ingress.records import Payload
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.row_ids import IdsFile, RowIds
from destination_ingress.targets.convex.encode.seen import Seen
from destination_ingress.targets.convex.guards import input, keys, ownership
from destination_ingress.targets.convex.guards.memory import TableMemory
from destination_ingress.targets.convex.guards.sharing import Sharing, why_no_function
from destination_ingress.targets.convex.guards.survey import Survey, count_stored, fields_under
from destination_ingress.targets.convex.own_tables.tables import TableRecords
from destination_ingress.targets.convex.plan.old_rows import OldRows
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import TablePlan

_OMIT_THEM = "Where the source has a field of such a name too, omit or rename it in the config."
_MERGE_INSTEAD = (
    "Give the stream a primary key and let it merge, which patches the rows once you have run "
    "`destination-ingress init` and deployed."
)


class TableGuard:
    """The `judge_` methods raise a refusal, and change nothing. They are in the order of a run."""

    def __init__(
        self,
        plan: TablePlan,
        seen: Seen,
        options: PlanOptions,
        deployment: Deployment,
        records: TableRecords,
    ) -> None:
        self.plan = plan
        self.memory = TableMemory(plan, seen, options, deployment, records)
        self.sharing = Sharing(plan, self.memory, deployment)
        self.is_taken_over = options.takes_over(plan.table)
        self._options = options
        self._deployment = deployment
        self._records = records
        self._can_look = records.are_kept
        self._protects = self.memory.row_count > 0 and not self.is_taken_over
        self._must_look = False  # At the first record, so that a quiet stream costs no reading.
        self._survey: Survey | None = None  # By the plan's key.

    def judge_plan(self) -> None:
        plan, memory = self.plan, self.memory
        if plan.key and plan.unindexable_key:
            raise keys.cannot_be_indexed(plan)
        if memory.record and self._protects:
            ownership.refuse_another_stream(plan, memory.record)
        self._refuse_a_changed_key()
        if self.sharing.uses_function:
            return
        if plan.key and self._protects and memory.known and not self.key_change:
            possible = self._possible_apps_fields()
            # A merge reads the table anyway, so it need not be read now on a mere chance.
            if possible is None and plan.old_rows is OldRows.KEEP:
                why = "only reading it all would show the app's fields"
                is_indexed = self._deployment.schema.index_on(plan.table, plan.key)
                self._must_look = not (is_indexed and self.sharing.patches(why))
            elif possible and not self.sharing.patches_around(possible):
                self._look_for_apps_fields()  # They may be only on the app's own rows.

    @property
    def waits_for_the_end(self) -> bool:
        """Whether records that only add or update can be judged only once they have all come."""
        is_unsure = self._has_unknown_keys or self.plan.stream.origin != "source"
        is_unsure |= bool(self._anothers_fields)
        return bool(self.memory.unmatched_rules or (self.plan.key and is_unsure))

    def judge_new_ids(self, why: str) -> None:
        """For a swap or a clear. `why` completes "it would be replaced whole, as ..."."""
        plan, memory = self.plan, self.memory
        if self.is_taken_over:
            return
        ownership.refuse_losing_an_index(plan, self._deployment)
        if memory.row_count or not self._can_look:
            ownership.refuse_dangling_references(plan, self._deployment, self._records, why)
        is_asked = self._options.overwrite_strategy in ("atomic", "clear")
        if memory.record and memory.record.is_merged and not is_asked:
            raise ownership.merged_before(plan, why)
        if memory.known and memory.is_shared:
            raise ownership.apps_rows(plan)

    def judge_reading_from_the_start(self, first: list[Payload]) -> None:
        """Only the rows can tell whether a table with no record is this stream's or the app's."""
        plan = self.plan
        if plan.key or self.memory.record or not self.memory.row_count:
            return
        held, sent = count_stored(first, self._deployment.rows(plan.table), plan.id_field)
        if held * 2 > min(sent, self.memory.row_count):
            raise input.already_stored(plan)

    def judge_records(self) -> None:
        if self._must_look:
            self._must_look = False
            self._look_for_apps_fields()
        self.sharing.judge_records()
        self._refuse_a_changed_key()

    @property
    def key_change(self) -> str | None:
        """How the key differs from the stored one, by all that is known so far."""
        key, record, sent = self.plan.key, self.memory.record, self.memory.seen.key_kinds
        if not key or self.memory.planned_key_change:
            return self.memory.planned_key_change
        if record and record.key:
            stored = [record.key_types[record.key.index(path)] for path in key]
            return keys.change_of_kind(key, stored, sent)
        return keys.change_of_kind(key, self._survey.key_kinds, sent) if self._survey else None

    def judge_input(self) -> None:
        input.refuse_unmatched_rules(self.plan, self.memory.unmatched_rules)
        if self.plan.is_key_chosen:
            input.refuse_a_missing_key_part(self.plan, self.memory.seen)

    def judge_upsert(self, sent_keys: Callable[[], Iterable[bytes]]) -> None:
        plan = self.plan
        if plan.key and self._has_unknown_keys:
            self._read()
            self._refuse_a_changed_key()
            self.judge_survey(self._read())
            self._refuse_a_renamed_key(self._read())
        if others := self._on_rows_of(sent_keys, self._anothers_fields):
            raise ownership.anothers_fields(plan, others)
        may_erase = plan.key and plan.is_loaded_over and not self.sharing.uses_function
        sent, ours = self.memory.seen.fields, self.memory.our_fields
        if not (may_erase and self._protects and sent and ours):
            return
        lacking = self._on_rows_of(sent_keys, ours - sent)
        if lacking and not self.sharing.patches(f"the input lacks {ownership.names(lacking)}"):
            raise input.fewer_columns(plan, lacking, why_no_function(plan, self._deployment))

    def judge_survey(self, survey: Survey) -> None:
        """The rows that hold our key are about to be written whole."""
        self._survey = survey
        foreign = self.memory.not_ours(survey.keyed_fields)
        if self.is_taken_over:
            self.sharing.taken_fields = foreign
        elif foreign and self._protects and not self.sharing.patches_around(foreign):
            why_not = why_no_function(self.plan, self._deployment)
            advice = f"It can patch the rows instead. {why_not}" if why_not else _OMIT_THEM
            raise ownership.apps_fields(self.plan, foreign, advice)
        if not self.memory.known:
            self.memory.adopted_fields = survey.keyed_fields - foreign

    def judge_deleting_most(
        self, survey: Survey, fields_of_every_record: Callable[[], set[str]]
    ) -> None:
        """In a table that is new to us, the name of the key alone does not make the rows ours."""
        is_new_to_us = self._protects and not self.memory.known
        if is_new_to_us and not fields_of_every_record() <= survey.common_fields:
            raise ownership.apps_rows(self.plan)

    def is_too_short(self, new: int, old: int | None, *, is_whole: bool) -> bool:
        return input.is_too_short(new, old, self._options.min_overwrite_percent, is_whole=is_whole)

    def judge_size(self, new: int, old: int | None, *, is_whole: bool) -> None:
        if self.is_too_short(new, old, is_whole=is_whole):
            raise input.too_short(self.plan, new, old, self._options.min_overwrite_percent)

    def judge_replacement(self, fields_of_every_record: Callable[[], set[str]]) -> None:
        """Every row is about to go. The table is looked at anew, as the source can be slow."""
        table, memory, reader = self.plan.table, self.memory, self._deployment.reader
        if self.is_taken_over or not self._can_look or not (count := reader.count(table)):
            return
        record = memory.known
        is_plain = record and not (record.key or record.is_being_written or reader.has_export)
        if is_plain and self._possible_apps_fields() == set():
            # On the free plan reading is metered, and here only the newest row can tell anything.
            survey = Survey(()).of([list(filter(None, [reader.newest_row(table)]))])
        else:
            survey = Survey(record.key if record else ()).of(reader.rows(table))
        foreign = memory.not_ours(survey.fields)
        if record is None:
            fits = not foreign and fields_of_every_record() <= survey.common_fields
            are_ours = fits and memory.row_count > 0
        elif record.key:
            are_ours = not survey.keyless
        else:
            # An append that was cut short leaves rows of any age, a replacement only old or new.
            is_all_new = record.row_count is None or survey.oldest > record.saved_at
            fits = survey.newest <= record.saved_at or (record.is_being_written and is_all_new)
            are_ours = fits and (record.row_count is None or count <= record.row_count)
        if not are_ours:
            raise ownership.apps_rows(self.plan)
        if foreign:
            raise ownership.apps_fields(self.plan, foreign, _MERGE_INSTEAD)

    @property
    def _has_unknown_keys(self) -> bool:
        """Whether it has rows that were not matched on a recorded key, as appended ones are not."""
        known = self.memory.known
        return self.memory.row_count > 0 and not (known and known.key and known.mode != "append")

    @property
    def _anothers_fields(self) -> set[str]:
        """A source may drop a column of its own, but not one that another job stored."""
        plan = self.plan
        may_erase = plan.key and self._protects and not (plan.is_loaded_over or plan.is_partial)
        return self.memory.anothers_fields if may_erase else set()

    def _refuse_a_changed_key(self) -> None:
        if self.plan.old_rows is OldRows.KEEP and (change := self.key_change):
            raise keys.refusal(self.plan, change)

    def _refuse_a_renamed_key(self, survey: Survey) -> None:
        """No row holds the key, yet they are ours, or look so but for as many fields as it has."""
        if survey.keyed or not self._protects:
            return
        unknown = self.memory.not_ours(survey.fields)
        is_alike = 0 < len(unknown) <= len(self.plan.key) and survey.fields - unknown
        if self.memory.has_only_our_keyless_rows or (is_alike and not self.memory.known):
            raise ownership.no_row_has_the_key(self.plan, unknown)

    def _look_for_apps_fields(self) -> None:
        """Where Convex lists changes, only the rows that changed since the last look are read."""
        reader, table, memory = self._deployment.reader, self.plan.table, self.memory
        with suppress(ChangesUnknown):
            if memory.record and memory.record.checked_at:
                changes = reader.changes(table, memory.record.checked_at)
                pages = ([bytes(r.value) for r in batch if not r.deleted] for batch in changes)
                if not memory.not_ours(Survey(self.plan.key).of(pages).keyed_fields):
                    memory.checked_at = changes.cursor
                    return
        self._deployment.output.info(
            f'Reading table "{table}" to look for fields of the app\'s. To spare that, declare its '
            "fields in schema.ts, or deploy the function that `destination-ingress init` writes."
        )
        with suppress(ChangesUnknown):
            if (now := reader.now()) is not None:
                cursor = reader.changes(table, now).start()
                if not memory.not_ours(self._read().keyed_fields):
                    memory.checked_at = cursor
        self.judge_survey(self._read())

    def _possible_apps_fields(self) -> set[str] | None:
        """At least those that any row has, if that can be learned without reading the rows."""
        declared = self._deployment.schema.fields(self.plan.table)
        if declared is not None and not self.memory.not_ours(declared):
            return set()
        fields = self._deployment.reader.columns(self.plan.table) or declared
        return None if fields is None else self.memory.not_ours(fields)

    def _on_rows_of(self, sent_keys: Callable[[], Iterable[bytes]], fields: set[str]) -> set[str]:
        """Which of these an upsert would erase. The record also lists fields that have gone."""
        plan = self.plan
        if self._survey:
            fields &= self._survey.keyed_fields
        elif fields:
            fields &= self._deployment.reader.columns(plan.table) or fields
        rows = self._deployment.rows(plan.table)
        return fields and fields & fields_under(sent_keys(), rows, plan.key)

    def _read(self) -> Survey:
        plan = self.plan
        if self._survey is None:
            self._survey, ids = Survey(plan.key), RowIds(IdsFile())
            ids.read(self._survey.watching(self._deployment.rows(plan.table)), plan.key)
            if plan.old_rows is OldRows.KEEP and (key := ids.repeated_key()):
                raise keys.held_twice(plan, key)
        return self._survey

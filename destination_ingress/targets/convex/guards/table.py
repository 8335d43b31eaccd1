"""One table's guard: it judges a run by what earlier runs recorded, and by what the table holds."""

from collections.abc import Callable
from functools import cached_property

from msgspec.structs import replace

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Payload
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.guards import input, keys, ownership
from destination_ingress.targets.convex.guards.survey import Survey
from destination_ingress.targets.convex.guards.written import Written
from destination_ingress.targets.convex.own_tables.tables import TableRecord, TableRecords
from destination_ingress.targets.convex.plan.old_rows import OldRows
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import TablePlan

_MOST_FIELDS = 4000  # An array holds 8,192, and a row 1 MiB.
_MOST_NAME_CHARACTERS = 200_000


class TableGuard:
    """The `judge_` methods raise a refusal, and change nothing."""

    def __init__(
        self, plan: TablePlan, options: PlanOptions, deployment: Deployment, records: TableRecords
    ) -> None:
        self.plan = plan
        self.written = Written(plan)
        self.is_taken_over = options.takes_over(plan.table)
        self._options = options
        self._deployment = deployment
        self._records = records
        self._survey: Survey | None = None
        self._has_begun = False
        # An empty table has nothing to lose, and what was recorded of its rows is void.
        self.has_rows = records.are_kept and deployment.row_count(plan.table) > 0
        self.record = records.get(plan.table) if self.has_rows else None
        self._protects = self.has_rows and not self.is_taken_over

    # Before the source is read.

    def judge_plan(self) -> None:
        plan, record = self.plan, self.record
        if record and self._protects:
            ownership.refuse_another_stream(plan, record)
        if plan.old_rows is OldRows.KEEP and record and (change := self._planned_key_change):
            raise keys.refusal(plan, change)
        if plan.key and self._protects and self._is_known and not self.key_change:
            # A merge reads the table anyway, so it need not be read now on a mere chance.
            self._refuse_apps_fields(reads_if_unsure=plan.old_rows is OldRows.KEEP)

    @property
    def waits_for_the_end(self) -> bool:
        """Whether records that only add or update can be judged only once they have all come."""
        plan = self.plan
        is_unsure = self.has_rows and not (self._is_known and self.record and self.record.key)
        is_loaded = plan.stream.origin != "source"
        return bool(self._unmatched_rules or (plan.key and (is_unsure or is_loaded)))

    def judge_new_ids(self, why: str) -> None:
        """For a swap or a clear. `why` completes "it would be replaced whole, as ..."."""
        plan, deployment = self.plan, self._deployment
        if self.is_taken_over:
            return
        ownership.refuse_losing_an_index(plan, deployment)
        if deployment.schema.referrers(plan.table) and (
            self.has_rows or not self._records.are_kept
        ):
            ownership.refuse_new_ids(plan, deployment, why)
        if self.record and self.record.is_merged and plan.old_rows is not self._forced:
            raise ownership.refusal(
                plan,
                f"earlier runs merged it and kept its _ids, and now {why}, so all would be new",
                'Keep its key, or set overwrite_strategy to "atomic".',
            )
        if self._is_known and self._is_shared:
            raise ownership.apps_rows(plan)

    # While it is read.

    def judge_records(self, payloads: list[Payload]) -> None:
        self.written.add(payloads)
        if self.plan.old_rows is OldRows.KEEP and (change := self.key_change):
            raise keys.refusal(self.plan, change)

    @property
    def key_change(self) -> str | None:
        """How the key differs from the stored one, by all that is known so far."""
        key, record, survey = self.plan.key, self.record, self._survey
        if not key or self._planned_key_change:
            return self._planned_key_change
        if record and record.key:
            stored = [record.key_types[record.key.index(path)] for path in key]
            return keys.change_of_kind(key, stored, self.written.key_kinds)
        if survey and survey.key == key:
            return keys.change_of_kind(key, survey.key_kinds, self.written.key_kinds)
        return None

    # At its end, for a mode that has kept the records.

    def judge_input(self) -> None:
        input.refuse_unmatched_rules(self.plan, self._unmatched_rules)
        if self.plan.is_key_chosen:
            input.refuse_a_missing_key_part(self.plan, self.written)

    def judge_upsert(self) -> None:
        plan, record, sent = self.plan, self.record, self.written.fields
        if not (self.has_rows and plan.key):
            return
        if not (self._is_known and record and record.key):
            self.judge_survey(survey := self._read(plan.key))
            if change := self.key_change:
                raise keys.refusal(plan, change)
            self._refuse_a_renamed_key(survey)
        if self._protects and plan.stream.origin != "source" and sent is not None:
            stored = self._stored_among(self._known_fields(self._our_fields) - sent)
            if stored:
                raise input.fewer_columns(plan, stored)

    def judge_survey(self, survey: Survey) -> None:
        """The rows that hold our key are about to be written whole."""
        self._survey = survey
        if self._protects and (fields := self._not_ours(survey.keyed_fields)):
            raise ownership.apps_fields(self.plan, fields)

    def judge_replacement(self, fields_of_every_record: Callable[[], set[str]]) -> None:
        """Every row is about to go. The table is looked at anew, as the source can be slow."""
        plan, record, reader = self.plan, self.record, self._deployment.reader
        if self.is_taken_over or not self._records.are_kept:
            return
        if not (count := reader.count(plan.table)):
            return
        if not (record and self._is_known):
            survey = Survey(()).of(self._deployment.rows(plan.table))
            fits = not self._not_ours(survey.fields)
            if not (fits and self.has_rows and fields_of_every_record() <= survey.common_fields):
                raise ownership.apps_rows(plan)
            return
        if record.key or reader.has_export or self._possible_apps_fields() != set():
            survey = Survey(record.key).of(self._deployment.rows(plan.table))
        else:  # On the free plan reading is metered, and only the newest row can tell anything.
            survey = Survey(()).of([list(filter(None, [reader.newest_row(plan.table)]))])
        has_grown = (record.row_count is not None and count > record.row_count) or (
            survey.newest > record.saved_at and not record.is_being_written
        )
        if survey.keyless if record.key else has_grown:
            raise ownership.apps_rows(plan)
        if fields := self._not_ours(survey.fields):
            raise ownership.apps_fields(plan, fields)

    def judge_size(self, new: int, old: int | None, *, is_whole: bool) -> None:
        percent = self._options.min_overwrite_percent
        if input.is_too_short(new, old, percent, is_whole=is_whole):
            raise input.too_short(self.plan, new, old, percent)

    @property
    def has_only_our_rows(self) -> bool:
        """Whether earlier runs, with no key, wrote all that the table holds."""
        return bool(self.record and self._is_known and not (self.record.key or self._is_shared))

    # What is remembered.

    def record_before_writing(self, most_rows: int | None = None) -> TableRecord:
        """A field is on record before a row has it, or a killed run's would pass for the app's."""
        saved = self._records.get(self.plan.table)
        if not (saved and (self.has_rows or self._has_begun)):
            saved = replace(self._new_record(), is_adopted=not self.has_rows)
        self._has_begun = True
        is_shared = saved.is_shared or self._is_shared
        return replace(
            self._added_to(saved), is_shared=is_shared, row_count=most_rows, is_being_written=True
        )

    def record_before_adding(self, *, is_merged: bool = False) -> TableRecord:
        """As above, where rows stay and are matched on the plan's key, which the guards accept."""
        record = self.record_before_writing()
        if not self.plan.key:
            return record
        is_merged |= record.is_merged
        return replace(
            self._with_the_key(record), is_adopted=True, is_merged=is_merged, is_being_written=False
        )

    def record_a_replacement(self, row_count: int, *, has_key: bool) -> TableRecord:
        """The table now holds this run's rows and no others."""
        record = self._added_to(self._new_record())
        if saved := self._records.get(self.plan.table):
            record.id = saved.id
        self._has_begun = False
        return replace(self._with_the_key(record) if has_key else record, row_count=row_count)

    def record_after_writing(self) -> TableRecord | None:
        """Also after a failure. A table with a key needs no count."""
        saved = self._records.get(self.plan.table)
        if not (self._has_begun and saved) or saved.key:
            return None
        count = self._deployment.reader.count(saved.table)
        most = count if saved.row_count is None else min(count, saved.row_count)
        return replace(saved, row_count=most, is_being_written=False)

    def _new_record(self) -> TableRecord:
        return TableRecord(table=self.plan.table, stream="", mode="")

    def _added_to(self, record: TableRecord) -> TableRecord:
        stream, written = self.plan.stream, self.written
        fields = None
        if record.fields is not None and written.fields is not None:
            fields = sorted({*record.fields, *written.fields, *self._adopted_fields})
            if len(fields) > _MOST_FIELDS or sum(map(len, fields)) > _MOST_NAME_CHARACTERS:
                fields = None
        return replace(
            record,
            stream=stream.name,
            namespace=stream.namespace,
            mode=stream.mode,
            cursor=stream.cursor,
            fields=fields,
            names=written.names,
            matched_rules=sorted({*record.matched_rules, *written.matched_rules}),
        )

    def _with_the_key(self, record: TableRecord) -> TableRecord:
        key = self.plan.key
        kinds = [set(each) for each in self.written.key_kinds]
        for path, each in zip(key, kinds, strict=True):
            if path in record.key:
                each.update(record.key_types[record.key.index(path)])
        return replace(
            record,
            key=key,
            key_conversions=keys.conversions(self.plan),
            key_types=list(map(sorted, kinds)),
            hash_key=self._fingerprint,
        )

    # What the table holds.

    @property
    def _is_known(self) -> bool:
        return self.record is not None and self.record.is_adopted

    @property
    def _is_shared(self) -> bool:
        record = self.record
        if record is None or record.key:
            return False
        count = self._deployment.row_count(record.table)
        return record.is_shared or (record.row_count is not None and count > record.row_count)

    @property
    def _forced(self) -> OldRows | None:
        strategy = self._options.overwrite_strategy
        return OldRows(strategy) if strategy in ("atomic", "clear") else None

    @cached_property
    def _planned_key_change(self) -> str | None:
        return keys.planned_change(self.plan, self._options, self.record) if self.record else None

    @cached_property
    def _fingerprint(self) -> str | None:
        return keys.fingerprint(self.plan, self._options)

    @property
    def _unmatched_rules(self) -> set[str]:
        saved = self._records.get(self.plan.table)
        return self.written.unmatched_rules - set(saved.matched_rules if saved else ())

    @property
    def _our_fields(self) -> set[str] | None:
        """None if any may be. With no record to go by, those that the stream has are."""
        record, sent, fields = self.record, self.written.fields, self.plan.fields
        if record and (self._is_known or record.fields is None):
            return None if record.fields is None else set(record.fields)
        listed = (fields.listed_names.get(name, name) for name in fields.children)
        named = {*listed, self._options.record_id_field, *(record.fields or () if record else ())}
        return None if sent is None else sent | {name for name in named if name}

    @property
    def _adopted_fields(self) -> set[str]:
        if self._is_known or not self._survey:
            return set()
        return self._survey.keyed_fields - self._not_ours(self._survey.keyed_fields)

    def _not_ours(self, fields: set[str]) -> set[str]:
        return set() if (ours := self._our_fields) is None else fields - ours

    def _known_fields(self, otherwise: set[str] | None) -> set[str]:
        return (self._survey.keyed_fields if self._survey else otherwise) or set()

    def _possible_fields(self) -> set[str] | None:
        """At least those that any row has, if that can be learned without reading the rows."""
        table, deployment = self.plan.table, self._deployment
        declared = deployment.schema.fields(table)
        if declared is not None and not self._not_ours(declared):
            return declared
        return deployment.reader.columns(table) or declared

    def _possible_apps_fields(self) -> set[str] | None:
        return None if (fields := self._possible_fields()) is None else self._not_ours(fields)

    def _refuse_apps_fields(self, *, reads_if_unsure: bool) -> None:
        possible = self._possible_apps_fields()
        if possible or (possible is None and reads_if_unsure):
            self.judge_survey(self._read(self.plan.key))  # Only the app's own rows may have them.

    def _stored_among(self, fields: set[str]) -> set[str]:
        """Those that a row with our key still has. The record also lists fields that have gone."""
        if fields and not self._survey:
            fields = fields & (self._deployment.reader.columns(self.plan.table) or fields)
        return fields & self._read(self.plan.key).keyed_fields if fields else fields

    def _refuse_a_renamed_key(self, survey: Survey) -> None:
        """No row holds the key, yet they are ours, or look so but for as many fields as it has."""
        if survey.keyed or not self._protects:
            return
        unknown = self._not_ours(survey.fields)
        is_alike = 0 < len(unknown) <= len(self.plan.key) and survey.fields - unknown
        if self.has_only_our_rows or (is_alike and not self._is_known):
            old = f", though they have {ownership.names(unknown)}" if unknown else ""
            change = f"none of its rows has the key {keys.key_label(self.plan.key)}{old}"
            raise ownership.refusal(
                self.plan,
                f"{change}, so each could end up there twice",
                "Give the key its old name, or overwrite the table.",
                "add these rows",
            )

    def _read(self, key: KeyPaths) -> Survey:
        if self._survey is None or self._survey.key != key:
            self._survey = Survey(key).of(self._deployment.rows(self.plan.table))
        return self._survey

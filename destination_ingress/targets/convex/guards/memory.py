"""What earlier runs recorded of one table, and what this run adds to that."""

from functools import cached_property

from msgspec.structs import replace

from destination_ingress.state.resuming import keeps_a_position, resumes
from destination_ingress.targets.convex.columns import column_types, types_after
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.encode.seen import Seen
from destination_ingress.targets.convex.guards import keys
from destination_ingress.targets.convex.own_tables.tables import TableRecord, TableRecords
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.table import TablePlan

_MOST_FIELDS = 4000  # An array holds 8,192, and a row 1 MiB.
_MOST_NAME_CHARACTERS = 200_000


class TableMemory:
    """The methods `before_` and `after_` give the record to save at that moment."""

    def __init__(
        self,
        plan: TablePlan,
        seen: Seen,
        options: PlanOptions,
        deployment: Deployment,
        records: TableRecords,
    ) -> None:
        self.seen = seen
        self.checked_at: str | None = None  # See `TableRecord`.
        self.adopted_fields: set[str] = set()  # Of older rows that were found to fit the stream.
        self.row_count = deployment.row_count(plan.table) if records.are_kept else 0
        # What was recorded of a table's rows is void once it is empty.
        self.record = records.get(plan.table) if self.row_count else None
        self._plan = plan
        self._column_types = column_types(plan)
        self._options = options
        self._deployment = deployment
        self._records = records
        self._has_begun = False
        self._id_at_first = saved.id if (saved := records.get(plan.table)) else None

    @property
    def known(self) -> TableRecord | None:
        """The record, if it speaks for all that the connector ever wrote there."""
        return self.record if self.record and self.record.is_adopted else None

    @property
    def id(self) -> str | None:
        """Of the rows that the table holds now. None while it has none of ours."""
        saved = self._records.get(self._plan.table)
        return saved.id if saved and (self.record or saved.id != self._id_at_first) else None

    @property
    def holds_its_increments(self) -> bool:
        """Whether increments or a whole read of this very stream are known to be in it."""
        if not (record := self.record):
            return False
        is_a_copy = record.is_incremental or record.mode == "overwrite"
        return is_a_copy and (record.namespace, record.stream) == self._plan.stream.id

    @property
    def listed_fields(self) -> set[str]:
        """The stored names of those that the catalog lists."""
        root = self._plan.root
        return {name for name in root.stored_names(root.listed).values() if name}

    @property
    def anothers_fields(self) -> set[str]:
        """If another job wrote last, the recorded fields that this one's stream does not have."""
        record, stream = self.record, self._plan.stream
        writer = record and (record.namespace, record.stream, record.origin)
        if not record or writer == (*stream.id, stream.origin):
            return set()
        return set(record.fields or ()).difference(self.listed_fields, self.seen.fields or ())

    @property
    def is_shared(self) -> bool:
        """Whether a table with no key has grown between our runs."""
        if not (record := self.record) or record.key:
            return False
        has_grown = record.row_count is not None and self.row_count > record.row_count
        return record.is_shared or has_grown

    @property
    def has_only_our_keyless_rows(self) -> bool:
        return bool(self.known and not (self.known.key or self.is_shared))

    @property
    def our_fields(self) -> set[str] | None:
        """None if any may be. With no record to go by, those that the stream has are."""
        record, sent = self.record, self.seen.fields
        if record and record.fields is None:
            return None
        recorded = set(record.fields or ()) if record else set()
        if self.known:
            return recorded
        named = {name for name in (*self.listed_fields, self._options.record_id_field) if name}
        return None if sent is None else sent | named | recorded

    def not_ours(self, fields: set[str]) -> set[str]:
        return set() if (ours := self.our_fields) is None else fields - ours

    @property
    def unmatched_rules(self) -> set[str]:
        """Those that hide a field which no record of any run has had."""
        saved = self._records.get(self._plan.table)
        return self.seen.unmatched_rules - set(saved.matched_rules if saved else ())

    @cached_property
    def planned_key_change(self) -> str | None:
        record = self.record
        return keys.planned_change(self._plan, self._fingerprint, record) if record else None

    def before_adding(self, *, is_merged: bool = False) -> TableRecord:
        """A field is on record before a row has it, or a killed run's would pass for the app's."""
        record = self._before_writing(most_rows=None)
        if not self._plan.key:
            return record
        is_merged |= record.is_merged
        record = replace(record, is_adopted=True, is_merged=is_merged, is_being_written=False)
        return self._with_the_key(record)

    def before_replacing(self, new_rows: int) -> TableRecord:
        """Until that is done, the table may hold the old rows or the new ones."""
        return self._before_writing(most_rows=max(self.row_count, new_rows))

    def after_replacing(self, row_count: int, *, has_key: bool) -> TableRecord:
        record = self._with_this_run(self._new_record())
        record.is_incremental = keeps_a_position(self._plan.stream)
        self._has_begun = False
        return replace(self._with_the_key(record) if has_key else record, row_count=row_count)

    def after_the_run(self, *, has_stored: bool, added: int | None) -> TableRecord | None:
        """Also after a failure, when `added` is unknown. A table with a key needs no count."""
        saved = self._records.get(self._plan.table)
        if saved and self.checked_at and not self._has_begun:
            return replace(saved, checked_at=self.checked_at)
        if not (self._has_begun and saved) or saved.key:
            return None
        if added is None or saved.row_count is not None:
            count = self._deployment.reader.count(saved.table)
        else:  # Any row that another added meanwhile shows as growth at the next run.
            count = self.row_count + added
        most = count if saved.row_count is None else min(count, saved.row_count)
        is_incremental = saved.is_incremental or (has_stored and resumes(self._plan.stream))
        return replace(saved, row_count=most, is_being_written=False, is_incremental=is_incremental)

    def _before_writing(self, most_rows: int | None) -> TableRecord:
        saved = self._records.get(self._plan.table)
        if not (saved and (self.row_count or self._has_begun)):
            saved = replace(self._new_record(), is_adopted=not self.row_count)
        self._has_begun = True
        return replace(
            self._with_this_run(saved),
            is_shared=saved.is_shared or self.is_shared,
            row_count=most_rows,
            is_being_written=True,
        )

    def _new_record(self) -> TableRecord:
        return TableRecord(table=self._plan.table, stream="", mode="")

    def _with_this_run(self, record: TableRecord) -> TableRecord:
        stream, seen, fields = self._plan.stream, self.seen, None
        if record.fields is not None and seen.fields is not None:
            fields = sorted({*record.fields, *seen.fields, *self.adopted_fields})
            if len(fields) > _MOST_FIELDS or sum(map(len, fields)) > _MOST_NAME_CHARACTERS:
                fields = None
        held = {} if stream.replaces_rows else dict(record.column_types)
        return replace(
            record,
            stream=stream.name,
            namespace=stream.namespace,
            origin=stream.origin,
            mode=stream.mode,
            cursor=stream.cursor,
            fields=fields,
            checked_at=self.checked_at,
            column_types=types_after(held, self._column_types) if fields else [],
            references=[(each.path, each.table) for each in self._plan.references],
            names=self._plan.names.as_json(),
            matched_rules=sorted(
                {*record.matched_rules, *(self._plan.unlisted_hiding_rules - seen.unmatched_rules)}
            ),
        )

    def _with_the_key(self, record: TableRecord) -> TableRecord:
        key = self._plan.key
        old = dict(zip(record.key, record.key_types, strict=True))
        sent = zip(key, self.seen.key_kinds, strict=True)
        return replace(
            record,
            key=key,
            key_conversions=keys.conversions(self._plan),
            key_types=[sorted({*kinds, *old.get(path, ())}) for path, kinds in sent],
            has_null_in_a_key=record.has_null_in_a_key or self.seen.has_null_in_a_key,
            hash_key=self._fingerprint,
        )

    @cached_property
    def _fingerprint(self) -> str | None:
        return keys.fingerprint(self._plan, self._options)

"""Convex behind the target interface."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import islice

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.platform import on_platform
from connector_kit.retry import RetryPolicy
from connector_kit.workers import together
from destination_ingress.records import (
    Encoded,
    Note,
    Payload,
    Record,
    Rejection,
    State,
    payloads_by_stream,
)
from destination_ingress.records.columns import Expected
from destination_ingress.records.paths import field_label
from destination_ingress.report.report import Report
from destination_ingress.state.owners import Table
from destination_ingress.state.resuming import resumes
from destination_ingress.state.store import Store
from destination_ingress.targets.base import Deliver, Job, Limits, Mode, Send, Target, Verifier
from destination_ingress.targets.convex.channels.choice import Channels
from destination_ingress.targets.convex.channels.streaming import StreamingChannel
from destination_ingress.targets.convex.channels.upload import UploadChannel
from destination_ingress.targets.convex.columns import expected_columns
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.guards.loops import refuse_writing_what_is_read
from destination_ingress.targets.convex.guards.sharing import with_placeholders
from destination_ingress.targets.convex.guards.survey import Survey
from destination_ingress.targets.convex.guards.table import TableGuard
from destination_ingress.targets.convex.links.graph import Graph
from destination_ingress.targets.convex.links.linker import Linker
from destination_ingress.targets.convex.modes.base import Context, StagedMode
from destination_ingress.targets.convex.own_tables.digests import Digests
from destination_ingress.targets.convex.own_tables.generations import Generations
from destination_ingress.targets.convex.own_tables.redaction import RedactingTable
from destination_ingress.targets.convex.own_tables.rejected_streams import is_cdc
from destination_ingress.targets.convex.own_tables.sync_state import StateInConvex
from destination_ingress.targets.convex.own_tables.tables import TableRecord, TableRecords
from destination_ingress.targets.convex.plan.choices import Defer, Warn
from destination_ingress.targets.convex.plan.table import TablePlan, plan_tables, table_names
from destination_ingress.targets.convex.session import Session
from destination_ingress.targets.convex.settings import ConvexSettings
from destination_ingress.targets.convex.verifier import TableVerifier

_PASSED_POSITIONS = 30
_GUARDS_OFF = (
    "so the connector cannot remember what it wrote. These guards are off: against a changed key, "
    "against erasing the app's rows and fields, against a short overwrite of a table that it "
    "cannot count, against overlapping runs, and against repeating rows after a failed append."
)


class ConvexTarget(Target):
    _encoder: Encoder
    _job: Job
    _is_prepared = False
    rejected_records: RedactingTable
    graph: Graph
    _linker: Linker

    def __init__(self, settings: ConvexSettings, report: Report, policy: RetryPolicy) -> None:
        self.deployment = deployment = Deployment(settings, report.output, policy)
        deployment.meter_with(report.meter)
        self.records = TableRecords(deployment)
        self.plans: dict[Stream, TablePlan] = {}
        self.limits = deployment.api.throttle.upper_limits
        self.rejected_records = RedactingTable(deployment, self.plans)
        self._settings = settings
        self._report = report
        self._errors_for_a_record: list[ConfigError] = []
        self._guards: dict[Stream, TableGuard] = {}
        self._unplaced: set[Stream] = set()  # Read from the start, until their first records.
        self._bytes: Counter[Stream] = Counter()  # Of the documents, in a dry run.
        self._modes: dict[Stream, Mode] = {}
        self._fronts: dict[Stream, Mode] = {}  # The same, but for a linked table.
        self._session = session = Session(deployment, self.records, self.plans, settings, report)
        streaming = StreamingChannel(deployment, self.plans, session, report)
        self._channels = Channels(streaming, deployment, report)
        self._context = Context(
            options=settings,
            deployment=deployment,
            report=report,
            channels=self._channels,
            delete=self._channels.delete,
            upload=UploadChannel(deployment, session, report),
            appends=session.appends,
            generations=Generations(deployment),
            records=self.records,
            digests=Digests(deployment),
        )

    def current_limits(self) -> Limits:
        return self.deployment.api.throttle.limits

    def check(self) -> None:
        deployment, output = self.deployment, self._report.output
        if not deployment.is_current:
            if self._settings.overwrite_strategy == "atomic":
                raise ConfigError(
                    'overwrite_strategy "atomic" needs /api/import, which the 2023 "ingress" API '
                    'does not have. Set overwrite_strategy to "auto", or upgrade the deployment.'
                )
            output.warn(
                f'The deployment has the 2023 "ingress" API, {_GUARDS_OFF} Upgrading the '
                "deployment turns them on."
            )
        elif deployment.why_unreadable:
            output.warn(
                f"The deploy key may not read, {_GUARDS_OFF} A key with the permission "
                "deployment:data:view turns them on."
            )

    def expected_columns(self, stream: Stream, names: Sequence[str]) -> Mapping[str, Expected]:
        """A stream's plan depends on its columns' types, so this one is only a draft."""
        self._session.learn_ahead(table_names([stream], self._settings))
        (plan,) = self._plans_of([stream], lambda _text: None, lambda _error: None).values()
        return expected_columns(plan, names, self.deployment, self.records)

    def belong_to(self, job: Job) -> None:
        self._job = job

    def go_on_from(self, positions: Mapping[Stream, str]) -> None:
        self._session.appends.start(positions)
        for stream, append in self._session.appends.of.items():
            if record := self._guards[stream].memory.record:
                append.refuse_an_old_state(record.passed_positions)
        job = self._job
        knows_positions = job.command == "sync" or (job.keeps_state and not job.platform_job)
        if knows_positions and self._settings.unsure_append != "append_all":
            self._unplaced = {s for s in self.plans if resumes(s) and s not in positions}

    def plan(self, streams: list[Stream]) -> Mapping[Stream, Mode]:
        self._session.learn_ahead(table_names(streams, self._settings))
        self.check()
        self._make_plans(streams)
        refuse_writing_what_is_read(self.plans.values(), self._settings.deployment_url)
        self._session.begin(self._job)
        lanes = self.limits.concurrent_requests
        self._encoder = Encoder(self.plans.values(), self._report, lanes=lanes)
        self._linker = Linker(self.graph, self._context)
        for stream, plan in self.plans.items():
            key = f" on {', '.join(map(field_label, plan.key))}" if plan.key else ""
            self._report.output.info(
                f'Stream {stream.label} goes to table "{plan.table}" ({plan.mode_name}{key}).'
            )
            self._guards[stream] = TableGuard(
                plan, self._encoder.seen[stream], self._settings, self.deployment, self.records
            )
            self._channels.needs[stream] = self._guards[stream].sharing
            self._modes[stream], self._fronts[stream] = self._linker.modes_for(self._guards[stream])
        return self._fronts

    def prepare(self) -> None:
        """A mode that waits for the end adds its own index."""
        now = [p for s, p in self.plans.items() if p.index and not self._fronts[s].is_deferred]
        if now:
            self.deployment.api.add_indexes({plan.table: plan.index for plan in now})
        self.deployment.api.measure_round_trip()
        self.rejected_records.begin()
        self._is_prepared = True

    def encode(self, records: list[Record]) -> Encoded:
        if records and self._errors_for_a_record:
            raise self._errors_for_a_record[0]
        payloads, rejections = self._encoder.encode(records)
        for stream, group in payloads_by_stream(payloads).items() if self._unplaced else ():
            if stream in self._unplaced:
                self._unplaced.remove(stream)
                self._guards[stream].judge_reading_from_the_start(group)
        news = self._encoder.take_news()
        for stream in news:
            self._guards[stream].judge_records()
        if self._report.dry_run:
            for stream, group in payloads_by_stream(payloads).items():
                self._bytes[stream] += sum(len(payload.body) for payload in group)
        else:
            now = [self._guards[stream] for stream in news if not self._fronts[stream].is_deferred]
            self.records.save(guard.memory.before_adding() for guard in now)
        return Encoded(payloads, rejections)

    def leave_out_landed(
        self, payloads: list[Payload], states: list[State], *, is_last: bool
    ) -> tuple[list[Payload], list[Note]]:
        return self._session.appends.to_send(payloads, states, is_last=is_last)

    def request(self, batch: list[Payload]) -> Send:
        return self._channels.request(batch)

    def predict_rejections(self, batch: list[Payload]) -> list[Rejection]:
        return self._channels.rejections(batch)

    def preview(self, deliver: Deliver) -> None:
        self._linker.finish(deliver)
        for stream, size in self._bytes.items():
            if self._guards[stream].sharing.uses_function:  # A mutation is metered.
                tally = self._report.tallies[stream]
                self._report.meter(size * (tally.stored - tally.unchanged) // tally.received)

    def finish(self, deliver: Deliver) -> None:
        self._linker.finish(deliver)
        finished = [m for m in self._modes.values() if isinstance(m, StagedMode) and m.is_finished]
        for mode in finished:
            mode.settle(deliver)
        self._linker.count_dangling()
        self._context.generations.record([m.plan for m in finished if m.plan.stream.has_generation])

    def close(self, failure: BaseException | None) -> None:
        """A count that is not recorded only makes the next run's guards less strict."""
        can_write = isinstance(failure, Exception | None) and not isinstance(
            failure, TransientError
        )
        try:
            if self._is_prepared and can_write:
                with suppress(ConnectorError):
                    self._record_the_counts(has_failed=failure is not None)
                    self._note_what_outdates_rejected_records(has_failed=failure is not None)
                    self._channels.close()
        finally:
            self._session.end(failure)

    def _record_the_counts(self, *, has_failed: bool) -> None:
        if self._session.has_requests_in_doubt:  # Their rows would pass for the app's.
            return

        def record_of(stream: Stream) -> TableRecord | None:
            is_in_receipts = has_failed and self._session.appends.tell_every_row(stream)
            tally = self._report.tallies[stream]
            has_stored = tally.stored > 0 and not is_in_receipts
            added = None if has_failed else tally.stored - tally.unchanged
            record = self._guards[stream].memory.after_the_run(has_stored=has_stored, added=added)
            append = None if has_failed else self._session.appends.of.get(stream)
            if record and append and (passed := append.passed_position):
                record.passed_positions = [passed, *record.passed_positions][:_PASSED_POSITIONS]
            return record

        self.records.save(together(record_of, list(self._guards)))

    def _note_what_outdates_rejected_records(self, *, has_failed: bool) -> None:
        replaced, deleted = [], []
        for stream, mode in self._modes.items():
            if stream.replaces_rows and isinstance(mode, StagedMode) and mode.is_finished:
                replaced.append(self.plans[stream].table)
            elif self._report.tallies[stream].deleted or (has_failed and is_cdc(stream)):
                deleted.append(self.plans[stream].table)
        self.rejected_records.streams.end(replaced=replaced, may_have_deleted=deleted)

    def table_of(self, stream: Stream) -> Table:
        url, name = self._settings.deployment_url, self.plans[stream].table
        if not self.records.are_kept:
            return Table(url=url, name=name)
        memory = self._guards[stream].memory
        has_rows, would_repeat = memory.row_count > 0, memory.holds_its_increments
        would_repeat = self._session.appends.has_rows_of_another_job(stream) or would_repeat
        return Table(url=url, name=name, id=memory.id, has_rows=has_rows, would_repeat=would_repeat)

    def state_store(self, name: str) -> Store:
        return StateInConvex(name, self.deployment)

    def verifier(self, streams: list[Stream]) -> Verifier:
        if not self.plans:
            self.deployment.do_without_a_schema_if_refused()
            self._make_plans(streams)
        return TableVerifier(self.graph, self.deployment, self.records)

    def _make_plans(self, streams: list[Stream]) -> None:
        # Airbyte's Clear lists only the cleared streams. It sends no record, and so leaks none.
        may_be_a_clear = on_platform() and all(stream.replaces_rows for stream in streams)
        defer = self._errors_for_a_record.append if may_be_a_clear else None
        plans = self._plans_of(streams, self._report.output.warn, defer)
        plans = {stream: with_placeholders(plan, self.deployment) for stream, plan in plans.items()}
        self.graph = Graph(plans, self.deployment, self.records)
        self.plans |= self.graph.plans

    def _plans_of(
        self, streams: list[Stream], warn: Warn, defer: Defer | None
    ) -> dict[Stream, TablePlan]:
        return plan_tables(
            streams,
            self._settings,
            warn,
            defer,
            declared=self.deployment.schema.validator,
            remembered=self._remembered_names,
            columns=self._unrecorded_columns,
        )

    def _remembered_names(self, table: str) -> str | None:
        """What was recorded of a table's rows is void once it is empty."""
        record = self.records.get(table)
        return record.names if record and self.deployment.row_count(table) else None

    def _unrecorded_columns(self, table: str) -> Collection[str]:
        """Of a table that an earlier release or another connector wrote."""
        records, deployment = self.records, self.deployment
        if not records.are_kept or records.get(table) or not deployment.row_count(table):
            return ()
        first_page = islice(deployment.rows(table), 1)
        return deployment.reader.columns(table) or Survey(()).of(first_page).fields

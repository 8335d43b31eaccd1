"""Convex behind the target interface."""

from collections.abc import Mapping
from functools import partial

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.platform import on_platform
from connector_kit.retry import RetryPolicy
from destination_ingress.records import Encoded, Payload, Record, Rejection
from destination_ingress.records.paths import field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.base import Limits, Mode, Send, Target
from destination_ingress.targets.convex.channels.sender import Sender
from destination_ingress.targets.convex.deployment.client import ConvexClient
from destination_ingress.targets.convex.encode.mapping import Encode, documents_encoder
from destination_ingress.targets.convex.encode.mapping.newest import NewestCursor
from destination_ingress.targets.convex.encode.mapping.redaction import RedactingTable
from destination_ingress.targets.convex.guards.key_drift import KeyDrift, impatient_reader
from destination_ingress.targets.convex.guards.placeholders import Placeholders
from destination_ingress.targets.convex.modes import choose_writers
from destination_ingress.targets.convex.plan.table import TablePlan, plan_tables
from destination_ingress.targets.convex.schema.declared import DeclaredSchema
from destination_ingress.targets.convex.settings import ConvexSettings


class ConvexTarget(Target):
    _schema: DeclaredSchema
    _encode: Encode
    _newest: NewestCursor | None = None
    _hazards: list[KeyDrift | Placeholders]
    _writers: Mapping[Stream, Mode]

    def __init__(self, settings: ConvexSettings, report: Report, policy: RetryPolicy) -> None:
        self.plans: dict[Stream, TablePlan] = {}
        self._settings = settings
        self._report = report
        self._policy = policy
        self._errors_for_a_record: list[ConfigError] = []
        self._client = ConvexClient(settings, report.output, policy)
        self.limits = self._client.throttle.upper_limits
        self._sender = Sender(self._client, self.plans, report)
        self.rejected_records = RedactingTable(self._client, self.plans)

    def current_limits(self) -> Limits:
        return self._client.throttle.limits

    def check(self) -> None:
        self._schema = DeclaredSchema(self._client.connect())
        if self._settings.overwrite_strategy == "atomic" and not self._client.dialect.is_current:
            raise ConfigError(
                'overwrite_strategy "atomic" needs /api/import, which the 2023 "ingress" API '
                'does not have. Set overwrite_strategy to "clear", or upgrade the deployment.'
            )

    def plan(self, streams: list[Stream]) -> Mapping[Stream, Mode]:
        # Airbyte's Clear lists only the cleared streams. It sends no record, and so leaks none.
        may_be_a_clear = on_platform() and all(stream.replaces_rows for stream in streams)
        defer = self._errors_for_a_record.append if may_be_a_clear else None
        self.plans |= plan_tables(streams, self._settings, self._report.output.warn, defer)
        self.check()
        self._set_up_encoding()
        for stream, plan in self.plans.items():
            mode = "overwrite" if stream.replaces_rows else "upsert" if plan.key else "append"
            key = f" on {', '.join(map(field_label, plan.key))}" if plan.key else ""
            self._report.output.info(
                f'Stream {stream.label} goes to table "{plan.table}" ({mode}{key}).'
            )
        self._writers = choose_writers(
            self.plans.values(), self._settings, self._client, self._schema, self._report
        )
        return self._writers

    def prepare(self) -> None:
        """A writer that waits for the end adds its own index, as old rows may not allow one."""
        now = [p for s, p in self.plans.items() if p.index and not self._writers[s].is_deferred]
        if now:
            self._client.add_indexes({plan.table: plan.index for plan in now})
        self._client.measure_round_trip()

    def encode(self, records: list[Record]) -> Encoded:
        if records and self._errors_for_a_record:
            raise self._errors_for_a_record[0]
        payloads, rejections = self._encode(records)
        if self._newest:
            payloads = self._newest.winners(payloads)
        for hazard in self._hazards:
            hazard.look(payloads)
        return Encoded(payloads, rejections)

    def request(self, batch: list[Payload]) -> Send:
        return self._sender.request(batch)

    def predict_rejections(self, batch: list[Payload]) -> list[Rejection]:
        return self._sender.rejections([p for p in batch if not p.deletes], self._schema)

    def _set_up_encoding(self) -> None:
        plans, report, dialect = self.plans.values(), self._report, self._client.dialect
        self._encode = documents_encoder(plans, report, self.limits.concurrent_requests)
        if self._settings.dedup_winner == "newest_cursor":
            self._newest = NewestCursor(plans, report)
        self._hazards = [Placeholders(plans, report)]
        if dialect.is_current:  # The 2023 API cannot be asked for one row.
            reader = partial(impatient_reader, self._settings, dialect.client, self._policy)
            self._hazards.append(KeyDrift(plans, reader, report, self._policy.clock))

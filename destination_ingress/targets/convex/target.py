"""Convex behind the target interface."""

from collections.abc import Mapping

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.retry import RetryPolicy
from destination_ingress.plan.stream import StreamPlan, plan_streams
from destination_ingress.records import Encoded, Payload, Record, Rejection
from destination_ingress.records.paths import field_label
from destination_ingress.reporting.report import Report
from destination_ingress.targets.base import Limits, Send, StreamWriter, Target
from destination_ingress.targets.convex.api.client import ConvexClient
from destination_ingress.targets.convex.api.rejected_table import RejectedTable
from destination_ingress.targets.convex.api.sender import Sender
from destination_ingress.targets.convex.mapping import Encode, documents_encoder
from destination_ingress.targets.convex.overwrite import choose_writers
from destination_ingress.targets.convex.schema.declared import DeclaredSchema
from destination_ingress.targets.convex.settings import ConvexSettings


class ConvexTarget(Target):
    _schema: DeclaredSchema
    _encode: Encode
    _writers: Mapping[Stream, StreamWriter]

    def __init__(self, settings: ConvexSettings, report: Report, policy: RetryPolicy) -> None:
        self.plans: dict[Stream, StreamPlan] = {}
        self._settings = settings
        self._report = report
        self._client = ConvexClient(settings, report.output, policy)
        self.limits = self._client.throttle.upper_limits
        self._sender = Sender(self._client, self.plans, report)
        self.rejected_records = RejectedTable(self._client, self.plans)

    def current_limits(self) -> Limits:
        return self._client.throttle.limits

    def check(self) -> None:
        self._schema = DeclaredSchema(self._client.connect())
        if self._settings.overwrite_strategy == "atomic" and not self._client.dialect.is_current:
            raise ConfigError(
                'overwrite_strategy "atomic" needs /api/import, which the 2023 "ingress" API '
                'does not have. Set overwrite_strategy to "clear", or upgrade the deployment.'
            )

    def plan(self, streams: list[Stream]) -> Mapping[Stream, StreamWriter]:
        self.plans |= plan_streams(streams, self._settings)
        self.check()
        lanes = self.limits.concurrent_requests
        self._encode = documents_encoder(self.plans.values(), self._report, lanes)
        for stream, plan in self.plans.items():
            key = f" on {', '.join(map(field_label, plan.key))}" if plan.key else ""
            self._report.output.info(
                f'Stream {stream.label} goes to table "{plan.table}" ({stream.mode}{key}).'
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
        return self._encode(records)

    def request(self, batch: list[Payload]) -> Send:
        return self._sender.request(batch)

    def predict_rejections(self, batch: list[Payload]) -> list[Rejection]:
        return self._sender.rejections([p for p in batch if not p.deletes], self._schema)

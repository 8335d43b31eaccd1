"""Convex behind the target interface."""

from typing import Any

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.http import HttpError
from connector_kit.retry import AttemptFailed, RetriesExhausted, Retry, RetryPolicy
from destination_ingress.records import Record, Refused, by_stream
from destination_ingress.report import Report, field_label
from destination_ingress.targets.base import Send, Target
from destination_ingress.targets.convex.atomic import Spool
from destination_ingress.targets.convex.client import ConvexClient, Rows, Write, table_list
from destination_ingress.targets.convex.declared_schema import SCHEMA_MISMATCH, DeclaredSchema
from destination_ingress.targets.convex.encoder import (
    SPOOL_LANE,
    Encoder,
    document_of,
    make_delete_bare,
)
from destination_ingress.targets.convex.pacing import request_limits, write_budget
from destination_ingress.targets.convex.refusals import explain_failed_write, explain_refused_write
from destination_ingress.targets.convex.rejected_table import RejectedTable
from destination_ingress.targets.convex.tables import Table, plan_tables
from destination_ingress.targets.settings import ConvexSettings


class ConvexTarget(Target):
    _tables: dict[Stream, Table]
    _schema: DeclaredSchema
    _encoder: Encoder

    def __init__(self, settings: ConvexSettings, report: Report, policy: RetryPolicy) -> None:
        self.limits = request_limits(write_budget(settings), settings.max_concurrent_requests)
        self._settings = settings
        self._report = report
        self._client = ConvexClient(settings, report.output, policy)
        self._spool = Spool(self._client, report)
        self._rejected = RejectedTable(self._client, self.limits)

    def check(self) -> None:
        self._schema = DeclaredSchema(self._client.greet())
        if self._settings.overwrite_strategy == "atomic" and not self._client.dialect.is_current:
            raise ConfigError(
                'overwrite_strategy "atomic" needs /api/import, which the 2023 "ingress" API '
                'does not have. Set overwrite_strategy to "clear", or upgrade the deployment.'
            )

    def plan(self, streams: list[Stream]) -> None:
        self._tables = plan_tables(streams, self._settings.record_id_field)
        self.check()
        self._encoder = Encoder(
            self._tables.values(),
            self._report,
            lanes=self.limits.concurrent_requests,
            spooled=set(filter(self.defers, streams)),
        )
        for stream, table in self._tables.items():
            key = f" on {', '.join(map(field_label, table.key))}" if table.key else ""
            self._report.output.info(
                f'Stream {stream.label} goes to table "{table.name}" ({stream.mode}{key}).'
            )

    def prepare(self) -> None:
        tables = [t for t in self._tables.values() if t.index and not self.defers(t.stream)]
        if tables:
            self._client.add_indexes({table.name: table.index for table in tables})

    def encode(self, records: list[Record]) -> None:
        self._encoder.encode(records)

    def defers(self, stream: Stream) -> bool:
        return stream.mode == "overwrite" and self._settings.overwrite_strategy == "atomic"

    def start(self, streams: list[Stream]) -> None:
        names = [
            self._tables[stream].name
            for stream in streams
            if stream.mode == "overwrite" and not self.defers(stream)
        ]
        if names:
            self._client.clear(names)
            self._report.output.info(f"Cleared {table_list(names)}.")

    def request(self, batch: list[Record]) -> Send:
        if batch[0].lane == SPOOL_LANE:
            return lambda: self._add_to_spool(batch)
        groups = {self._tables[stream]: group for stream, group in by_stream(batch).items()}
        tables = list(groups)
        write = self._client.build_write(
            [Rows(t.name, t.index, [record.body for record in groups[t]]) for t in tables]
        )

        def send() -> None:
            try:
                self._write(write, tables)
            except Refused as refusal:
                if refusal.fault.reason != SCHEMA_MISMATCH or not self._get_past_schema(batch):
                    raise

        return send

    def rehearse(self, batch: list[Record]) -> None:
        self._blame([record for record in batch if not record.deleted], self._schema)
        if fault := next((record.fault for record in batch if record.fault), None):
            raise Refused(fault)

    def finish(self, stream: Stream) -> None:
        self._spool.swap_in(self._tables[stream])
        self._report.output.info(f'Swapped in table "{self._tables[stream].name}".')

    def keep_rejected(self, entries: list[dict[str, Any]]) -> bool:
        self._rejected.keep(entries)
        return True

    def _add_to_spool(self, batch: list[Record]) -> None:
        self.rehearse(batch)  # The import is all or nothing, and names no record.
        self._spool.add(batch)

    def _write(self, write: Write, tables: list[Table]) -> None:
        def on_retry(failure: AttemptFailed) -> None:
            self._report.retried(table.stream for table in tables)
            for table in tables:
                if failure.may_still_run and table.key:
                    self._report.warn_once(
                        table.stream,
                        "a request timed out and was sent again. If something in between "
                        "delivers the first one later, it can put back older versions of rows.",
                    )
                if failure.retry is Retry.UNKNOWN_OUTCOME and not table.index:
                    self._report.warn_once(
                        table.stream,
                        "a request that may have been stored was sent again, so table "
                        f'"{table.name}" may hold duplicate rows. record_id_field prevents that.',
                    )

        try:
            self._client.write(write, on_retry)
        except HttpError as error:
            raise explain_refused_write(error, write.tables) from None
        except RetriesExhausted as error:
            raise explain_failed_write(error, [t.name for t in tables if t.key]) from None

    def _get_past_schema(self, batch: list[Record]) -> bool:
        """Store a batch that the app's schema refused, if only its deletes were to blame."""
        if len(batch) == 1 and batch[0].deleted:
            # The schema refuses the upsert, so it also refuses the insert that a delete with no
            # row turns into. A bare delete is therefore safe, and its refusal means "gone".
            if not make_delete_bare(batch[0]):
                return True
        elif not self._vet(batch):
            return False
        self.request(batch)()
        return True

    def _vet(self, batch: list[Record]) -> bool:
        """Use the app's schema as it is now to find what it refuses, which saves splitting.

        True when only the upserts of deletes were to blame, and they have been taken out.
        """
        if not (records := [record for record in batch if not record.vetted]):
            return False
        self._blame(records, DeclaredSchema(self._client.declared_schema()))
        has_changed = False
        for record in records:
            record.vetted = True
            if record.deleted and record.fault:
                record.fault = None
                has_changed |= make_delete_bare(record)
        return has_changed and not any(record.fault for record in batch)

    def _blame(self, records: list[Record], schema: DeclaredSchema) -> None:
        for record in records:
            table = self._tables[record.stream].name
            if schema.declares(table):
                record.fault = schema.fault(table, document_of(record))

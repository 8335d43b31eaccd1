"""Streaming import: a batch of documents as one request, and what to do when Convex refuses it."""

from collections.abc import Mapping
from contextlib import suppress

import msgspec

from connector_kit.catalog import Stream
from connector_kit.errors import ConnectorError, TransientError
from connector_kit.http import HttpError
from connector_kit.retry import AttemptFailed, RetriesExhausted, Retry
from destination_ingress.records import Cause, Json, Note, Payload, Rejection, payloads_by_stream
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.report.report import Report
from destination_ingress.targets.base import BatchRefused, Send, halves
from destination_ingress.targets.convex.channels.refusals import (
    CONFLICT,
    TOO_LARGE,
    explain_conflicts,
    explain_failed_write,
    explain_refused_write,
)
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.import_api import TableWrite, Write, table_list
from destination_ingress.targets.convex.own_tables.receipts import Attempts, PartlyLanded
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.schema.declared import SCHEMA_MISMATCH, DeclaredSchema
from destination_ingress.targets.convex.session import Session

_DELETE_MARK = b',"%b":"deleted"}' % DELETED_AT.encode()
_CONFLICTS_BEFORE_SPLITTING = 2  # One may be chance.
_BUSY = Cause("conflict", "its row was being changed by something else", retryable=True)


class _Checked(Payload, frozen=True, gc=False, kw_only=True):
    """It was in a refused batch, and has been held against the app's schema since."""

    # Convex inserts a delete that finds no row, so an upsert goes first to make sure of one. But a
    # schema that refuses that upsert refuses that insert too, and then the delete can go alone.
    is_bare_delete: bool


class _HasLanded(Exception):
    """The answer was lost, and the receipt is there."""


class StreamingChannel:
    def __init__(
        self,
        deployment: Deployment,
        plans: Mapping[Stream, TablePlan],
        session: Session,
        report: Report,
    ) -> None:
        self._deployment = deployment
        self._api = deployment.api
        self._plans = plans
        self._session = session
        self._report = report

    def receipts_for(self, batch: list[Payload]) -> Send:
        """For notes, and for records of one table that went by another channel."""
        if not batch or batch[0].record.stream not in self._session.appends.of:
            return lambda: None
        return self.request(batch, with_rows=False)

    def request(self, batch: list[Payload], *, with_rows: bool = True) -> Send:
        groups = {self._plans[stream]: group for stream, group in payloads_by_stream(batch).items()}
        appends, receipts = self._session.appends.of, self._session.receipts
        told = {p: appends[p.stream].receipt(g) for p, g in groups.items() if p.stream in appends}
        notes = {plan.table: receipt.row for plan, receipt in told.items()}
        attempts = Attempts(receipts, notes) if receipts else None
        plans = list(groups) if with_rows else []
        rows = [
            TableWrite(
                plan.table, plan.index, [_delete(p) if p.deletes else p.body for p in groups[plan]]
            )
            for plan in plans
        ]
        write = self._api.build_write(rows, attempts.first_and_last_rows() if attempts else ())

        def send() -> None:
            if len(batch) > 1 and self._api.throttle.is_too_large(write.demand):
                raise BatchRefused(TOO_LARGE, resend=halves(batch))
            try:
                self._write(write, batch, plans, attempts)
                for plan, receipt in told.items() if attempts else ():
                    assert attempts
                    appends[plan.stream].note_landed(attempts.receipt_key(plan.table), receipt)
            except BatchRefused as refusal:
                if not with_rows and not (
                    isinstance(batch[0], Note) and len(batch) > 1
                ):  # No record is to blame.
                    raise ConnectorError(
                        f"A receipt is refused: {refusal.cause.message}."
                    ) from None
                if refusal.cause.reason != SCHEMA_MISMATCH:
                    raise
                if len(batch) > 1 or not _is_bare_delete(batch[0]):  # Else its row is gone.
                    raise self._narrowed_by_the_schema(batch, refusal) from None

        return send

    def delete(self, plan: TablePlan, keys: list[bytes], *, is_bare: bool = False) -> None:
        """Remove the rows of these keys. Each is a document that holds nothing but its key."""
        schema = self._deployment.schema
        if schema.declares(plan.table) and schema.cause(plan.table, msgspec.json.decode(keys[0])):
            is_bare = True
        try:
            messages = (_deletion(key, is_bare=is_bare) for key in keys)
            self._api.write_in_parts(plan.table, plan.key, messages)
        except HttpError as error:
            if error.reply.code != "SchemaEnforcementError":
                known = explain_refused_write(error, [plan.table])
                raise (error if isinstance(known, BatchRefused) else known) from None
            if len(keys) > 1:
                self.delete(plan, keys[: len(keys) // 2], is_bare=is_bare)
                self.delete(plan, keys[len(keys) // 2 :], is_bare=is_bare)
            elif not is_bare:  # A bare delete that is refused found no row.
                self.delete(plan, keys, is_bare=True)

    def rejections(self, batch: list[Payload], schema: DeclaredSchema) -> list[Rejection]:
        return [
            rejection
            for stream, group in payloads_by_stream(batch).items()
            for rejection in schema.rejections(self._plans[stream].table, group)
        ]

    def _write(
        self, write: Write, batch: list[Payload], plans: list[TablePlan], attempts: Attempts | None
    ) -> None:
        keyed_tables = [plan.table for plan in plans if plan.key]
        conflicts, first_k = 0, attempts.k if attempts else ""

        def body() -> bytes:
            if attempts and attempts.k != first_k:
                return write.body.replace(first_k.encode(), attempts.k.encode())
            return write.body

        def on_retry(failure: AttemptFailed) -> None:
            nonlocal conflicts
            self._report.retried(plan.stream for plan in plans)
            if failure.retry is Retry.UNKNOWN_OUTCOME:
                self._make_resending_safe(failure, plans, attempts)
            conflicts += failure.code == CONFLICT
            if conflicts >= _CONFLICTS_BEFORE_SPLITTING:
                split_if_a_row_may_be_busy()

        def split_if_a_row_may_be_busy() -> None:
            # One row that the app keeps changing fails the whole request. A smaller one is quicker,
            # so it can slip in between two changes. New rows meet no such conflict.
            if keyed_tables and len(batch) > 1:
                end(has_landed=False)
                raise BatchRefused(_BUSY, resend=halves(batch)) from None

        def end(*, has_landed: bool) -> None:
            if attempts:
                attempts.end(has_landed=has_landed)

        if attempts:
            attempts.begin()
        try:
            with suppress(_HasLanded):
                self._api.write(write, on_retry, body)
            end(has_landed=True)
        except HttpError as error:
            end(has_landed=False)
            raise explain_refused_write(error, write.tables) from None
        except RetriesExhausted as error:
            if error.last.code != CONFLICT:
                raise explain_failed_write(error, keyed_tables) from None
            split_if_a_row_may_be_busy()
            busy = batch[0].record if keyed_tables else None
            raise explain_conflicts(write.tables, busy, conflicts + 1) from None

    def _make_resending_safe(
        self, failure: AttemptFailed, plans: list[TablePlan], attempts: Attempts | None
    ) -> None:
        """The request may have landed, or may still. Raises unless it is to be sent again."""
        appended = [plan.table for plan in plans if not plan.index]
        try:
            if attempts and attempts.has_landed(may_land_in_part=not appended):
                raise _HasLanded
        except PartlyLanded:
            raise ConnectorError(
                f"{failure.reason}, and Convex had stored only a part of that request, so its "
                "limits on a transaction are below the defaults. A rerun may repeat rows of "
                f"{table_list(appended)}. record_id_field prevents that."
            ) from None
        if appended and not attempts:
            raise TransientError(
                f"{failure.reason}, for a request that appends to {table_list(appended)}. It may "
                "have been stored, so it is not sent again, and a rerun may repeat its rows. To "
                "outlast such a fault, use a current deployment and a key with the permission "
                "deployment:data:view, or set record_id_field."
            )
        for plan in plans if failure.may_still_run and not attempts else ():
            if plan.key:
                self._report.warn_once(
                    plan.stream,
                    "a request got no answer from Convex itself and was sent again. If the first "
                    "one still lands later, it can put back older versions of rows. A key with the "
                    "permission deployment:data:view lets the connector prevent that.",
                )

    def _narrowed_by_the_schema(self, batch: list[Payload], refusal: BatchRefused) -> BatchRefused:
        """Use the app's schema as it is now to find what it refuses, which saves splitting."""
        if len(batch) == 1 and batch[0].deletes:
            return BatchRefused(refusal.cause, resend=[[_checked(batch[0], is_bare_delete=True)]])
        if all(isinstance(payload, _Checked) for payload in batch):
            return refusal
        rejections = self.rejections(batch, self._deployment.fetch_schema_again())
        if not rejections and len(batch) == 1:
            return refusal
        refused = {rejection.record for rejection in rejections}
        rest = [
            _checked(payload, is_bare_delete=payload.record in refused)
            for payload in batch
            if payload.deletes or payload.record not in refused
        ]
        deletes = {payload.record for payload in batch if payload.deletes}
        culprits = [rejection for rejection in rejections if rejection.record not in deletes]
        return BatchRefused(refusal.cause, culprits, [rest] if rejections else halves(rest))


def _checked(payload: Payload, *, is_bare_delete: bool) -> Payload:
    return _Checked(
        payload.record,
        payload.body,
        payload.lane,
        payload.weight,
        payload.deletes,
        is_bare_delete=is_bare_delete,
    )


def _is_bare_delete(payload: Payload) -> bool:
    return isinstance(payload, _Checked) and payload.is_bare_delete


def _delete(payload: Payload) -> Json:
    return _deletion(bytes(payload.body), is_bare=_is_bare_delete(payload))


def _deletion(document: bytes, *, is_bare: bool) -> bytes:
    """Its messages' documents, one to a line."""
    marked = document[:-1] + _DELETE_MARK
    return marked if is_bare else document + b"\n" + marked

"""A table's batches as calls of the app's function, which patches and can write every type."""

import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import msgspec

from connector_kit.errors import ConfigError
from connector_kit.http import HttpError
from connector_kit.own_tables import CALLS_TABLE
from connector_kit.retry import AttemptFailed, RetriesExhausted
from destination_ingress.records import Cause, Payload, Record, Rejection
from destination_ingress.report.report import Report
from destination_ingress.targets.base import BatchRefused, Send
from destination_ingress.targets.convex.channels.refusals import (
    CONFLICT,
    TOO_LARGE,
    explain_conflicts,
)
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.functions import DEPLOY_IT, FunctionFailed
from destination_ingress.targets.convex.deployment.row_ids import REPEATED, IdsFile, RowIds
from destination_ingress.targets.convex.deployment.throttle import Demand
from destination_ingress.targets.convex.deployment.write_cost import TableWrite
from destination_ingress.targets.convex.encode.documents import canonical
from destination_ingress.targets.convex.encode.keys import keys_in
from destination_ingress.targets.convex.encode.patches import patch_of
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.plan.values import KEYED_WEIGHT
from destination_ingress.targets.convex.schema.declared import schema_cause

_ROWS_A_CALL = 500  # A call has one second of the function's own time.
_CONFLICTS_BEFORE_SPLITTING = 2
_STALE_MS = 24 * 3600 * 1000
# A failed call has no code, so these are Convex's words.
_OVER_A_CALLS_LIMIT = re.compile("too many (bytes|documents|reads|writes)|timed out", re.IGNORECASE)
_OVER_A_ROWS_LIMIT = re.compile("too (large|nested|long)|too many fields|the limit", re.IGNORECASE)
_TOO_LARGE_A_ROW = "with the fields that its row has already, it is over a limit of Convex's"


class _Row(msgspec.Struct, omit_defaults=True, gc=False):
    fields: Any
    unset: Sequence[str] = ()
    id: str | None = None
    delete: bool = False


class _Busy(Exception):
    """The app keeps changing a row of this call, and a smaller one may slip in."""


class Receipts:
    """Rows in which the function notes the last call that it stored. A call in flight has one."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._idle: list[dict[str, Any]] = []

    @contextmanager
    def next(self) -> Iterator[dict[str, Any]]:
        try:
            receipt = self._idle.pop()
        except IndexError:
            (outcome,) = self._write([_Row({"version": 1, "call": 0})])
            if "id" not in outcome:
                raise ConfigError(f'Remove the table "{CALLS_TABLE}" from schema.ts.') from None
            receipt = {"id": outcome["id"], "call": 0}
        receipt["call"] += 1
        try:
            yield receipt
        finally:
            self._idle.append(receipt)

    def remove(self) -> None:
        """This run's, and any that a killed run left a day ago."""
        if not (ids := [receipt["id"] for receipt in self._idle]):
            return
        if not self._deployment.why_unreadable:
            pages = self._deployment.reader.rows(CALLS_TABLE, is_small=True)
            rows = (msgspec.json.decode(row) for page in pages for row in page)
            ids += [r["_id"] for r in rows if r["_creationTime"] < time.time() * 1000 - _STALE_MS]
        self._write([_Row({}, id=id, delete=True) for id in ids[:_ROWS_A_CALL]])

    def _write(self, rows: list[_Row]) -> list[dict[str, Any]]:
        return self._deployment.functions.write(CALLS_TABLE, (), rows, Demand(0.0, 0.0))


class FunctionChannel:
    """For one table, from the moment that nothing else of this run writes to it."""

    def __init__(
        self,
        plan: TablePlan,
        mirrored: Callable[[], set[str]],
        deployment: Deployment,
        receipts: Receipts,
        report: Report,
    ) -> None:
        self._plan = plan
        self._mirrored = mirrored
        self._deployment = deployment
        self._receipts = receipts
        self._report = report
        self._index = deployment.schema.index_on(plan.table, plan.key)
        self._most_rows = _ROWS_A_CALL
        # Convex keeps an import's key index from functions. So without one of the app's, the table
        # is read once, and each row is named by its id.
        self._ids: RowIds | None = None
        self._lock = threading.Lock()
        # A larger batch would go as calls in turn, and leave the window half empty.
        throttle = deployment.api.throttle
        throttle.keep_within(_ROWS_A_CALL * KEYED_WEIGHT / throttle.upper_limits.weight_per_request)

    def request(self, batch: list[Payload]) -> Send:
        mirrored = self._mirrored() if self._plan.key else set()
        rows = [self._row(payload, mirrored) for payload in batch]

        def send() -> None:
            causes = self._send(batch, rows)
            verdicts = list(zip(batch, causes, strict=True))
            if culprits := [Rejection(p.record, cause) for p, cause in verdicts if cause]:
                stored = [payload for payload, cause in verdicts if not cause]
                raise BatchRefused(culprits[0].cause, culprits, resend=[], stored=stored)

        return send

    def delete(self, documents: list[bytes]) -> None:
        """Each holds nothing but a key."""
        records = (Record(self._plan.stream, 0, document) for document in documents)
        batch = [Payload(record, record.data, deletes=True) for record in records]
        if cause := next(
            filter(None, self._send(batch, [self._row(p, set()) for p in batch])), None
        ):
            raise ConfigError(f'A row of "{self._plan.table}" cannot be deleted: {cause.message}.')

    def _row(self, payload: Payload, mirrored: set[str]) -> _Row:
        if payload.deletes or not self._plan.key:
            return _Row(msgspec.Raw(bytes(payload.body)), delete=payload.deletes)
        fields, unset = patch_of(payload, self._plan, mirrored)
        return _Row(fields, unset or ())

    def _send(self, batch: list[Payload], rows: list[_Row]) -> list[Cause | None]:
        """In as many calls as it takes. Gives the cause for each record that was not stored."""
        size = self._most_rows
        if len(batch) <= size:
            try:
                return self._call(batch, rows)
            except (FunctionFailed, HttpError, _Busy) as error:
                if cause := self._judge(error, len(batch)):
                    return [cause]
                size = (len(batch) + 1) // 2
        parts = (slice(start, start + size) for start in range(0, len(batch), size))
        return [cause for part in parts for cause in self._send(batch[part], rows[part])]

    def _judge(self, error: Exception, rows: int) -> Cause | None:
        """None if the call should be halved."""
        detail = error.detail if isinstance(error, FunctionFailed) else ""
        if detail.startswith("Could not find") or "Could not find public function" in detail:
            raise ConfigError(f"convex/ingress.ts was removed during the run. {DEPLOY_IT}")
        if isinstance(error, HttpError) and error.reply.status != 413:
            raise error
        if rows > 1:
            if _OVER_A_CALLS_LIMIT.search(detail):
                self._most_rows = min(self._most_rows, (rows + 1) // 2)
            return None
        if isinstance(error, HttpError):
            return TOO_LARGE
        if _OVER_A_ROWS_LIMIT.search(detail):
            return Cause("too_large", _TOO_LARGE_A_ROW, detail=detail)
        raise error

    def _call(self, batch: list[Payload], rows: list[_Row]) -> list[Cause | None]:
        plan, throttle = self._plan, self._deployment.api.throttle
        bodies = [payload.body for payload in batch]
        demand = throttle.measure(
            [TableWrite(plan.table, plan.key, bodies)],
            weight=KEYED_WEIGHT * len(batch),
            json_bytes=sum(map(len, bodies)),
        )
        if len(batch) > 1 and throttle.is_too_large(demand):
            raise _Busy
        if self._index:
            outcomes = self._write(batch, rows, demand, index=self._index)
        else:
            keys = list(map(canonical, keys_in(bodies, plan.key))) if plan.key else []
            self._name_by_id(batch, rows, keys)
            with self._receipts.next() as receipt:
                outcomes = self._write(batch, rows, demand, receipt=receipt)
            with self._lock:
                if self._ids:
                    ids = zip(keys, (outcome.get("id") for outcome in outcomes), strict=True)
                    self._ids.put((key, id) for key, id in ids if id)
        return list(map(self._cause, batch, rows, outcomes))

    def _name_by_id(self, batch: list[Payload], rows: list[_Row], keys: list[bytes]) -> None:
        if not keys:
            return
        with self._lock:
            if not self._ids:
                ids = RowIds(IdsFile())
                ids.read(self._deployment.rows(self._plan.table), self._plan.key)
                self._ids = ids
            found = self._ids.of_keys(keys)
        for payload, row, key in zip(batch, rows, keys, strict=True):
            row.id = found.get(key)
            if row.id == REPEATED:
                raise self._repeated_key(payload)

    def _write(
        self, batch: list[Payload], rows: list[_Row], demand: Demand, **more: object
    ) -> list[dict[str, Any]]:
        plan, conflicts = self._plan, 0

        def on_retry(failure: AttemptFailed) -> None:
            nonlocal conflicts
            self._report.retried([plan.stream])
            conflicts += failure.code == CONFLICT
            if conflicts >= _CONFLICTS_BEFORE_SPLITTING and len(rows) > 1:
                raise _Busy from None

        try:
            functions = self._deployment.functions
            return functions.write(plan.table, plan.key, rows, demand, on_retry, **more)
        except RetriesExhausted as error:
            if error.last.code != CONFLICT:
                raise
            raise explain_conflicts([plan.table], batch[0].record, conflicts + 1) from None

    def _cause(self, payload: Payload, row: _Row, outcome: dict[str, Any]) -> Cause | None:
        if outcome.get("repeated"):
            raise self._repeated_key(payload)
        if "refused" not in outcome:
            return None
        schema, table = self._deployment.schema, self._plan.table
        document = msgspec.json.decode(msgspec.json.encode(row.fields))
        known = schema.declares(table) and schema.cause(table, document, is_patch="id" in outcome)
        return known or schema_cause("the app's schema.ts refuses it", str(outcome["refused"]))

    def _repeated_key(self, payload: Payload) -> ConfigError:
        return ConfigError(
            f'Table "{self._plan.table}" has several rows with the key of line '
            f"{payload.record.position} of stream {self._plan.stream.label}. Remove all but one."
        )

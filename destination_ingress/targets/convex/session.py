"""A run as the deployment knows it: its lock, its receipts and its row in the history."""

import threading
import time
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import msgspec

from connector_kit.bridge import Abandoned
from connector_kit.catalog import Stream
from connector_kit.errors import ConnectorError
from connector_kit.http import HttpError
from connector_kit.output import OutputClosed
from connector_kit.own_tables import (
    LOCKS_TABLE,
    RECEIPTS_TABLE,
    REJECTED_STREAMS_TABLE,
    RUNS_TABLE,
    TABLES_TABLE,
)
from connector_kit.retry import RetryPolicy
from destination_ingress.report.report import Report
from destination_ingress.targets.base import Job
from destination_ingress.targets.convex.appends.append import digest
from destination_ingress.targets.convex.appends.appends import Appends
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.import_api import TableWrite
from destination_ingress.targets.convex.own_tables.history import (
    History,
    PastRun,
    TableRun,
    had_company,
    now_ms,
)
from destination_ingress.targets.convex.own_tables.locks import (
    HEARTBEAT_SECONDS,
    Claim,
    Lock,
    Overlap,
)
from destination_ingress.targets.convex.own_tables.receipts import Receipts
from destination_ingress.targets.convex.own_tables.tables import TableRecords
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.settings import ConvexSettings

_DELETIONS_IN_A_REQUEST = 800  # Each reads up to three index ranges, of 4,096.
_DELETIONS_WITH_THE_RELEASE = 40
_TURNED_AWAY = "turned away"  # Such a run has written nothing, and leaves no row.
_SECONDS_AFTER_A_FAILURE = 3.0
_SECONDS_AFTER_A_SIGNAL = 0.3


class Session:
    """Where the deployment cannot be read, there is no lock and there are no receipts."""

    lock: Lock | None = None
    receipts: Receipts | None = None
    _run: PastRun | None = None
    _clock_error = 0.0  # The history has the server's times, which a wrong clock cannot spoil.

    def __init__(
        self,
        deployment: Deployment,
        records: TableRecords,
        plans: Mapping[Stream, TablePlan],
        options: ConvexSettings,
        report: Report,
    ) -> None:
        self.appends = Appends(deployment, options, report)
        self.imports: list[str] = []  # Those that may still be swapped in.
        self._deployment = deployment
        self._api = deployment.api
        self._records = records
        self._plans = plans
        self._report = report
        self._history: History | None = History(deployment)
        self._knew_nothing_at = time.time()
        self._is_over = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)

    def learn_ahead(self, tables: list[str]) -> None:
        """What planning these tables, and then `begin`, will ask for."""
        if self._deployment.is_current:
            own = [LOCKS_TABLE, RECEIPTS_TABLE, TABLES_TABLE, RUNS_TABLE]
            self._deployment.learn_together(
                counts=[TABLES_TABLE, *tables],
                own_rows=[TABLES_TABLE],
                more=[partial(self._api.lacking_indexes, own)] * (not self._report.dry_run),
            )

    def begin(self, job: Job) -> None:
        """Takes the lock. A dry run only reads what an append would go on from."""
        plans, name, now = self._plans.values(), f"{job.command}-{uuid.uuid4().hex[:12]}", now_ms()
        run = PastRun(
            id=name, name=name, command=job.command, tables=[], started_at=now, heartbeat_at=now
        )
        if not self._records.are_kept:
            self._run = None if self._report.dry_run else run
            return
        self.appends.plan(plans, job)
        claim = Claim(
            run=name,
            job=job.lock and digest(job.lock),
            attempt=job.attempt,
            tables=[plan.table for plan in plans],
            replaced=[plan.table for plan in plans if plan.stream.replaces_rows or job.is_alone],
            loads=self.appends.loads,
            imports=self.imports,
        )
        receipts = Receipts(self._deployment, claim)
        if self._report.dry_run:
            self._void_counts_of_parallel_runs(claim, [])
            self.appends.preview(receipts)
            return
        lock = Lock(self._deployment, claim)
        own = [lock.table, receipts, self._records.table, *filter(None, [self._history])]
        self._api.ensure_indexes({table.name: table.key for table in own})
        self.lock, self.receipts, self._run = lock, receipts, run
        now = now_ms()
        with lock.table.explaining():
            self._write_with_history([lock.claiming()])
        age_of_the_facts = abs(time.time() - self._knew_nothing_at)
        try:
            self._learn_what_the_lock_protects(claim, LOCKS_TABLE)
            lock.take()
            self._api.fence = lock
            self._clock_error, run.started_at = now - claim.created_ms, claim.created_ms
            if lock.has_another_written(within_seconds=age_of_the_facts):
                self._deployment.forget_the_tables()
                self._records.forget()
                self._learn_what_the_lock_protects(claim)
            self._void_counts_of_parallel_runs(claim, lock.others)
            self._heart.start()
            self.appends.begin(receipts, lock)
        except Overlap:
            run.outcome = _TURNED_AWAY
            raise

    def _learn_what_the_lock_protects(self, claim: Claim, *more: str) -> None:
        deployment, rows = self._deployment, [TABLES_TABLE, REJECTED_STREAMS_TABLE, *more]
        rows += [RECEIPTS_TABLE] * bool(self.appends.of or claim.replaced)

        def ask_for_the_columns() -> None:
            """The guards look there for the app's fields, in a table that it does not declare."""
            for plan in self._plans.values():
                is_open = plan.key and not deployment.schema.declares(plan.table)
                if is_open and deployment.row_count(plan.table):
                    deployment.reader.columns(plan.table)

        deployment.learn_together(
            counts=[*claim.tables, RUNS_TABLE, TABLES_TABLE],
            own_rows=rows,
            more=[ask_for_the_columns],
        )

    def _void_counts_of_parallel_runs(self, claim: Claim, others: list[Claim]) -> None:
        """A run counts only its own rows, and another run's must not pass for the app's."""
        grown = [
            record
            for record in map(self._records.get, claim.tables)
            if record and not (record.key or record.is_shared or record.row_count is None)
            if self._deployment.row_count(record.table) > (record.row_count or 0)
        ]
        runs = History(self._deployment).newest_first() if grown else []
        for record in grown:
            is_busy = any(record.table in other.tables for other in others)
            if is_busy or had_company(runs, record.table, record.saved_at):
                record.row_count = None

    @property
    def has_requests_in_doubt(self) -> bool:
        return bool(self.imports or (self.receipts and self.receipts.open_attempts))

    def before_replacing(self, table: str, import_id: str | None = None) -> None:
        """The last step before a swap or a clear, which no fence of ours can stop."""
        self.appends.forget(table)
        self.imports += [import_id] if import_id else []
        if self.lock:
            self.lock.beat()

    def check_the_lock(self) -> None:
        if self.lock:
            self.lock.check(is_in_doubt=True)

    def end(self, failure: BaseException | None) -> None:
        """What fails here is left to the next run, which finds this one dead."""
        self._is_over.set()
        if not (run := self._run):
            return
        if failure is None and self._heart.is_alive():
            self._heart.join()
        run.ended_at = now_ms() - self._clock_error
        if run.outcome != _TURNED_AWAY:
            run.outcome = "succeeded" if failure is None else "failed"
        policy = self._api.policy if failure is None else self._impatient(failure)
        try:
            for import_id in self.imports:
                self._api.cancel_import(import_id, policy)
            if self.lock:
                self._release(self.lock, policy, is_done=failure is None)
            elif self._history and (failure is None or isinstance(failure, Exception)):
                self._write_history_unread(self._history, run, policy)
        except ConnectorError as error:
            if failure is None:
                self._report.output.warn(
                    "Every row is stored, but the run's end was not recorded, so the next run may "
                    f"take it for a failed one. {error.message}"
                )
        finally:
            if self.lock:
                self.lock.abandon()

    def _release(self, lock: Lock, policy: RetryPolicy, *, is_done: bool) -> None:
        assert self.receipts
        receipts = self.receipts
        endings, needless = ([], []) if lock.is_lost else self.appends.end(is_done=is_done)
        is_clean = not (receipts.open_attempts or receipts.has_fenced or lock.is_lost)
        few, size = _DELETIONS_WITH_THE_RELEASE, _DELETIONS_IN_A_REQUEST
        if endings:  # Under the fence, since a rerun may be going on from the receipts by now.
            self._write_with_history([lock.rows, receipts.changes(endings)], policy)
        first = receipts.changes([], needless[:few])
        self._write_with_history([lock.releasing(is_clean=is_clean), first], policy)
        with suppress(ConnectorError):  # Any later run that reads the receipts removes the rest.
            for at in range(few, len(needless), size):
                self._api.write_unpaced([receipts.changes([], needless[at : at + size])], policy)

    def _write_history_unread(self, history: History, run: PastRun, policy: RetryPolicy) -> None:
        """Old rows cannot be found to be removed, so this one replaces the last of its kind."""
        run.id = digest(run.outcome, *sorted(plan.table for plan in self._plans.values()))
        self._api.ensure_indexes({history.name: history.key}, policy)
        self._write_with_history([], policy)

    def _write_with_history(
        self, tables: list[TableWrite], policy: RetryPolicy | None = None
    ) -> None:
        """In one request if Convex takes that. The history alone never fails a run."""
        history, run = self._history, self._run
        if history and run:
            run.heartbeat_at, run.tables = now_ms() - self._clock_error, list(self._counts())
            rows = [msgspec.to_builtins(run)]
            change = (
                history.changes([], rows) if run.outcome == _TURNED_AWAY else history.changes(rows)
            )
            try:
                self._api.write_unpaced([*tables, change], policy)
                return
            except HttpError as error:
                refusal = error.reply.summary
        self._api.write_unpaced(tables, policy)
        if history and run:
            self._history = None
            self._report.output.warn(
                f'This run is missing from table "{history.name}", as Convex refused its row '
                f"({refusal}). If schema.ts declares that table, make it defineTable(v.any())."
            )

    def _counts(self) -> Iterable[TableRun]:
        for stream, plan in self._plans.items():
            tally = self._report.tallies[stream]
            yield TableRun(
                table=plan.table,
                mode=plan.mode_name,
                received=tally.received,
                stored=tally.stored,
                deleted=tally.deleted,
                rejected=tally.rejected,
            )

    def _keep_beating(self) -> None:
        assert self.lock
        once = replace(self._api.policy, deadline_seconds=0, timeout_seconds=HEARTBEAT_SECONDS)
        with suppress(ConnectorError, Abandoned, OutputClosed):
            if self._history:
                self._history.prune()
        while not self._is_over.wait(HEARTBEAT_SECONDS):
            with suppress(ConnectorError, Abandoned, OutputClosed):
                self.lock.beat(once)
                self._write_with_history([self.lock.rows], once)

    def _impatient(self, failure: BaseException) -> RetryPolicy:
        is_signal = not isinstance(failure, Exception)
        seconds = _SECONDS_AFTER_A_SIGNAL if is_signal else _SECONDS_AFTER_A_FAILURE
        policy = self._api.policy
        return replace(
            policy,
            timeout_seconds=min(seconds, policy.timeout_seconds),
            deadline_seconds=0 if is_signal else min(seconds, policy.deadline_seconds),
            not_ready_seconds=0,
        )

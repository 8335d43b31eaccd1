"""`status`: what the deployment has on record of each table and its runs."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from connector_kit.errors import ConfigError, ConnectorError
from destination_ingress.report.times import duration
from destination_ingress.runs.run import Run
from destination_ingress.targets.convex.deployment.import_api import table_list
from destination_ingress.targets.convex.own_tables.history import History, PastRun, TableRun, now_ms
from destination_ingress.targets.convex.own_tables.locks import Locks
from destination_ingress.targets.convex.plan.naming import table_name
from destination_ingress.targets.convex.target import ConvexTarget
from destination_ingress.targets.dry_run import DryRun


@dataclass(frozen=True, kw_only=True)
class RunStatus:
    name: str
    command: str
    outcome: str  # "running", "succeeded", "failed" or "died".
    started_at: str
    seconds: float
    age_seconds: float  # Since its end, or its last sign of life.
    counts: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class TableStatus:
    table: str
    mode: str | None
    key: list[str]
    last_run: RunStatus | None
    last_success: RunStatus | None
    under_way: list[RunStatus]
    rejected_records: int


def status(run: Run, only: Sequence[str]) -> list[TableStatus]:
    target = run.target.target if isinstance(run.target, DryRun) else run.target
    if not isinstance(target, ConvexTarget):
        raise ConfigError("status needs a Convex target: the others keep no history.")
    deployment = target.deployment
    deployment.do_without_a_schema_if_refused()
    deployment.require_reading()
    # The claims come second, so a run that starts meanwhile is not taken for dead.
    past, (claims, _), now = History(deployment).newest_first(), Locks(deployment).look(), now_ms()
    alive = {claim.run for claim in claims if not (claim.has_exited or claim.is_silent(now))}
    runs: defaultdict[str, list[RunStatus]] = defaultdict(list)
    modes: dict[str, str] = {}
    for each in past:
        for part in each.tables:
            runs[part.table].append(_of_run(each, part, now, is_alive=each.name in alive))
            modes.setdefault(part.table, part.mode)
    rejected = Counter(
        row.get("table") or table_name((row.get("namespace"), str(row.get("stream"))))
        for row in target.rejected_records.table.read(part=1)
    )

    def of_table(table: str) -> TableStatus:
        record, ended = (
            target.records.get(table),
            [r for r in runs[table] if r.outcome != "running"],
        )
        successes = [each for each in ended if each.outcome == "succeeded"]
        return TableStatus(
            table=table,
            mode=modes.get(table),
            key=[".".join(path) for path in record.key] if record else [],
            last_run=next(iter(ended), None),
            last_success=min(successes, key=lambda each: each.age_seconds, default=None),
            under_way=[each for each in runs[table] if each.outcome == "running"],
            rejected_records=rejected[table],
        )

    return list(map(of_table, only or sorted({*runs, *rejected})))


def require_a_recent_success(tables: list[TableStatus], seconds: float) -> None:
    if not tables:
        raise ConnectorError("No run is on record. Check that this is the right deployment.")
    late = [t.table for t in tables if not t.last_success or t.last_success.age_seconds > seconds]
    if late:
        raise ConnectorError(
            f"No run has succeeded for {table_list(late)} in the last {duration(seconds)}."
        )


def _of_run(run: PastRun, part: TableRun, now: float, *, is_alive: bool) -> RunStatus:
    outcome = "died" if run.outcome == "running" and not is_alive else run.outcome
    end = now if outcome == "running" else run.ended_at or run.heartbeat_at
    started = datetime.fromtimestamp(run.started_at / 1000, UTC)
    counted = ("received", "stored", "deleted", "rejected")
    return RunStatus(
        name=run.name,
        command=run.command,
        outcome=outcome,
        started_at=started.strftime("%Y-%m-%dT%H:%M:%SZ"),
        seconds=(end - run.started_at) / 1000,
        age_seconds=(now - end) / 1000,
        counts={name: int(getattr(part, name)) for name in counted},
    )

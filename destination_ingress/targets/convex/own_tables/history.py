"""A row for each run that writes. It holds names, times and counts, and nothing of a record."""

import time
from collections.abc import Iterator

import msgspec

from connector_kit.own_tables import RUNS_TABLE, TABLES_TABLE
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.base import OwnTable

_KEPT_RUNS = 100


class TableRun(msgspec.Struct, kw_only=True):
    table: str
    mode: str
    received: float = 0
    stored: float = 0
    deleted: float = 0
    rejected: float = 0


class PastRun(msgspec.Struct, kw_only=True):
    """Times are in milliseconds since 1970."""

    id: str  # Its name, unless a later run is to replace the row.
    name: str
    command: str
    tables: list[TableRun]
    started_at: float
    heartbeat_at: float
    ended_at: float | None = None
    outcome: str = "running"  # Then "succeeded" or "failed". A killed run stays as it was.


class History(OwnTable):
    def __init__(self, deployment: Deployment) -> None:
        super().__init__(deployment, RUNS_TABLE, ("id",))

    def newest_first(self) -> list[PastRun]:
        return sorted(self._runs(), key=lambda run: run.started_at, reverse=True)

    def prune(self) -> None:
        """Reading is metered, so this waits until there is much to remove."""
        count = self._deployment.row_count
        spare = count(self.name) - 2 * _KEPT_RUNS
        if spare < 0 or spare < 2 * count(TABLES_TABLE):
            return
        runs = self.newest_first()
        latest = {(t.table, r.outcome == "succeeded"): r.id for r in runs[::-1] for t in r.tables}
        kept = set(latest.values())
        self.write([], [{"id": run.id} for run in runs[_KEPT_RUNS:] if run.id not in kept])

    def _runs(self) -> Iterator[PastRun]:
        for row in self.read():
            try:
                yield msgspec.convert(row, PastRun)
            except msgspec.ValidationError:  # Someone edited it, and it tells of no run any more.
                continue


def had_company(runs: list[PastRun], table: str, at_ms: float) -> bool:
    """Whether another run wrote the table beside the one that saved its record at that time."""
    spans = [
        (run.ended_at or run.heartbeat_at, run.started_at)
        for run in runs
        if run.started_at <= at_ms and any(part.table == table for part in run.tables)
    ]
    spans.sort()
    return len(spans) > 1 and spans[-2][0] > spans[-1][1]


def now_ms() -> int:
    return time.time_ns() // 10**6

"""A run's claim on its job and its tables, and the fence that ends its right to write.

Convex fails a request if one of its keys matches two rows. Each request of a run upserts the row
(run, 0) by the run alone, so a second row (run, 1) stops them all, even those on their way.
"""

import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from hashlib import sha256

import msgspec

from connector_kit.errors import ConfigError, TransientError
from connector_kit.own_tables import LOCKS_TABLE
from connector_kit.retry import RetryPolicy
from destination_ingress.report.times import duration
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.import_api import TableWrite, table_list
from destination_ingress.targets.convex.own_tables.base import OwnTable, Row

HEARTBEAT_SECONDS = 10.0
_SILENT_SECONDS = 45.0  # After which a run counts as dead.
_DAY_SECONDS = 86_400
# A run that ended with every request answered needs its fence only against a proxy that repeats.
_CLEAN_FENCES = 10
_MOST_FENCES = 200
_running_here: set[str] = set()


@cache
def _this_machine() -> str:
    """Containers can share a host name, and still count their processes apart."""
    # Elsewhere no run can be asked if it lives, so each process passes for a machine.
    parts = [socket.gethostname() if os.name == "posix" else uuid.uuid4().hex]
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        parts += [boot.read(), os.readlink("/proc/self/ns/pid")]
    return sha256(" ".join(parts).encode()).hexdigest()[:16]


class Overlap(TransientError):
    """Another run is in the way."""


class Claim(msgspec.Struct, kw_only=True):
    run: str
    job: str | None = None  # Of two runs of one job, only one goes on.
    attempt: float = 0  # The platform starts an attempt only once it has given up the last.
    tables: list[str] = []
    replaced: list[str] = []
    loads: list[tuple[str, str | None]] = []  # The name and the fingerprint of each input.
    machine: str = msgspec.field(default_factory=_this_machine)
    pid: float = msgspec.field(default_factory=os.getpid)
    imports: list[str] = []
    # Times are the server's, or spans on the run's own clock, so no two clocks are compared.
    alive_seconds: float = 0
    created_ms: float = msgspec.field(default=0, name="_creationTime")

    def is_silent(self, now_ms: float, seconds: float = _SILENT_SECONDS) -> bool:
        return (now_ms - self.created_ms) / 1000 - self.alive_seconds > seconds

    @property
    def has_exited(self) -> bool:
        """Known only on its own machine."""
        if self.machine != _this_machine():
            return False
        if self.pid == os.getpid():
            return self.run not in _running_here
        try:
            os.kill(int(self.pid), 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
        # A killed process keeps its id until its parent asks, which a container's may never do.
        with suppress(OSError), open(f"/proc/{int(self.pid)}/stat", "rb") as stat:
            return stat.read().rpartition(b") ")[2].startswith(b"Z")
        return False

    def obstacle_to(self, later: "Claim") -> str | None:
        """Completes "it is ..."."""
        if self.job and self.job == later.job:
            return "doing the same job"
        if shared := set(self.replaced) & set(later.tables):
            return f"replacing rows of {table_list(shared)}"
        if shared := set(self.tables) & set(later.replaced):
            return f"writing to {table_list(shared)}"
        same = {each for _, each in self.loads if each} & {each for _, each in later.loads}
        # On another machine it may have just died, and then these rows would be there twice.
        return "appending the same rows" if same and self.machine != later.machine else None


class Locks(OwnTable):
    def __init__(self, deployment: Deployment) -> None:
        super().__init__(deployment, LOCKS_TABLE, ("k", "n"))

    def look(self) -> tuple[list[Claim], dict[str, Row]]:
        """The claims, oldest first, and each fenced run's fence."""
        rows = sorted(self.read(), key=lambda row: row["_creationTime"])
        try:
            claims = msgspec.convert([row for row in rows if "tables" in row], list[Claim])
        except msgspec.ValidationError:
            raise ConfigError(
                f'Table "{self.name}" has a row that was edited. Clear it while nothing runs.'
            ) from None
        return claims, {row["k"]: row for row in rows if row.get("n") == 1}


class Lock:
    """`check` and `beat` may be called on any thread."""

    def __init__(self, deployment: Deployment, claim: Claim) -> None:
        self.claim = claim
        self.table = Locks(deployment)
        self.rows = self.table.by_first_key([_row(claim.run)])
        self.others: list[Claim] = []  # Runs that may still write.
        self.dead: list[Claim] = []  # Those that this run has fenced.
        self._api = deployment.api
        self._fences: dict[str, Row] = {}
        self._began = self._last_beat = time.time()
        self.is_lost = False
        self._beating = threading.Lock()
        _running_here.add(claim.run)

    def claiming(self) -> TableWrite:
        """Every claim also changes one row, so they conflict and get their times in turn."""
        turn = _row("turn") | {"run": self.claim.run}
        return self.table.by_first_key([_row(self.claim.run), turn, self._claim_row()])

    def take(self) -> None:
        """Once the claim is stored. Raises if an earlier run is in the way."""
        claims, self._fences = self.table.look()
        mine = self.claim
        mine.created_ms = next((c.created_ms for c in claims if c.run == mine.run), 0)
        if not mine.created_ms or mine.run in self._fences:
            raise self._lose()
        earlier = claims[: [claim.run for claim in claims].index(mine.run)]
        dead = list(filter(self._is_to_be_fenced, earlier))
        self.others = [claim for claim in earlier if claim not in dead]
        for other in self.others:
            if obstacle := other.obstacle_to(mine):
                raise self.in_the_way(other, obstacle)
        if dead:
            fences = [row for claim in dead for row in _fence(claim.run, is_clean=False)]
            self._api.write_unpaced([self.table.changes(fences)])
            # One of them may have recorded an import in the meantime.
            runs = {claim.run for claim in dead}
            dead = [claim for claim in self.table.look()[0] if claim.run in runs]
            for import_id in (each for claim in dead for each in claim.imports):
                self._api.cancel_import(import_id)
            self.dead = dead

    def has_another_written(self, *, within_seconds: float) -> bool:
        """Whether a run that is over may have, since that long before the claim."""
        at_ms = self.claim.created_ms - within_seconds * 1000
        return bool(self.dead) or any(
            fence["_creationTime"] + _SILENT_SECONDS * 1000 * (not fence.get("is_clean")) >= at_ms
            for fence in self._fences.values()
        )

    def is_over(self, run: str, wrote_at_ms: float) -> bool:
        """Whether the run of a row can write no more. A dead one's may land after our claim."""
        if run in self._fences or any(claim.run == run for claim in self.dead):
            return True
        return wrote_at_ms < self.claim.created_ms and all(c.run != run for c in self.others)

    def in_the_way(self, other: Claim, obstacle: str) -> Overlap:
        age = duration((self.claim.created_ms - other.created_ms) / 1000)
        return Overlap(
            f"Run {other.run}, which began {age} ago, is {obstacle}, so nothing was written. Wait "
            "for it to end. If it has died, its lock is free within a minute."
        )

    def beat(self, policy: RetryPolicy | None = None) -> None:
        """Stores the claim as it is now. It fails if the run is fenced."""
        self.check()
        with self._beating:
            now = time.time()
            self.claim.alive_seconds = now - self._began
            rows = self.table.by_first_key([_row(self.claim.run), self._claim_row()])
            self._api.write_unpaced([rows], policy)
            self._last_beat = now

    def check(self, *, is_in_doubt: bool = False) -> None:
        """A run that has slept looks before it writes, since its fence may be gone by now."""
        if not self.is_lost and (is_in_doubt or time.time() - self._last_beat > _SILENT_SECONDS):
            claims, fences = self.table.look()
            run = self.claim.run
            self.is_lost |= run in fences or all(claim.run != run for claim in claims)
        if self.is_lost:
            raise self._lose()

    def releasing(self, *, is_clean: bool) -> TableWrite:
        """The run fences itself. What earlier runs left behind goes too."""
        gone = [_row(_claim_key(claim.run)) for claim in (self.claim, *self.dead)]
        for run in self._needless_fences():
            gone += [_row(run), _row(run, 1)]
        return self.table.changes(_fence(self.claim.run, is_clean=is_clean), gone)

    def abandon(self) -> None:
        """The run is over, whether or not the deployment has been told."""
        self.is_lost = True
        _running_here.discard(self.claim.run)

    def _is_to_be_fenced(self, other: Claim) -> bool:
        """A run that is only silent may come back, so it is left alone unless it matters."""
        mine = self.claim
        is_same_job = bool(mine.job) and other.job == mine.job
        matters = is_same_job or not set(mine.tables).isdisjoint(other.tables)
        return (
            other.run in self._fences
            or other.has_exited
            or (is_same_job and other.attempt < mine.attempt)
            or other.is_silent(mine.created_ms, _SILENT_SECONDS if matters else _DAY_SECONDS)
        )

    def _needless_fences(self) -> Iterator[str]:
        for newer, (run, fence) in enumerate(reversed(self._fences.items())):
            is_old = self.claim.created_ms - fence["_creationTime"] > _DAY_SECONDS * 1000
            if newer >= (_CLEAN_FENCES if is_old or fence.get("is_clean") else _MOST_FENCES):
                yield run

    def _claim_row(self) -> Row:
        row: Row = msgspec.to_builtins(self.claim)
        del row["_creationTime"]
        return row | _row(_claim_key(self.claim.run))

    def _lose(self) -> TransientError:
        self.is_lost = True
        return TransientError(
            f"Run {self.claim.run} was silent for so long that another took its place, so it "
            "writes nothing more. `status` shows how the other one went."
        )


def _row(k: str, n: int = 0) -> Row:
    return {"k": k, "n": n}


def _claim_key(run: str) -> str:
    return f"claim of {run}"


def _fence(run: str, *, is_clean: bool) -> list[Row]:
    return [_row(run), _row(run, 1) | {"is_clean": is_clean}]

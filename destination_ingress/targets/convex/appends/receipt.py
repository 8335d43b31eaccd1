"""What receipts say of the records of one table, and how a run finds those of earlier runs."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import msgspec

from connector_kit.errors import ConfigError
from destination_ingress.targets.convex.appends.fingerprints import FINGERPRINT_BYTES
from destination_ingress.targets.convex.own_tables.base import Row
from destination_ingress.targets.convex.own_tables.locks import Lock
from destination_ingress.targets.convex.own_tables.receipts import Receipts, RowKey, run_of

_KEPT_MS = 90 * 86_400_000
_MOST_ENDINGS = 50  # Of those that say nothing but which input a table got.


class Stretch(msgspec.Struct, array_like=True, omit_defaults=True):
    """Records between two states. A run numbers its stretches from 0."""

    number: int
    landed: bytes = b""  # A fingerprint for each record.
    skipped: bytes = b""  # Those that an earlier run had landed.
    position: str | None = None  # A digest of the state that ends it, if this tells of that state.
    records_before: int = 0  # In the whole run, before that state.


class _Row(msgspec.Struct):
    """A receipt has `stretches`. An ending, which a run writes last, has `void`."""

    k: str
    n: float
    created_ms: float = msgspec.field(name="_creationTime")
    table: str = ""
    job: str = ""
    input: str | None = None
    platform_job: str | None = None
    went_on_from: float | None = None
    stretches: str | None = None
    void: list[str] | None = None  # Runs whose receipts for this table no longer count.
    finished: list[str] = []  # Runs all of whose records a saved state covers.


@dataclass
class EarlierRun:
    name: str
    job: str
    input: str | None
    platform_job: str | None
    # The stretch of the run before it at which its source began. None for the stream's start.
    went_on_from: int | None
    is_finished: bool
    stretches: list[Stretch] = field(default_factory=list)

    @property
    def landed(self) -> int:
        return sum(len(stretch.landed) for stretch in self.stretches) // FINGERPRINT_BYTES

    @property
    def records(self) -> int:
        return self.landed + sum(len(each.skipped) for each in self.stretches) // FINGERPRINT_BYTES


class EarlierReceipts:
    """Those of runs that can write no more. A dry run has no lock, and takes all for such."""

    def __init__(self, receipts: Receipts, lock: Lock | None) -> None:
        now = receipts.claim.created_ms
        try:
            rows = [msgspec.convert(row, _Row) for row in receipts.read()]
        except msgspec.ValidationError:
            raise _edited(receipts) from None
        self._receipts = receipts
        rows = [r for r in rows if not lock or lock.is_over(run_of(r.k), r.created_ms)]
        # A run that died after its ending did not exit with 0, so it will be run again.
        dead = {claim.run for claim in lock.dead} if lock else set()
        premature = {r.k for r in rows if r.void is not None and r.job and run_of(r.k) in dead}
        if premature:
            receipts.write([], [{"k": k, "n": 0} for k in premature])
        self._rows = [row for row in rows if row.k not in premature]
        self._endings = [row for row in self._rows if row.void is not None]
        self._void = {(row.table, run) for row in self._endings for run in row.void or ()}
        self._by_table: defaultdict[str, list[_Row]] = defaultdict(list)
        latest = {(row.table, run_of(row.k)): row.created_ms for row in self._rows}
        self._void |= {each for each, created_ms in latest.items() if now - created_ms > _KEPT_MS}
        for row in filter(self._counts, self._rows):
            self._by_table[row.table].append(row)

    def runs(self, table: str) -> list[EarlierRun]:
        """Oldest first."""
        finished = {run for row in self._endings if row.table == table for run in row.finished}
        runs: dict[str, EarlierRun] = {}
        for row in filter(self._counts, self._by_table[table]):
            if (name := run_of(row.k)) not in runs:
                start = None if row.went_on_from is None else int(row.went_on_from)
                details = row.job, row.input, row.platform_job, start, name in finished
                runs[name] = EarlierRun(name, *details)
            try:
                runs[name].stretches += msgspec.json.decode(row.stretches or "", type=list[Stretch])
            except msgspec.DecodeError:
                raise _edited(self._receipts) from None
        return list(runs.values())

    def has_got(self, table: str, digest: str) -> bool:
        """Whether a finished load brought just these records."""
        return any((row.table, row.input) == (table, digest) for row in self._endings)

    def ending(
        self,
        table: str,
        void: Iterable[str],
        job: str = "",
        finished: Collection[str] = (),
        digest: str | None = None,
    ) -> Row:
        """One row decides, since deleting the receipts can take several requests."""
        void = sorted(void)
        self._void |= {(table, run) for run in void}
        what = {"table": table, "job": job, "input": digest, "void": void, "finished": [*finished]}
        return {"k": self._receipts.new_key(), "n": 0, **what}

    def needless(self, endings: list[Row]) -> list[RowKey]:
        """In the order to delete them: an ending goes only after the receipts that it voids."""
        ended = {(row["table"], row["job"]) for row in endings}
        counting = {(row.table, run_of(row.k)) for row in self._rows if self._counts(row)}
        old = []
        for newer, row in enumerate(reversed(self._endings)):
            is_in_use = any((row.table, run) in counting for run in row.finished)
            is_replaced = (row.table, row.job) in ended and not row.input
            if is_replaced or not (is_in_use or (row.input and newer < _MOST_ENDINGS)):
                old.append(row)
        spent = [row for row in self._rows if row.void is None and not self._counts(row)]
        return [(row.k, row.n) for row in (*spent, *old)]

    def _counts(self, row: _Row) -> bool:
        return row.stretches is not None and (row.table, run_of(row.k)) not in self._void


def _edited(receipts: Receipts) -> ConfigError:
    return ConfigError(
        f'Table "{receipts.name}" has a row that was edited. Clear it while nothing runs. The rows '
        "of an unfinished append are then sent again."
    )

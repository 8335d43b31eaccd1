"""Which requests have landed, told by rows that are written in the request's own transaction.

A request begins with the row (k, 0), under a `k` that is new for each attempt, and ends with its
receipts. After an unknown outcome two more rows of `k` fence it off, and then the receipts tell.
"""

import itertools
from collections.abc import Iterator

import msgspec

from connector_kit.own_tables import RECEIPTS_TABLE
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.import_api import TableWrite
from destination_ingress.targets.convex.own_tables.base import OwnTable, Row
from destination_ingress.targets.convex.own_tables.locks import Claim

# Convex's look-up of "k" also finds "k\0...". So a request that has landed fences itself, which
# stops a copy of it that a proxy sends on without telling us.
_RECEIPT_OF = "\0"
RowKey = tuple[str, float]


class Receipts(OwnTable):
    """Safe to share between threads."""

    def __init__(self, deployment: Deployment, claim: Claim) -> None:
        super().__init__(deployment, RECEIPTS_TABLE, ("k", "n"))
        self.claim = claim
        self.written: list[RowKey] = []  # By this run, as far as it knows.
        self.open_attempts: set[Attempts] = set()  # Their requests may still land.
        self.has_fenced = False
        self.last_answered: str | None = None
        self._numbers = itertools.count()

    def new_key(self) -> str:
        return f"{self.claim.run}/{next(self._numbers):08x}"

    def fence(self, k: str) -> None:
        self.has_fenced = True
        self.written.extend([(k, 1), (k, 2)])
        self._deployment.api.write_unpaced([self.changes({"k": k, "n": n} for n in (1, 2))])

    def keys_since(self, answered: str | None) -> Iterator[RowKey]:
        """Newest first, down to a request that was answered before the one in doubt was sent."""
        for row in map(msgspec.json.decode, self._deployment.reader.newest_first(self.name)):
            if row.get("k") == answered or row["_creationTime"] < self.claim.created_ms:
                return
            yield row.get("k"), row.get("n")


def run_of(k: str) -> str:
    return k.partition("/")[0]


def table_of(k: str) -> str:
    return k.partition(_RECEIPT_OF)[2]


class PartlyLanded(Exception):
    """Convex split the request, and no fence stops the parts after the first."""


class Attempts:
    """One request's tries. `notes` are what its receipts say, by table."""

    def __init__(self, receipts: Receipts, notes: dict[str, Row]) -> None:
        self.k = receipts.new_key()
        self._receipts = receipts
        self._notes = notes or {"": {}}
        self._answered_before: str | None = None

    def receipt_key(self, table: str) -> str:
        return self.k + _RECEIPT_OF + table

    def first_and_last_rows(self) -> tuple[TableWrite, TableWrite]:
        last = [{"k": self.receipt_key(t), "n": 0} | note for t, note in self._notes.items()]
        by_k = self._receipts.by_first_key
        return by_k([{"k": self.k, "n": 0}]), by_k(last)

    def begin(self) -> None:
        keys = [(k, 0) for k in (self.k, *map(self.receipt_key, self._notes))]
        self._answered_before = self._receipts.last_answered
        self._receipts.open_attempts.add(self)
        self._receipts.written.extend(keys)

    def end(self, *, has_landed: bool) -> None:
        """Only once the outcome is known."""
        self._receipts.open_attempts.discard(self)
        if has_landed:
            self._receipts.last_answered = self.k

    def has_landed(self, *, may_land_in_part: bool) -> bool:
        """If not, it never will, and `k` is now that of the next try."""
        receipts, k = self._receipts, self.k
        receipts.fence(k)
        last = self.receipt_key(list(self._notes)[-1])
        for key in receipts.keys_since(self._answered_before):
            if key == (last, 0):
                return True
            if key == (k, 0) and not may_land_in_part:
                raise PartlyLanded
        self.k = receipts.new_key()
        self.begin()
        return False

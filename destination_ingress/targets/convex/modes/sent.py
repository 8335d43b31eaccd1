"""One stream's records in the spool."""

from collections.abc import Iterator

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Payload, Record
from destination_ingress.targets.convex.modes.documents import (
    Document,
    as_stored,
    digest,
    key_of,
)
from destination_ingress.targets.convex.modes.spool import Spool
from destination_ingress.targets.convex.plan.table import TablePlan

_COLUMNS = "body, position, data, strict, lane, weight, deletes"


class Sent:
    def __init__(
        self, plan: TablePlan, spool: Spool, *, with_digests: bool, key: KeyPaths = ()
    ) -> None:
        """`key` tells rows apart in a comparison where the plan has none, and merges no records."""
        self.count = 0
        self.number = spool.new_stream()
        self.plan = plan
        self.spool = spool
        self.key = plan.key or key
        self._with_digests = with_digests
        self._mine = f"FROM sent WHERE stream = {self.number}"

    def add(self, payloads: list[Payload]) -> None:
        nothing = [None] * len(payloads)
        is_read = self._with_digests or self.key
        documents = as_stored([payload.body for payload in payloads]) if is_read else []
        keys = [key_of(document, self.key) for document in documents] or nothing
        digests = self.digests(documents) if self._with_digests else nothing
        self.spool.run_many(
            f"INSERT INTO sent VALUES ({self.number}, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [
                (
                    *(p.record.position, key, hashed, p.deletes, p.lane, p.weight, p.record.strict),
                    p.body,
                    None if p.record.data is p.body else p.record.data,
                )
                for p, key, hashed in zip(payloads, keys, digests, strict=True)
            ],
        )
        self.count += len(payloads)

    def digests(self, documents: list[Document]) -> list[bytes]:
        if id_field := self.plan.id_field:  # It differs from sync to sync.
            documents = [{n: v for n, v in each.items() if n != id_field} for each in documents]
        return list(map(digest, documents))

    @property
    def rows(self) -> str:
        """A query for the `id`, `key` and `digest` of the records that the table should hold.

        If the plan has a key, that is the last record of each, unless it is a delete.
        """
        if not self.plan.key:
            return f"SELECT rowid AS id, key, digest {self._mine}"
        # Beside max(), SQLite takes the other columns from the row that has the maximum.
        latest = f"SELECT max(rowid) AS id, key, digest, deletes {self._mine} GROUP BY key"
        return f"SELECT id, key, digest FROM ({latest}) WHERE NOT deletes"

    def row_count(self) -> int:
        count: int = self.spool.run(f"SELECT count(*) FROM ({self.rows})")[0][0]
        return count

    def repeats(self) -> int:
        """How many records have the key of an earlier one."""
        query = f"SELECT count(*) FROM (SELECT 1 {self._mine} GROUP BY key)"
        keys: int = self.spool.run(query)[0][0]
        return self.count - keys

    def position_holding(self, text: bytes) -> int | None:
        """Of the first record whose document has this text."""
        found = self.spool.run(f"SELECT position {self._mine} AND instr(body, ?) LIMIT 1", text)
        return found[0][0] if found else None

    def payloads(self, ids: str | None = None) -> Iterator[list[Payload]]:
        """In the order that they came: all, or those whose id the query `ids` gives."""
        chosen = f"FROM sent WHERE rowid IN ({ids})" if ids else self._mine
        stream = self.plan.stream
        for piece in self.spool.pieces(f"SELECT {_COLUMNS} {chosen} ORDER BY rowid"):
            yield [
                Payload(Record(stream, at, data or body, strict), body, lane, weight, bool(deletes))
                for body, at, data, strict, lane, weight, deletes in piece
            ]

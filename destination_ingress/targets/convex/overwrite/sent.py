"""One stream's records in the spool."""

from collections.abc import Iterator

from destination_ingress.plan.stream import StreamPlan
from destination_ingress.records import Payload, Record
from destination_ingress.records.json_text import key_values
from destination_ingress.targets.convex.overwrite.documents import as_stored, canonical, digest
from destination_ingress.targets.convex.overwrite.spool import Spool

_COLUMNS = "body, position, data, strict, lane, weight, deletes"


class Sent:
    """With a key, only the last record of each counts, and none if that is a delete."""

    def __init__(self, plan: StreamPlan, spool: Spool, *, is_compared: bool = False) -> None:
        self.count = 0
        self.number = spool.new_stream()
        self.plan = plan
        self.spool = spool
        self._is_compared = is_compared

    def add(self, payloads: list[Payload]) -> None:
        plan, nothing = self.plan, [None] * len(payloads)
        is_read = self._is_compared or plan.key
        documents = as_stored([payload.body for payload in payloads]) if is_read else []
        if plan.id_field:  # It differs from sync to sync.
            for document in documents:
                del document[plan.id_field]
        keys = [canonical(key_values(d, plan.key)) for d in documents] if plan.key else nothing
        digests = list(map(digest, documents)) if self._is_compared else nothing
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

    @property
    def rows(self) -> str:
        """A query for the `id`, `key` and `digest` of the records that the table should hold."""
        mine = f"FROM sent WHERE stream = {self.number}"
        if not self.plan.key:
            return f"SELECT rowid AS id, key, digest {mine}"
        # Beside max(), SQLite takes the other columns from the row that has the maximum.
        latest = f"SELECT max(rowid) AS id, key, digest, deletes {mine} GROUP BY key"
        return f"SELECT id, key, digest FROM ({latest}) WHERE NOT deletes"

    def row_count(self) -> int:
        count: int = self.spool.run(f"SELECT count(*) FROM ({self.rows})")[0][0]
        return count

    def payloads(self, ids: str | None = None) -> Iterator[list[Payload]]:
        """In the order that they came: all of `rows`, or those whose id a query gives."""
        chosen = f"rowid IN ({ids or f'SELECT id FROM ({self.rows})'})"
        if not (ids or self.plan.key):
            chosen = f"stream = {self.number}"
        stream = self.plan.stream
        for piece in self.spool.pieces(
            f"SELECT {_COLUMNS} FROM sent WHERE {chosen} ORDER BY rowid"
        ):
            yield [
                Payload(Record(stream, at, data or body, strict), body, lane, weight, bool(deletes))
                for body, at, data, strict, lane, weight, deletes in piece
            ]

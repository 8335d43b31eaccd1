"""Payloads kept on disk until their source has ended."""

from collections.abc import Iterator
from itertools import count, groupby
from typing import Any

from connector_kit.catalog import KeyPaths
from connector_kit.scratch import Scratch
from destination_ingress.records import Payload, Record
from destination_ingress.records.cdc import DELETED_AT, is_delete
from destination_ingress.records.data import exact_reader, key_values
from destination_ingress.targets.convex.encode.documents import (
    JsonObject,
    as_stored,
    canonical,
    digests,
)
from destination_ingress.targets.convex.encode.keys import key_texts
from destination_ingress.targets.convex.plan.table import TablePlan

# A row of `staged` is a record. Its `data` is 0 where that equals the body, and its `key` is null
# where the stream has none. `spared` has the keys of rejected records, whose rows a merge keeps.
_TABLES = """
    CREATE TABLE staged (
        stream INTEGER, position INTEGER, key BLOB, digest BLOB,
        deletes INTEGER, lane INTEGER, weight INTEGER, strict INTEGER, body BLOB, data BLOB
    );
    CREATE INDEX staged_by_stream ON staged (stream);
    CREATE TABLE spared (stream INTEGER, position INTEGER, key BLOB);
"""
_COLUMNS = "body, position, data, strict, lane, weight, deletes"


class StagingFile(Scratch):
    """One for all of a run's streams, so that their number costs no file handles."""

    def __init__(self) -> None:
        # A comparison nests three sorts, and each gets a cache of this size.
        super().__init__("records", _TABLES, cache_kilobytes=8000)
        self.numbers = count(1)
        self.size = 0  # Of all the documents, in bytes.


class StagedRecords:
    """One stream's."""

    def __init__(
        self, plan: TablePlan, file: StagingFile, *, with_digests: bool, key: KeyPaths = ()
    ) -> None:
        """`key` tells rows apart where the plan has none, and merges no records."""
        self.count = 0
        self.size = 0
        self.number = next(file.numbers)
        self.plan = plan
        self.file = file
        self.key = plan.key or key
        self.has_one_row_a_key = bool(plan.key)
        self._with_digests = with_digests
        self._mine = f"FROM staged WHERE stream = {self.number}"

    def add(self, payloads: list[Payload]) -> None:
        nothing = [None] * len(payloads)
        bodies = [payload.body for payload in payloads]
        keys = key_texts(bodies, self.key) if self.key else nothing
        hashes = self.digests(as_stored(bodies)) if self._with_digests else nothing
        self.file.insert(
            "INSERT INTO staged",
            [
                (  # sqlite3 takes an int several times as fast as a bool or None.
                    *(self.number, p.record.position, key, hashed, +p.deletes, p.lane, p.weight),
                    *(+p.record.strict, p.body, 0 if p.record.data is p.body else p.record.data),
                )
                for p, key, hashed in zip(payloads, keys, hashes, strict=True)
            ],
        )
        size = sum(map(len, bodies))
        self.count += len(payloads)
        self.size += size
        self.file.size += size

    def digests(self, documents: list[JsonObject]) -> list[bytes]:
        return digests(documents, self.plan.id_field)

    @property
    def rows(self) -> str:
        """A query for the `id`, `key` and `digest` of the records that the table should hold.

        With one row for each key, that is its last record, unless it is a delete.
        """
        if not self.has_one_row_a_key:
            return f"SELECT rowid AS id, key, digest {self._mine} AND NOT deletes"
        # Beside max(), SQLite takes the other columns from the row that has the maximum.
        latest = f"SELECT max(rowid) AS id, key, digest, deletes {self._mine} GROUP BY key"
        return f"SELECT id, key, digest FROM ({latest}) WHERE NOT deletes"

    @property
    def of_repeated_keys(self) -> str:
        """A query for the ids of all the upserts of each key that has several and keeps its row."""
        last = f"SELECT key, max(rowid), deletes {self._mine} GROUP BY key HAVING count(*) > 1"
        keys = f"SELECT key FROM ({last}) WHERE NOT deletes"
        return f"SELECT rowid {self._mine} AND NOT deletes AND key IN ({keys})"

    def keys(self) -> Iterator[bytes]:
        """Of the records that are no deletes."""
        pieces = self.file.pieces(f"SELECT key {self._mine} AND NOT deletes")
        return (key for piece in pieces for (key,) in piece)

    def row_count(self) -> int:
        if not self.plan.key:
            return self.count
        count: int = self.file.run(f"SELECT count(*) FROM ({self.rows})")[0][0]
        return count

    def first_conflict(self, cursor: tuple[str, ...] = ()) -> tuple[int, int] | None:
        """The positions of two records of one key that differ, with no cursor or delete between."""
        keyed = f"{self._mine} AND key NOT NULL"
        repeated = f"SELECT key {keyed} GROUP BY key HAVING count(*) > 1"
        query = f"SELECT key, {_COLUMNS} {keyed} AND key IN ({repeated}) ORDER BY key, rowid"
        rows = (row for piece in self.file.pieces(query) for row in piece)
        for _key, group in groupby(rows, lambda row: row[0]):
            last = None
            for _, *columns in group:
                (payload,) = self._payloads([columns])
                if is_delete(exact_reader.read_only(payload.record, {DELETED_AT})):
                    last = None
                    continue
                content = canonical(as_stored([payload.body])[0])
                at = _cursor_of(payload.record, cursor)
                if last and last[1] != content and (at is None or at == last[2]):
                    return last[0], payload.record.position
                last = (payload.record.position, content, at)
        return None

    def fields_of_every_record(self) -> set[str]:
        """Those that are never absent or null. Sources drop nulls, so the others prove nothing."""
        common: set[str] | None = None
        for payloads in self.payloads():
            for document in as_stored([payload.body for payload in payloads]):
                names = {name for name, value in document.items() if value is not None}
                common = names if common is None else common & names
        return (common or set()) - {self.plan.id_field}

    def payloads(
        self, ids: str | None = None, *, one_a_key: bool = False
    ) -> Iterator[list[Payload]]:
        """In the order that they came: all, or those whose id the query `ids` gives.

        With `one_a_key` they may land in any order, so they need no lanes and fill fewer requests.
        """
        chosen = f"FROM staged WHERE rowid IN ({ids})" if ids else self._mine
        columns = _COLUMNS.replace("lane", "NULL") if one_a_key else _COLUMNS
        return map(self._payloads, self.file.pieces(f"SELECT {columns} {chosen} ORDER BY rowid"))

    def payloads_of_rows(self) -> Iterator[list[Payload]]:
        """Those of `rows`."""
        return self.payloads(f"SELECT id FROM ({self.rows})" if self.plan.key else None)

    def _payloads(self, rows: list[Any]) -> list[Payload]:
        stream = self.plan.stream
        return [
            Payload(Record(stream, at, data or body, strict), body, lane, weight, bool(deletes))
            for body, at, data, strict, lane, weight, deletes in rows
        ]


def _cursor_of(record: Record, cursor: tuple[str, ...]) -> object:
    return key_values(exact_reader.read_only(record, {cursor[0]}), (cursor,))[0] if cursor else None

"""Reads and writes inside one transaction. Every query on the file is here."""

import json
import math
import sqlite3
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from local_convex import ids, keys, limits
from local_convex.errors import ConvexError
from local_convex.keys import KeyPaths
from local_convex.schema import Schema
from local_convex.values import Document, from_text, to_text

_FIRST_TABLE_NUMBER = 10_001
_SYSTEM_TABLET = 0


@dataclass(frozen=True)
class Tablet:
    """One life of a table. Clearing a table starts a new tablet with the same name and number."""

    id: int
    number: int
    component: str
    name: str
    key_paths: KeyPaths | None


class Stored(NamedTuple):
    id: str
    creation_time: float
    size: int
    body: str


class Revision(NamedTuple):
    tablet: int
    id: str
    ts: int
    body: str | None  # None marks a delete.


class Transaction:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection
        self._ts: int | None = None
        self._creation_time = 0.0

    @property
    def ts(self) -> int:
        """This commit's time in nanoseconds: later than any that was handed out before."""
        if self._ts is None:
            self._ts = max(time.time_ns(), self._one("SELECT clock FROM deployment") + 1)
            self._db.execute("UPDATE deployment SET clock = ?", (self._ts,))
        return self._ts

    def next_timestamp(self) -> None:
        """Later writes show in the log as another commit, yet still roll back with this one."""
        self._ts = None

    def commit_and_continue(self) -> None:
        self._db.execute("COMMIT")
        self._db.execute("BEGIN IMMEDIATE")
        self.next_timestamp()

    # Settings

    @cached_property
    def schema(self) -> Schema | None:
        text = self._one("SELECT declared_schema FROM deployment")
        return None if text is None else Schema(json.loads(text))

    def declare_schema(self, schema: Schema | None) -> None:
        text = None if schema is None else json.dumps(schema.declared)
        self._db.execute("UPDATE deployment SET declared_schema = ?", (text,))
        self.schema = schema

    @property
    def retained_from(self) -> int:
        return int(self._one("SELECT retained_from FROM deployment"))

    def expire_history(self) -> None:
        self._db.execute("UPDATE deployment SET retained_from = ?", (self.ts,))
        self._db.execute("DELETE FROM log WHERE revision NOT IN (SELECT revision FROM documents)")

    # Tables

    def tablets(self) -> list[Tablet]:
        return self._tablets("dropped_ts IS NULL")

    def tablets_at(self, ts: int) -> list[Tablet]:
        return self._tablets("created_ts <= ? AND (dropped_ts IS NULL OR dropped_ts > ?)", ts, ts)

    def tablet(self, name: str, component: str = "") -> Tablet | None:
        found = self._tablets("dropped_ts IS NULL AND component = ? AND name = ?", component, name)
        return found[0] if found else None

    def tablet_of_id(self, text: str) -> Tablet | None:
        found = self._tablets("dropped_ts IS NULL AND number = ?", ids.table_number_of(text))
        return found[0] if found else None

    def ensure_tablet(self, name: str, component: str = "") -> Tablet:
        if tablet := self.tablet(name, component):
            return tablet
        if self._one("SELECT count(*) FROM tablets WHERE dropped_ts IS NULL") >= limits.TABLES:
            raise ConvexError("TooManyTables", f"A deployment holds {limits.TABLES} tables.")
        highest = self._one("SELECT max(number) FROM tablets")
        return self._create(highest + 1 if highest else _FIRST_TABLE_NUMBER, component, name, None)

    def drop(self, tablet: Tablet) -> None:
        """Logs no deletes. The old revisions stay, for snapshots that began earlier."""
        self._db.execute("UPDATE tablets SET dropped_ts = ? WHERE tablet = ?", (self.ts, tablet.id))
        self._db.execute("DELETE FROM documents WHERE tablet = ?", (tablet.id,))
        self._log_table_change(tablet.id)

    def swap_for_empty(self, tablet: Tablet) -> Tablet:
        self.drop(tablet)
        return self._create(tablet.number, tablet.component, tablet.name, tablet.key_paths)

    def build_key_index(self, tablet: Tablet, paths: KeyPaths) -> Tablet:
        self._db.execute(
            "UPDATE tablets SET key_paths = ? WHERE tablet = ?", (json.dumps(paths), tablet.id)
        )
        entries = [(keys.index_entry(d, paths), tablet.id, d["_id"]) for d in self.scan(tablet)]
        self._db.executemany("UPDATE documents SET key = ? WHERE tablet = ? AND id = ?", entries)
        self._log_table_change(tablet.id)
        return replace(tablet, key_paths=paths)

    # Documents

    def count(self, tablet: Tablet) -> int:
        return int(self._one("SELECT count(*) FROM documents WHERE tablet = ?", tablet.id))

    def scan(self, tablet: Tablet, limit: int | None = None) -> Iterator[Document]:
        """In creation order."""
        rows = self._db.execute(
            "SELECT body FROM documents d JOIN log USING (revision) WHERE d.tablet = ?"
            " ORDER BY creation_time LIMIT ?",
            (tablet.id, -1 if limit is None else limit),
        )
        return (from_text(body) for (body,) in rows)

    def get(self, tablet: Tablet, document_id: str) -> Stored | None:
        row = self._db.execute(
            "SELECT d.id, creation_time, size, body FROM documents d JOIN log USING (revision)"
            " WHERE d.tablet = ? AND d.id = ?",
            (tablet.id, document_id),
        ).fetchone()
        return Stored(*row) if row else None

    def find(self, tablet: Tablet, key_range: tuple[str, str]) -> list[Stored]:
        """At most two matches, which is enough to tell that a key is not unique."""
        rows = self._db.execute(
            "SELECT d.id, creation_time, size, body FROM documents d INDEXED BY documents_by_key"
            " JOIN log USING (revision) WHERE d.tablet = ? AND key >= ? AND key < ? LIMIT 2",
            (tablet.id, *key_range),
        )
        return [Stored(*row) for row in rows]

    def system_fields(self, tablet: Tablet, old: Stored | None = None) -> Document:
        """Those of the document being replaced, or else fresh ones."""
        if old:
            return {"_id": old.id, "_creationTime": old.creation_time}
        self._creation_time = max(self.ts / 1e6, math.nextafter(self._creation_time, math.inf))
        return {"_id": ids.new_id(tablet.number), "_creationTime": self._creation_time}

    def validate(self, tablet: Tablet, document: Document) -> int:
        """Applies the document limits and the declared schema, and returns the size."""
        size = limits.document_size(document)
        if self.schema and not tablet.component:
            self.schema.enforce(tablet.name, document, self._table_of_id)
        return size

    def put(self, tablet: Tablet, document: Document, size: int, old: Stored | None = None) -> None:
        body = to_text(document)
        if old and old.body == body:
            return
        self._db.execute(
            "INSERT OR REPLACE INTO documents VALUES (?, ?, ?, ?, ?, ?)",
            (
                tablet.id,
                document["_id"],
                document["_creationTime"],
                size,
                keys.index_entry(document, tablet.key_paths),
                self._log(tablet.id, document["_id"], body),
            ),
        )

    def delete(self, tablet: Tablet, document_id: str) -> None:
        self._db.execute(
            "DELETE FROM documents WHERE tablet = ? AND id = ?", (tablet.id, document_id)
        )
        self._log(tablet.id, document_id, None)

    # History

    def snapshot(self, tablet: Tablet, *, ts: int, after_id: str, limit: int) -> list[Revision]:
        """The documents that were live at `ts`, in id order."""
        # With max(), SQLite takes the other columns from the row that holds the maximum.
        rows = self._db.execute(
            "SELECT tablet, id, max(ts), body FROM log INDEXED BY log_by_document"
            " WHERE tablet = ? AND id > ? AND ts <= ?"
            " GROUP BY id HAVING body IS NOT NULL ORDER BY id LIMIT ?",
            (tablet.id, after_id, ts, limit),
        )
        return [Revision(*row) for row in rows]

    def time_of_log_row(self, position: int, *, after: int) -> int | None:
        """The commit time of the row at `position`, from 1, among those later than `after`."""
        row = self._db.execute(
            "SELECT ts FROM log WHERE ts > ? ORDER BY ts LIMIT 1 OFFSET ?", (after, position - 1)
        ).fetchone()
        return int(row[0]) if row else None

    def log_between(self, after: int, through: int) -> list[Revision]:
        rows = self._db.execute(
            "SELECT tablet, id, ts, body FROM log WHERE ts > ? AND ts <= ? ORDER BY ts, tablet, id",
            (after, through),
        )
        return [Revision(*row) for row in rows]

    def _create(self, number: int, component: str, name: str, paths: KeyPaths | None) -> Tablet:
        cursor = self._db.execute(
            "INSERT INTO tablets VALUES (NULL, ?, ?, ?, ?, ?, NULL)",
            (number, component, name, None if paths is None else json.dumps(paths), self.ts),
        )
        assert cursor.lastrowid is not None
        self._log_table_change(cursor.lastrowid)
        return Tablet(cursor.lastrowid, number, component, name, paths)

    def _log(self, tablet_id: int, document_id: str, body: str | None) -> int | None:
        # A commit keeps one revision of a document, the last.
        return self._db.execute(
            "INSERT OR REPLACE INTO log VALUES (NULL, ?, ?, ?, ?)",
            (tablet_id, document_id, self.ts, body),
        ).lastrowid

    def _log_table_change(self, tablet_id: int) -> None:
        # Convex's system tables share the log, so their rows use up room in a page of deltas.
        self._log(_SYSTEM_TABLET, str(tablet_id), None)

    def _table_of_id(self, text: str) -> str | None:
        tablet = self.tablet_of_id(text)
        return tablet.name if tablet and not tablet.component else None

    def _tablets(self, condition: str, *arguments: object) -> list[Tablet]:
        rows = self._db.execute(
            "SELECT tablet, number, component, name, key_paths FROM tablets"
            f" WHERE {condition} ORDER BY tablet",
            arguments,
        )
        return [
            Tablet(tablet, number, component, name, None if paths is None else json.loads(paths))
            for tablet, number, component, name, paths in rows
        ]

    def _one(self, query: str, *arguments: object) -> Any:
        return self._db.execute(query, arguments).fetchone()[0]

"""Reads and writes inside one transaction. The log is read in `history`."""

import json
import math
import sqlite3
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

from local_convex import ids, keys, limits, shapes
from local_convex.errors import ConvexError
from local_convex.keys import KeyPaths
from local_convex.schema import Schema
from local_convex.shapes import Shape
from local_convex.values import Document, from_text, to_text

_FIRST_TABLE_NUMBER = 10_001
_SYSTEM_TABLET = 0
_IDLE_NS = 5 * 10**9
_ACTIVE = "dropped_ts IS NULL AND activated_ts IS NOT NULL"
_STORED = "SELECT d.id, creation_time, d.size, body FROM"


@dataclass(frozen=True)
class Tablet:
    """One life of a table. Clearing a table starts a new tablet with the same name and number."""

    id: int
    number: int
    component: str
    name: str
    key_paths: KeyPaths | None
    hidden: bool  # An import is filling it, or was when it failed.


class Stored(NamedTuple):
    id: str
    creation_time: float
    size: int
    body: str


class Transaction:
    def __init__(self, connection: sqlite3.Connection, clock: Callable[[], int]) -> None:
        self.db = connection
        self.clock = clock
        self._ts: int | None = None
        self._creation_time = 0.0
        self._changed_shapes: dict[int, Shape] = {}

    @property
    def ts(self) -> int:
        """This commit's time in nanoseconds: later than any that was handed out before."""
        if self._ts is None:
            self._ts = max(self.clock(), self._one("SELECT clock FROM deployment") + 1)
            self.db.execute(
                "UPDATE deployment SET clock = :ts, first_ts = coalesce(first_ts, :ts)",
                {"ts": self._ts},
            )
        return self._ts

    @cached_property
    def now(self) -> int:
        """The time that reads see: the last commit's, moved on when the deployment is idle."""
        latest = int(self._one("SELECT clock FROM deployment"))
        return latest if latest and self.clock() - latest < _IDLE_NS else self.ts

    def commit(self) -> None:
        self.db.executemany(
            "INSERT OR REPLACE INTO shapes VALUES (?, ?)",
            [(tablet, shapes.to_json(shape)) for tablet, shape in self._changed_shapes.items()],
        )
        self.db.execute("COMMIT")

    def commit_and_continue(self) -> None:
        self.commit()
        self.db.execute("BEGIN IMMEDIATE")
        self._ts = None

    # Settings

    @cached_property
    def schema(self) -> Schema | None:
        text = self._one("SELECT declared_schema FROM deployment")
        return None if text is None else Schema(json.loads(text))

    def declare_schema(self, schema: Schema | None) -> None:
        text = None if schema is None else json.dumps(schema.declared)
        self.db.execute("UPDATE deployment SET declared_schema = ?, schema_ts = ?", (text, self.ts))
        self.schema = schema
        for name in schema.tables if schema else ():
            self.ensure_tablet(name)

    def predates_schema(self, tablet: Tablet) -> bool:
        """Whether the tablet was there to get the indexes of the latest schema."""
        (ts,) = self.db.execute("SELECT schema_ts FROM deployment").fetchone()
        return self._tablet("tablet = ? AND created_ts <= ?", tablet.id, ts) is not None

    @property
    def retained_from(self) -> int:
        return int(self._one("SELECT retained_from FROM deployment"))

    @property
    def first_ts(self) -> int:
        return int(self._one("SELECT coalesce(first_ts, clock) FROM deployment"))

    def expire_history(self) -> None:
        self.db.execute("UPDATE deployment SET retained_from = ?", (self.ts,))
        self.db.execute("DELETE FROM log WHERE revision NOT IN (SELECT revision FROM documents)")

    # Tables

    def tablets(self, *, hidden_too: bool = False) -> list[Tablet]:
        return self._tablets("dropped_ts IS NULL" if hidden_too else _ACTIVE)

    def tablets_at(self, ts: int) -> list[Tablet]:
        return self._tablets("activated_ts <= ? AND (dropped_ts IS NULL OR dropped_ts > ?)", ts, ts)

    def hidden_tablets(self, *, made_by: int = 2**63 - 1) -> list[Tablet]:
        return self._tablets(
            "dropped_ts IS NULL AND activated_ts IS NULL AND created_ts <= ?", made_by
        )

    def tablet(self, name: str, component: str = "") -> Tablet | None:
        return self._tablet(f"{_ACTIVE} AND component = ? AND name = ?", component, name)

    def tablet_again(self, tablet: Tablet) -> Tablet | None:
        """A tablet from an earlier transaction as it is now, unless it has been dropped."""
        return self._tablet("dropped_ts IS NULL AND tablet = ?", tablet.id)

    def tablet_numbered(self, number: int | None) -> Tablet | None:
        return self._tablet(f"{_ACTIVE} AND number = ?", number)

    def tablet_of_id(self, text: str) -> Tablet | None:
        return self.tablet_numbered(ids.table_number_of(text))

    def ensure_tablet(self, name: str, component: str = "") -> Tablet:
        if tablet := self.tablet(name, component):
            return tablet
        if self._one(f"SELECT count(*) FROM tablets WHERE {_ACTIVE}") >= limits.TABLES:
            raise ConvexError("TooManyTables", f"A deployment holds {limits.TABLES} tables.")
        return self._create(component, name, None, None, hidden=False)

    def create_hidden(self, name: str, number: int | None, paths: KeyPaths | None) -> Tablet:
        return self._create("", name, number, paths, hidden=True)

    def activate(self, tablet: Tablet) -> None:
        """Shows a hidden tablet to the app, in place of any other of its name."""
        if replaced := self.tablet(tablet.name, tablet.component):
            self.drop(replaced)
        self.db.execute(
            "UPDATE tablets SET activated_ts = ? WHERE tablet = ?", (self.ts, tablet.id)
        )
        self.log_system_row(str(tablet.id))

    def drop(self, tablet: Tablet) -> None:
        """Logs no deletes. The old revisions stay, for snapshots that began earlier."""
        self.db.execute(
            "UPDATE tablets SET dropped_ts = ? WHERE tablet = ?",
            (self.ts, tablet.id),
        )
        self.db.execute("DELETE FROM documents WHERE tablet = ?", (tablet.id,))
        self.db.execute("DELETE FROM shapes WHERE tablet = ?", (tablet.id,))
        self._changed_shapes.pop(tablet.id, None)
        self.log_system_row(str(tablet.id))

    def build_key_index(self, tablet: Tablet, paths: KeyPaths) -> Tablet:
        self.db.execute(
            "UPDATE tablets SET key_paths = ? WHERE tablet = ?", (json.dumps(paths), tablet.id)
        )
        entries = [(keys.index_entry(d, paths), tablet.id, d["_id"]) for d in self.scan(tablet)]
        self.db.executemany("UPDATE documents SET key = ? WHERE tablet = ? AND id = ?", entries)
        self.log_system_row(str(tablet.id))
        return replace(tablet, key_paths=paths)

    # Documents

    def shape(self, tablet: Tablet) -> Shape:
        return self._changed_shapes.get(tablet.id) or shapes.from_json(
            self._one("SELECT max(shape) FROM shapes WHERE tablet = ?", tablet.id)
        )

    def count(self, tablet: Tablet) -> int:
        return self.shape(tablet).kinds.get("object", 0)

    def scan(self, tablet: Tablet, limit: int | None = None) -> Iterator[Document]:
        """In creation order."""
        return (from_text(row.body) for row in islice(self.by_creation(tablet), limit))

    def by_creation(
        self, tablet: Tablet, after: tuple[float, str] | None = None, *, descending: bool = False
    ) -> Generator[Stored, None, None]:
        """`after` is the creation time and the id of the last document that is not wanted."""
        beyond, order, edge = ("<", "DESC", math.inf) if descending else (">", "ASC", -math.inf)
        rows = self.db.execute(
            f"{_STORED} documents d INDEXED BY documents_by_creation JOIN log USING (revision)"
            f" WHERE d.tablet = ? AND (creation_time, d.id) {beyond} (?, ?)"
            f" ORDER BY creation_time {order}, d.id {order}",
            (tablet.id, *(after or (edge, ""))),
        )
        with closing(rows):
            yield from map(Stored._make, rows)

    def get(self, tablet: Tablet, document_id: str) -> Stored | None:
        row = self.db.execute(
            f"{_STORED} documents d JOIN log USING (revision) WHERE d.tablet = ? AND d.id = ?",
            (tablet.id, document_id),
        ).fetchone()
        return Stored(*row) if row else None

    def find(self, tablet: Tablet, key_range: tuple[str, str]) -> list[Stored]:
        """At most two matches, which is enough to tell that a key is not unique."""
        rows = self.db.execute(
            f"{_STORED} documents d INDEXED BY documents_by_key"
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
            self.schema.enforce(tablet.name, document, partial(self._table_of_id, tablet))
        return size

    def put(self, tablet: Tablet, document: Document, size: int, old: Stored | None = None) -> None:
        body = to_text(document)
        if old and old.body == body:
            return
        self.db.execute(
            "INSERT OR REPLACE INTO documents VALUES (?, ?, ?, ?, ?, ?)",
            (
                tablet.id,
                document["_id"],
                document["_creationTime"],
                size,
                keys.index_entry(document, tablet.key_paths),
                self._log(tablet.id, document["_id"], body, size),
            ),
        )
        if old:
            self._count(tablet, from_text(old.body), -1)
        self._count(tablet, document, 1)

    def delete(self, tablet: Tablet, old: Stored) -> None:
        self.db.execute("DELETE FROM documents WHERE tablet = ? AND id = ?", (tablet.id, old.id))
        self._log(tablet.id, old.id, None, 0)
        self._count(tablet, from_text(old.body), -1)

    def log_system_row(self, row_id: str) -> None:
        """Convex's system tables share the log, so their rows use up room in a page of it."""
        self._log(_SYSTEM_TABLET, row_id, None, 0)

    def _count(self, tablet: Tablet, document: Document, change: int) -> None:
        if tablet.id not in self._changed_shapes:
            self._changed_shapes[tablet.id] = self.shape(tablet)
        self._changed_shapes[tablet.id].count_document(document, change)

    def _create(
        self, component: str, name: str, number: int | None, paths: KeyPaths | None, *, hidden: bool
    ) -> Tablet:
        if number is None:
            highest = self._one("SELECT max(number) FROM tablets") or 0
            number = max(highest + 1, _FIRST_TABLE_NUMBER)
        key_paths = None if paths is None else json.dumps(paths)
        created = self.db.execute(
            "INSERT INTO tablets (number, component, name, key_paths, created_ts, activated_ts)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            (number, component, name, key_paths, self.ts, None if hidden else self.ts),
        ).lastrowid
        assert created is not None
        self.log_system_row(str(created))
        return Tablet(created, number, component, name, paths, hidden)

    def _log(self, tablet_id: int, document_id: str, body: str | None, size: int) -> int | None:
        # A commit keeps one revision of a document, the last.
        return self.db.execute(
            "INSERT OR REPLACE INTO log VALUES (NULL, ?, ?, ?, ?, ?)",
            (tablet_id, document_id, self.ts, body, size),
        ).lastrowid

    def _table_of_id(self, written: Tablet, text: str) -> str | None:
        # A hidden table's own ids count as they will after the swap.
        if ids.table_number_of(text) == written.number:
            return written.name
        tablet = self.tablet_of_id(text)
        if tablet is None or tablet.component or tablet.name == written.name:
            return None
        return tablet.name

    def _tablet(self, condition: str, *arguments: object) -> Tablet | None:
        return next(iter(self._tablets(condition, *arguments)), None)

    def _tablets(self, condition: str, *arguments: object) -> list[Tablet]:
        rows = self.db.execute(
            "SELECT tablet, number, component, name, key_paths, activated_ts FROM tablets"
            f" WHERE {condition} ORDER BY tablet",
            arguments,
        )
        return [
            Tablet(id, number, component, name, json.loads(paths or "null"), activated is None)
            for id, number, component, name, paths, activated in rows
        ]

    def _one(self, query: str, *arguments: object) -> Any:
        return self.db.execute(query, arguments).fetchone()[0]

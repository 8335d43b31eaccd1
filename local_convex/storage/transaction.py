"""A transaction's reads and writes of documents. The log is read in `history`."""

import json
import math
import sqlite3
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

from local_convex.storage import ids, keys, limits, shapes
from local_convex.storage.keys import KeyPaths
from local_convex.storage.shapes import Shape
from local_convex.storage.tablets import Tablet, Tablets
from local_convex.storage.timeline import Clock
from local_convex.values import Document, from_text, to_text

_STORED = "SELECT d.id, creation_time, d.size, body FROM"


class StoredDocument(NamedTuple):
    id: str
    creation_time: float
    size: int
    body: str


class Transaction(Tablets):
    def __init__(self, connection: sqlite3.Connection, clock: Clock) -> None:
        super().__init__(connection, clock)
        self._changed_shapes: dict[int, Shape] = {}

    def commit(self) -> None:
        self.db.executemany(
            "INSERT OR REPLACE INTO shapes VALUES (?, ?)",
            [(tablet, shapes.to_json(shape)) for tablet, shape in self._changed_shapes.items()],
        )
        self._changed_shapes.clear()
        super().commit()

    def drop(self, tablet: Tablet) -> None:
        """Logs no deletes. The old revisions stay, for snapshots that began earlier."""
        super().drop(tablet)
        self.db.execute("DELETE FROM documents WHERE tablet = ?", (tablet.id,))
        self.db.execute("DELETE FROM shapes WHERE tablet = ?", (tablet.id,))
        self._changed_shapes.pop(tablet.id, None)

    def build_key_index(self, tablet: Tablet, paths: KeyPaths) -> Tablet:
        self.db.execute(
            "UPDATE tablets SET key_paths = ? WHERE tablet = ?", (json.dumps(paths), tablet.id)
        )
        entries = [(keys.index_entry(d, paths), tablet.id, d["_id"]) for d in self.scan(tablet)]
        self.db.executemany("UPDATE documents SET key = ? WHERE tablet = ? AND id = ?", entries)
        self.log_system_row(str(tablet.id))
        return replace(tablet, key_paths=paths)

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
    ) -> Generator[StoredDocument, None, None]:
        """`after` is the creation time and the id of the last document that is not wanted."""
        beyond, order, edge = ("<", "DESC", math.inf) if descending else (">", "ASC", -math.inf)
        rows = self.db.execute(
            f"{_STORED} documents d INDEXED BY documents_by_creation JOIN log USING (revision)"
            f" WHERE d.tablet = ? AND (creation_time, d.id) {beyond} (?, ?)"
            f" ORDER BY creation_time {order}, d.id {order}",
            (tablet.id, *(after or (edge, ""))),
        )
        with closing(rows):
            yield from map(StoredDocument._make, rows)

    def get(self, tablet: Tablet, document_id: str) -> StoredDocument | None:
        row = self.db.execute(
            f"{_STORED} documents d JOIN log USING (revision) WHERE d.tablet = ? AND d.id = ?",
            (tablet.id, document_id),
        ).fetchone()
        return StoredDocument(*row) if row else None

    def find(self, tablet: Tablet, key_range: tuple[str, str]) -> list[StoredDocument]:
        """At most two matches, which is enough to tell that a key is not unique."""
        rows = self.db.execute(
            f"{_STORED} documents d INDEXED BY documents_by_key"
            " JOIN log USING (revision) WHERE d.tablet = ? AND key >= ? AND key < ? LIMIT 2",
            (tablet.id, *key_range),
        )
        return [StoredDocument(*row) for row in rows]

    def system_fields(self, tablet: Tablet, old: StoredDocument | None = None) -> Document:
        """Those of the document being replaced, or else fresh ones."""
        if old:
            return {"_id": old.id, "_creationTime": old.creation_time}
        created = self.clock.next_creation_time(self.ts)
        return {"_id": ids.new_id(tablet.number), "_creationTime": created}

    def validate(self, tablet: Tablet, document: Document) -> int:
        """Applies the document limits and the declared schema, and returns the size."""
        size = limits.document_size(document)
        if self.schema and not tablet.component:
            self.schema.enforce(tablet.name, document, partial(self._table_of_id, tablet))
        return size

    def put(
        self, tablet: Tablet, document: Document, size: int, old: StoredDocument | None = None
    ) -> None:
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

    def delete(self, tablet: Tablet, old: StoredDocument) -> None:
        self.db.execute("DELETE FROM documents WHERE tablet = ? AND id = ?", (tablet.id, old.id))
        self._log(tablet.id, old.id, None, 0)
        self._count(tablet, from_text(old.body), -1)

    def _count(self, tablet: Tablet, document: Document, change: int) -> None:
        if tablet.id not in self._changed_shapes:
            self._changed_shapes[tablet.id] = self.shape(tablet)
        self._changed_shapes[tablet.id].count_document(document, change)

    def _table_of_id(self, written: Tablet, text: str) -> str | None:
        # A hidden table's own ids count as they will after the swap.
        if ids.table_number_of(text) == written.number:
            return written.name
        tablet = self.tablet_of_id(text)
        if tablet is None or tablet.component or tablet.name == written.name:
            return None
        return tablet.name

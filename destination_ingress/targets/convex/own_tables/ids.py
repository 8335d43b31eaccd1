"""The `_id` of each key of a large table that is referred to, so that it is not read for them.

Part 0 of a table has a cursor of the data sync API, and what changed between the other parts and
that cursor. Convex tells what has changed since, whoever did it, so the ids are never stale.
"""

import uuid
import zlib
from base64 import b85decode, b85encode
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property

import msgspec

from connector_kit.catalog import KeyPaths
from connector_kit.errors import ConfigError
from connector_kit.own_tables import IDS_TABLE
from connector_kit.reading.change_log import ChangesUnknown
from connector_kit.scratch import Scratch
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.row_ids import Pairs, RowIds, pair_of
from destination_ingress.targets.convex.own_tables.base import OwnTable

_FEWEST_ROWS = 200  # A smaller table costs less to read than its ids do to keep.
_ROWS_WORTH_A_PART = 500  # Reading a part costs about as much as reading this many narrow rows.
_MOST_CHANGES = 200_000  # They are held in memory.
_LARGEST_HEAD_BYTES = 500_000
_LARGEST_HEAD_SHARE = 0.2  # Of the rows. Past either, all the parts are written anew.
_DELETED = b""  # In place of a key.


class _Head(msgspec.Struct):
    key: KeyPaths
    cursor: str
    save: str  # The same in all its parts, so a save that was cut short is just not found.
    parts: float
    entries: str


class SavedIds:
    def __init__(self, deployment: Deployment, *, saves: bool) -> None:
        self.wanted: set[str] = set()  # The tables that this run may ask for.
        self._deployment = deployment
        self._reader = deployment.reader
        self._saves = saves
        self._table = OwnTable(deployment, IDS_TABLE, ("table", "part"))
        self._parts = Scratch("the ids of rows", "CREATE TABLE parts (save TEXT, entries TEXT)")

    def read(self, table: str, key: KeyPaths, ids: RowIds) -> None:
        """Fill `ids` as the table is now, by the cheapest way that is sure."""
        head, cursor = None, None
        if self._reader.count(table) >= _FEWEST_ROWS and (now := self._reader.now()) is not None:
            with suppress(ChangesUnknown):
                head = self._heads.get(table)
                if head and head.key == key and self._catch_up(table, head, ids):
                    return
            with suppress(ChangesUnknown):
                cursor = self._reader.changes(table, now).start() if self._saves else None
        ids.read(self._deployment.rows(table), key)
        if cursor:
            self._save_anew(table, key, cursor, ids)

    def _catch_up(self, table: str, head: _Head, ids: RowIds) -> bool:
        parts = self._parts.run("SELECT rowid FROM parts WHERE save = ?", head.save)
        if len(parts) != head.parts:
            return False
        changed = {id: key for key, id in _unpacked(head.entries)}
        changes = self._reader.changes(table, head.cursor)
        for revisions in changes:
            for revision in revisions:
                key, id = pair_of(msgspec.json.decode(revision.value), head.key)
                changed[id] = _DELETED if revision.deleted else key
            if len(changed) > _MOST_CHANGES:
                return False

        def pieces() -> Iterator[Pairs]:
            for part in parts:
                ((entries,),) = self._parts.run("SELECT entries FROM parts WHERE rowid = ?", *part)
                yield [(key, id) for key, id in _unpacked(entries) if id not in changed]
            yield [(key, id) for id, key in changed.items() if key != _DELETED]

        ids.fill(pieces())
        head.cursor, head.entries = changes.cursor, _packed((k, id) for id, k in changed.items())
        most = self._deployment.row_count(table) * _LARGEST_HEAD_SHARE
        if len(changed) > most or len(head.entries) > _LARGEST_HEAD_BYTES:
            self._save_anew(table, head.key, head.cursor, ids)
        else:
            self._write([{"table": table, "part": 0, **msgspec.to_builtins(head)}])
        return True

    def _save_anew(self, table: str, key: KeyPaths, cursor: str, ids: RowIds) -> None:
        if ids.repeated_key():  # Those ids are not kept, so a delete of one could not be followed.
            return
        old, head = self._heads.get(table), _Head(key, cursor, uuid.uuid4().hex, 0, _packed([]))

        def rows() -> Iterator[dict[str, object]]:
            for entries in map(_packed, ids.pieces()):
                head.parts += 1
                self._parts.run("INSERT INTO parts VALUES (?, ?)", head.save, entries)
                yield {"table": table, "part": head.parts, "save": head.save, "entries": entries}
            yield {"table": table, "part": 0, **msgspec.to_builtins(head)}

        def left_over() -> Iterator[dict[str, object]]:
            for part in range(int(head.parts), int(old.parts) if old else 0):
                yield {"table": table, "part": part + 1}

        self._write(rows(), left_over())
        if self._saves:
            self._heads[table] = head

    def _write(self, *rows_and_deleted: Iterable[dict[str, object]]) -> None:
        if self._saves:
            with suppress(ConfigError):  # Without them, the next run only reads the table.
                self._table.write(*rows_and_deleted)

    @cached_property
    def _heads(self) -> dict[str, _Head]:
        """Convex cannot pick rows for us, so the ids of other jobs' tables come with ours."""
        heads: dict[str, _Head] = {}
        rows = sum(map(self._deployment.row_count, self.wanted))
        if 0 < self._reader.count(IDS_TABLE) <= 2 * len(self.wanted) + rows / _ROWS_WORTH_A_PART:
            for row in (row for row in self._table.read() if row.get("table") in self.wanted):
                if row["part"]:
                    self._parts.run("INSERT INTO parts VALUES (?, ?)", row["save"], row["entries"])
                else:
                    heads[row["table"]] = msgspec.convert(row, _Head)
        return heads


def _packed(pairs: Iterable[tuple[bytes, str]]) -> str:
    """Ids and keys go apart, which compresses better. A key is JSON on one line."""
    listed = list(pairs)
    lines = [*(id.encode() for _, id in listed), *(key for key, _ in listed), b""]
    return b85encode(zlib.compress(b"\n".join(lines))).decode()


def _unpacked(entries: str) -> Pairs:
    *lines, _ = zlib.decompress(b85decode(entries)).split(b"\n")
    half = len(lines) // 2
    return list(zip(lines[half:], map(bytes.decode, lines[:half]), strict=True))

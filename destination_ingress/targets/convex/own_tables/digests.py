"""A digest of each large merged table: every key, with a short hash of its row.

It is two sections, so that a night of few changes writes little: a base, and an overlay of all
that differs from it. The table's record in `airbyte_tables` says which save of each is the true
one, so a save that was cut short is just not found.
"""

import uuid
import zlib
from base64 import b85decode, b85encode
from collections.abc import Iterable, Iterator

from connector_kit.own_tables import DIGESTS_TABLE
from connector_kit.scratch import Scratch
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.base import OwnTable, Row
from destination_ingress.targets.convex.own_tables.tables import Section

# A hash is compared only with that of the same key, so a change is missed once in 2^48.
HASH_BYTES = 6
DELETED = bytes(HASH_BYTES)  # In an overlay, the hash of a key that the table no longer has.
Entries = list[tuple[bytes, bytes]]  # Keys, which are JSON on one line, and their hashes.


class Digests:
    def __init__(self, deployment: Deployment) -> None:
        self.wanted: set[str] = set()  # The tables whose digests this run may ask for.
        self._table = OwnTable(deployment, DIGESTS_TABLE, ("table", "section", "part"))
        self._parts = Scratch("digests", "CREATE TABLE parts (save TEXT, keys TEXT, hashes TEXT)")
        self._is_read = False

    def read(self, section: Section) -> Iterator[Entries] | None:
        """None if a part of it is missing."""
        if not self._is_read:  # Convex cannot pick rows for us, so one pass serves all tables.
            rows = (row for row in self._table.read() if row.get("table") in self.wanted)
            parts = ((row.get("save"), row.get("keys"), row.get("hashes")) for row in rows)
            self._parts.run_many("INSERT INTO parts VALUES (?, ?, ?)", parts)
            self._parts.run("CREATE INDEX parts_by_save ON parts (save)")
            self._is_read = True
        found = self._parts.run("SELECT rowid FROM parts WHERE save = ?", section.save)
        return map(self._entries, found) if len(found) == section.parts else None

    def write(self, table: str, name: str, pieces: Iterable[Entries], old: Section) -> Section:
        """Each piece must fit a document, as those of `Scratch.pieces` do."""
        new = Section(save=uuid.uuid4().hex)

        def rows() -> Iterator[Row]:
            for entries in pieces:
                keys, hashes = zip(*entries, strict=True)
                texts = b85encode(zlib.compress(b"\n".join(keys))), b85encode(b"".join(hashes))
                new.parts += 1
                new.size += sum(map(len, texts))
                place = {"table": table, "section": name, "part": new.parts, "save": new.save}
                yield {**place, "keys": texts[0].decode(), "hashes": texts[1].decode()}

        def left_over() -> Iterator[Row]:
            for part in range(int(new.parts), int(old.parts)):
                yield {"table": table, "section": name, "part": part + 1}

        self._table.write(rows(), left_over())
        return new

    def _entries(self, rowid: tuple[int]) -> Entries:
        ((keys, text),) = self._parts.run("SELECT keys, hashes FROM parts WHERE rowid = ?", *rowid)
        hashes = b85decode(text)
        each = (hashes[at : at + HASH_BYTES] for at in range(0, len(hashes), HASH_BYTES))
        return list(zip(zlib.decompress(b85decode(keys)).split(b"\n"), each, strict=True))

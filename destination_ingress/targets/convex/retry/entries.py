"""The rejected records of a deployment."""

from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from connector_kit.catalog import StreamId
from connector_kit.errors import ConfigError
from connector_kit.scratch import Scratch
from destination_ingress.targets.convex.own_tables.base import OwnTable

_MOST_ENTRIES = 200_000  # Each takes about a kilobyte of memory.


class Entry(msgspec.Struct, kw_only=True, eq=False, gc=False):
    """A rejected record, less its text. The fields with a default came with version 2."""

    rejection_id: str
    stream: str
    namespace: str | None
    key: str | None
    position: float
    parts: float
    created: float = msgspec.field(name="_creationTime")  # By the server's clock.
    table: str | None = None
    run: float | None = None  # See `RejectedStream`.
    left_out: list[str] | None = None
    replaces_rows: bool = False
    is_only_version: bool = False  # Its run brought each key once.

    @property
    def stream_id(self) -> StreamId:
        return (self.namespace, self.stream)

    @property
    def run_id(self) -> str:
        return self.rejection_id.rpartition("-")[0]


class Entries:
    """`all` is in the order in which they were read from their sources."""

    def __init__(self, table: OwnTable) -> None:
        self._table = table
        self._texts = Scratch(
            "the rejected records", "CREATE TABLE parts (id, part, text, PRIMARY KEY (id, part))"
        )
        found: dict[str, Entry] = {}
        for row in table.read():
            entry = _entry(row)
            found.setdefault(entry.rejection_id, entry)
            part = (entry.rejection_id, row["part"], row["record"].encode())
            self._texts.run("REPLACE INTO parts VALUES (?, ?, ?)", *part)
            if len(found) > _MOST_ENTRIES:
                raise ConfigError(
                    f"There are over {_MOST_ENTRIES:,} rejected records, which is the limit. Clear "
                    f'table "{table.name}", and sync the streams again with --refresh.'
                )
        starts: dict[str, float] = {}
        for entry in sorted(found.values(), key=lambda entry: entry.created):
            starts.setdefault(entry.run_id, entry.created)
        self.all = sorted(found.values(), key=lambda e: (starts[e.run_id], e.run_id, e.position))

    def text(self, entry: Entry) -> bytes | None:
        """None if a part is missing."""
        query = "SELECT text FROM parts WHERE id = ? ORDER BY part"
        parts = self._texts.run(query, entry.rejection_id)
        return b"".join(text for (text,) in parts) if len(parts) == entry.parts else None

    def remove(self, entries: list[Entry]) -> None:
        if entries:
            self._table.write([], deleted=_row_keys(entries))


def _entry(row: dict[str, Any]) -> Entry:
    try:
        if isinstance(row.get("record"), str) and "part" in row:
            return msgspec.convert(row, Entry)
    except msgspec.ValidationError:
        pass
    raise ConfigError(
        f"The rejected record with the _id {row.get('_id')} has lost a field. Delete it in the "
        "Convex dashboard."
    )


def _row_keys(entries: Iterable[Entry]) -> Iterator[dict[str, Any]]:
    for entry in entries:
        for part in range(1, int(entry.parts) + 1):
            yield {"rejection_id": entry.rejection_id, "part": part}

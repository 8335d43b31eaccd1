"""The rejected records of a deployment, and the streams that they belong to."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec

from connector_kit.catalog import Stream, StreamId, stream_label
from connector_kit.errors import ConfigError
from connector_kit.scratch import Scratch
from destination_ingress.targets.convex.own_tables.base import OwnTable
from destination_ingress.targets.convex.plan.options import PlanOptions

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

    def guessed_stream(self, entries: list[Entry], options: PlanOptions) -> Stream:
        """Version 1 kept the values of a record's key, and nothing else of its catalog."""
        namespace, name = entries[0].stream_id
        subject = f"Stream {stream_label((namespace, name))} was rejected without its catalog"
        if options.timestamps != "text" or options.unlisted_fields == "drop":
            raise ConfigError(f"{subject}, which the config's options need. Give --catalog.")
        fields: dict[str, Any] = {}
        matches: defaultdict[int, list[set[tuple[str, ...]]]] = defaultdict(list)
        for entry in entries:
            with suppress(ValueError, RecursionError):
                if isinstance(data := json.loads(self.text(entry) or b""), dict):
                    fields |= {field: {} for field in data}
                    for index, part in enumerate(json.loads(entry.key or "[]")):
                        matches[index] += [set(_paths_to(part, data))] * (part is not None)
        schema = {"type": "object", "properties": fields}
        stream = Stream(name=name, namespace=namespace, schema=schema)
        if not matches:
            return stream
        if any(entry.stream == name and entry.key for entry in options.streams):
            return replace(stream, mode="append_dedup")
        choices = [set.intersection(*each) if each else set() for each in matches.values()]
        if any(len(paths) != 1 for paths in choices):
            raise ConfigError(
                f"{subject}, and its records do not show which fields are its key. Name them in "
                "the option streams, or give --catalog."
            )
        return replace(stream, mode="append_dedup", key=tuple(paths.pop() for paths in choices))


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


def _paths_to(wanted: Any, data: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    for name, value in data.items():
        if value == wanted and isinstance(value, bool) == isinstance(wanted, bool):
            yield (name,)
        elif isinstance(value, dict):
            yield from ((name, *path) for path in _paths_to(wanted, value))

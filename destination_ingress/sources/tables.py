"""Tables of rows, from files or from Python, as a source with a stream for each."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, repeat
from typing import Any, NamedTuple

import msgspec

from connector_kit.catalog import Stream, WriteMode
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records import Cause, Record, Rejection
from destination_ingress.records.json_text import members
from destination_ingress.sources.base import Block, IteratorReading, Reading, Source

_BLOCK_BYTES = 2**18
_MODES: dict[str, WriteMode] = {
    "append": "append",
    "upsert": "append_dedup",
    "append_dedup": "append_dedup",
    "overwrite": "overwrite",
}


class InputError(ConfigError):
    """The file or the rows cannot be read as they are."""


class RowBlock(NamedTuple):
    lines: Sequence[int]  # Where each row starts in the file, or its place among the rows.
    texts: list[bytes]  # Each row as a JSON object, on one line.
    strict: bool = True  # False when a text may hold NaN or half a surrogate pair.


@dataclass(frozen=True, kw_only=True)
class Table:
    read: Callable[[], Iterable[RowBlock]]
    row_count: int = 0  # Of a file. Rows from Python are not counted ahead.
    first_row: bytes | None = None  # Only needed where there are no `columns`.
    columns: dict[str, dict[str, Any]] | None = None  # JSON Schemas. None if each row has its own.
    hides_names: bool = False  # The header may be a row, and no message holds a row.
    invalid: Mapping[int, Cause] = field(default_factory=dict)  # By line.

    @property
    def names(self) -> list[str]:
        return list(self.columns or members((self.first_row or b"{}").decode()))

    def type_of(self, column: str) -> str:
        return type_of((self.columns or {}).get(column, {}))

    def described(self, stream: Stream, key: Sequence[str]) -> Stream:
        schema = {"type": "object", "properties": self.columns} if self.columns else {}
        paths = tuple(dict.fromkeys(map(self._key_path, key)))
        return replace(stream, key=paths, schema=schema)

    def no_such_column(self, subject: str, name: str) -> InputError:
        names = self.names
        known = f"the columns are {', '.join(map(quoted, islice(names, 50)))}"
        if self.hides_names:
            close = [quoted(each) for each in names if each.lower() == name.lower()]
            known = f"the header has {close[0]}" if close else "the header has no such name"
        advice = " Give each field of a composite key by itself." * ("," in name)
        return InputError(f"{subject} names the column {quoted(name)}, but {known}.{advice}")

    def _key_path(self, name: str) -> tuple[str, ...]:
        """A column with a dot in its name wins over a nested path."""
        if name in self.names:
            return (name,)
        top, *rest = name.split(".")
        if self.columns is None:  # A later row may have the field that the first one lacks.
            return (top, *rest) if top in self.names else (name,)
        if not rest or "object" not in self.columns.get(top, {"type": ()}).get("type", ["object"]):
            raise self.no_such_column("The key", name)
        return (top, *rest)


class TableSource(Source):
    def __init__(self, tables: Mapping[Stream, Table]) -> None:
        self.streams = list(tables)
        self._tables = {stream.id: table for stream, table in tables.items()}

    def read(self, state: str | None = None) -> Reading:
        return IteratorReading(self._blocks())

    def fingerprint(self, stream: Stream) -> str | None:
        """Of a stream's rows as they will be sent. Rows from Python can be read only once."""
        if stream.origin != "file":
            return None
        digest = hashlib.sha256()
        for lines, texts, _ in self._tables[stream.id].read():
            digest.update(b"\n".join([msgspec.json.encode(list(lines)), *texts]))
        return digest.hexdigest()

    def _blocks(self) -> Iterator[Block]:
        for stream in self.streams:
            invalid = self._tables[stream.id].invalid
            for lines, texts, strict in self._tables[stream.id].read():
                block = Block(list(map(Record, repeat(stream), lines, texts, repeat(strict))))
                for record in block.records if invalid else ():
                    if cause := invalid.get(record.position):
                        block.rejections.append(Rejection(record, cause))
                yield block


def nullable(*types: str, **keywords: Any) -> dict[str, Any]:
    """A column's JSON Schema."""
    return {"type": ["null", *types], **keywords}


def type_of(schema: dict[str, Any]) -> str:
    """In the manual's words. Nothing if it is not known."""
    kind: str = schema.get("type", [""])[-1]
    return {"string": "text", "null": "empty"}.get(kind, kind)


def row_blocks(rows: Iterable[tuple[int, bytes]]) -> Iterator[RowBlock]:
    lines: list[int] = []
    texts: list[bytes] = []
    size = 0
    try:
        for line, text in rows:
            lines.append(line)
            texts.append(text)
            if (size := size + len(text)) >= _BLOCK_BYTES:
                yield RowBlock(lines, texts, is_strict(texts))
                lines, texts, size = [], [], 0
    except Exception:
        # So that what is stored does not depend on where a block ends.
        yield RowBlock(lines, texts, is_strict(texts))
        raise
    yield RowBlock(lines, texts, is_strict(texts))


def is_strict(texts: list[bytes]) -> bool:
    """False if one holds NaN or half a surrogate pair."""
    try:
        return bool(msgspec.json.decode(b"[%b]" % b",".join(texts), type=msgspec.Raw))
    except (msgspec.DecodeError, RecursionError):
        return False


def write_mode(mode: str | None, key: Sequence[str]) -> WriteMode:
    if mode is None:
        return "append_dedup" if key else "append"
    if mode not in _MODES:
        raise ConfigError(f"{quoted(str(mode))} is not a mode. Choose append, upsert or overwrite.")
    if _MODES[mode] == "append_dedup" and not key:
        raise ConfigError("An upsert needs a key to match rows on. Name one, or append.")
    return _MODES[mode]

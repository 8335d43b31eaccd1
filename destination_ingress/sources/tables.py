"""The rows of one table, from a file or from Python, as a stream and its feed."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any, NamedTuple

from connector_kit.catalog import Stream, WriteMode
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records import Record
from destination_ingress.records.json_text import members
from destination_ingress.sources.base import Block, IteratorReading, Reading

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
    first_row: bytes | None = None  # Only needed where there are no `columns`.
    columns: dict[str, dict[str, Any]] | None = None  # JSON Schemas. None if each row has its own.

    def stream(self, name: str, key: Sequence[str], mode: WriteMode) -> Stream:
        schema = {"type": "object", "properties": self.columns} if self.columns else {}
        paths = tuple(dict.fromkeys(map(self._key_path, key)))
        return Stream(name=name, mode=mode, key=paths, schema=schema)

    def feed(self, stream: Stream) -> Reading:
        return IteratorReading(
            Block(list(map(Record, repeat(stream), rows.lines, rows.texts, repeat(rows.strict))))
            for rows in self.read()
        )

    def _key_path(self, field: str) -> tuple[str, ...]:
        """A column with a dot in its name wins over a nested path."""
        names = self.columns or members((self.first_row or b"{}").decode())
        if field in names:
            return (field,)
        top, *rest = field.split(".")
        if self.columns is None:  # A later row may have the field that the first one lacks.
            return (top, *rest) if top in names else (field,)
        if not rest or "object" not in self.columns.get(top, {"type": ()}).get("type", ["object"]):
            error = no_such_column("The key", field, names)
            advice = " Give each field of a composite key by itself." * ("," in field)
            raise InputError(error.message + advice)
        return (top, *rest)


def write_mode(mode: str | None, key: Sequence[str]) -> WriteMode:
    if mode is None:
        return "append_dedup" if key else "append"
    if mode not in _MODES:
        raise ConfigError(f"{quoted(str(mode))} is not a mode. Choose append, upsert or overwrite.")
    if _MODES[mode] == "append_dedup" and not key:
        raise ConfigError("An upsert needs a key to match rows on. Name one, or append.")
    return _MODES[mode]


def no_such_column(subject: str, name: str, names: Collection[str]) -> InputError:
    listed = ", ".join(map(quoted, islice(names, 50)))
    return InputError(f"{subject} names the column {quoted(name)}, but the columns are {listed}.")

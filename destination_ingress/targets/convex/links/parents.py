"""A table that is referred to, and the row that a key names there."""

import re
from base64 import b64decode, b64encode
from collections.abc import Callable, Collection, Mapping
from decimal import Decimal
from enum import Enum
from typing import Any, NamedTuple, TypeVar

import msgspec

from connector_kit.catalog import KeyPaths
from connector_kit.scratch import Scratch
from destination_ingress.records.timestamps import NUMBER_TEXT, finer_digits, microseconds
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.functions import FunctionFailed
from destination_ingress.targets.convex.deployment.row_ids import (
    REPEATED,
    IdsFile,
    RowIds,
    select_in,
)
from destination_ingress.targets.convex.encode.documents import canonical
from destination_ingress.targets.convex.encode.keys import as_sent
from destination_ingress.targets.convex.modes.staging import StagedRecords
from destination_ingress.targets.convex.own_tables.ids import SavedIds
from destination_ingress.targets.convex.plan.values import float_if_exact
from destination_ingress.targets.convex.schema.declared import ID

T = TypeVar("T")
Going = Callable[[Collection[bytes]], set[bytes]]  # Picks the keys that are still to be deleted.
_NO_NUMBER = re.compile(r"[-+]?0[0-9]|.*[eE][-+]?[0-9]{4}")  # Padded, or far out of range.
# Rows are looked up one by one until that has cost a good part of what reading them all would.
_SHARE_TO_FIND = 0.25
_WORTH_FINDING = 2000  # Rows. A smaller table is one page.


class Fate(Enum):
    STORED = "stored"
    COMING = "coming"  # This run has its record, and has yet to store it.
    GOING = "going"  # This run deletes it.


class Row(NamedTuple):
    id: str  # One that is made up, for a row that is coming.
    fate: Fate


class Parent:
    """Values are keys as `canonical` writes a list. With no `key`, only ids match.

    Where its own key is a reference, `via` is the table that this refers to.
    """

    def __init__(
        self,
        table: str,
        key: KeyPaths,
        via: "Parent | None",
        deployment: Deployment,
        saved: SavedIds,
        file: IdsFile,
    ) -> None:
        self.table = table
        self.key = key
        self.via = via
        self._deployment = deployment
        self._saved = saved
        self._ids = RowIds(file)
        self._is_read = False
        self._keys_left_to_find: float | None = None
        self._forecast: StagedRecords | None = None
        self._going: Going = lambda _keys: set()

    def expect(self, staged: StagedRecords) -> None:
        """Until `note_written`, answer as if these records had been stored."""
        self._forecast = staged
        staged.file.run(
            "INSERT INTO coming SELECT stream, key, max(rowid), deletes, 0 FROM staged "
            "WHERE stream = ? AND key NOT NULL GROUP BY key",
            staged.number,
        )

    def expect_children(self, count: int) -> None:
        if count > self._deployment.row_count(self.table) * _SHARE_TO_FIND:
            self._keys_left_to_find = 0

    def note_written(self, going: Going) -> None:
        """A row that was looked up before keeps its id, as only a cycle does that."""
        self._forecast, self._going = None, going
        self.note_new_rows()

    def note_new_rows(self) -> None:
        self._is_read, self._keys_left_to_find = False, None

    def rows(self, values: Collection[bytes]) -> dict[bytes, Row]:
        """Those that are found. An id of `REPEATED` means that several rows have the key."""
        if self.via:
            outer = self.via.rows(values)
            stored = {value: canonical([row.id]) for value, row in outer.items()}
            inner = _first_match(stored.values(), self.ids_of)
            found = {value: inner[key] for value, key in stored.items() if key in inner}
        else:
            found = _first_match(values, self.ids_of)
        by_id = self._by_id([value for value in values if value not in found])
        found |= by_id
        going = self._going([key for key, _ in found.values()])
        rows = {
            value: Row(id, Fate.GOING if key in going else Fate.STORED)
            for value, (key, id) in found.items()
        }
        if self._forecast:
            self._foresee(self._forecast, [value for value in values if value not in by_id], rows)
        return rows

    def _foresee(self, staged: StagedRecords, values: list[bytes], rows: dict[bytes, Row]) -> None:
        coming = _first_match(values, lambda keys: _coming(staged.file, staged.number, keys))
        for value in values:
            if value not in coming:
                is_going = staged.plan.stream.replaces_rows
            else:
                _, (number, is_going, is_doomed) = coming[value]
                if not (value in rows or is_going or is_doomed):
                    rows[value] = Row(f"{number:032}", Fate.COMING)
            if is_going and value in rows:
                rows[value] = Row(rows[value].id, Fate.GOING)

    def ids_of(self, keys: Collection[bytes]) -> dict[bytes, str]:
        """Of the stored rows that have these very keys."""
        found = self._ids.of_keys(keys)
        if not self._is_read and (missing := [key for key in keys if key not in found]):
            if not self._find(missing):
                self._read()
            found = self._ids.of_keys(keys)
        return found

    def _by_id(self, values: list[bytes]) -> dict[bytes, tuple[bytes, str]]:
        texts = {value[2:-2].decode(): value for value in values if value.startswith(b'["')}
        if not (ids := list(filter(ID.fullmatch, texts))):
            return {}
        if not self._is_read:
            self._read()
        return {texts[id]: (key, id) for id, key in self._ids.keys_of(ids).items()}

    def _read(self) -> None:
        self._saved.read(self.table, self.key, self._ids)
        self._is_read = True

    def _find(self, keys: list[bytes]) -> bool:
        """Ask the app's function for just these, if that is possible and cheaper."""
        deployment = self._deployment
        if not (index := deployment.schema.index_on(self.table, self.key)):
            return False
        if self._keys_left_to_find is None:
            count = deployment.reader.count(self.table)
            is_worth_it = count > _WORTH_FINDING and not deployment.functions.why_unusable
            self._keys_left_to_find = count * _SHARE_TO_FIND * is_worth_it
        self._keys_left_to_find -= len(keys)
        if self._keys_left_to_find <= 0:
            return False
        try:
            found = deployment.functions.find(self.table, self.key, index, _arguments(keys))
        except FunctionFailed:  # Large rows break a limit.
            self._keys_left_to_find = 0
            return False
        pairs = zip(keys, found, strict=True)
        self._ids.put((key, REPEATED if ids[1:] else ids[0]) for key, ids in pairs if ids)
        return True


def _first_match(
    values: Collection[bytes], look_up: Callable[[Collection[bytes]], Mapping[bytes, T]]
) -> dict[bytes, tuple[bytes, T]]:
    """For each value, the key that matched and what it found. A key of the same type wins."""
    found = {key: (key, result) for key, result in look_up(values).items()}
    others = {value: _other_types(value) for value in values if value not in found}
    if keys := {key for each in others.values() for key in each}:
        results = look_up(keys)
        for value, each in others.items():
            if key := next((key for key in each if key in results), None):
                found[value] = key, results[key]
    return found


def _other_types(key: bytes) -> list[bytes]:
    """The forms that the parent's schema can have given the same value."""
    value, *more = msgspec.json.decode(key)
    forms: list[Any] = []
    if type(value) is str:
        if NUMBER_TEXT.fullmatch(value) and not _NO_NUMBER.match(value):
            forms = _numbers(Decimal(value), float_if_exact(value))
        elif (micros := microseconds(value)) is not None and not finer_digits(value):
            forms = [micros / 1000]
        forms += [{"$bytes": value}] * _is_base64(value)
        forms += [value.lower() == "true"] * (value.lower() in ("true", "false"))
    elif type(value) in (int, float):
        text = str(int(value)) if value == int(value) else repr(value)
        forms = [*_numbers(Decimal(value), float_if_exact(text)), text]
    return [] if more else [each for form in forms if (each := canonical([form])) != key]


def _numbers(number: Decimal, as_float: object) -> list[Any]:
    """As a float64 and as an int64, where those hold it."""
    is_int64 = -(2**63) <= number < 2**63 and number == int(number)
    return [*[as_float] * (type(as_float) is float), *([int(number)] if is_int64 else [])]


def _is_base64(text: str) -> bool:
    try:
        return b64encode(b64decode(text, validate=True)).decode() == text
    except ValueError:
        return False


def _coming(file: Scratch, stream: int, keys: Collection[bytes]) -> dict[bytes, Any]:
    query = f"SELECT key, id, deletes, is_doomed FROM coming WHERE stream = {stream} AND key"
    return {key: rest for key, *rest in select_in(file, query, keys)}


def _arguments(keys: list[bytes]) -> list[Any]:
    return list(map(as_sent, map(msgspec.json.decode, keys)))

"""The `_id` of each key of a table, kept on disk."""

from collections.abc import Collection, Iterable, Iterator
from itertools import count
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths
from connector_kit.scratch import Scratch
from destination_ingress.targets.convex.encode.keys import key_of

REPEATED = ""  # In place of the id of a key that several rows have.
Pairs = list[tuple[bytes, str]]  # Keys and their ids.
_MOST_VALUES = 900  # In one statement.


class IdsFile(Scratch):
    """One for all of a run's tables."""

    def __init__(self) -> None:
        table = "CREATE TABLE ids (number, key, id, PRIMARY KEY (number, key)) WITHOUT ROWID;"
        super().__init__("the ids of rows", table, cache_kilobytes=16_000)
        self.numbers = count(1)


class RowIds:
    """Keys are as `key_of` gives them."""

    def __init__(self, file: IdsFile) -> None:
        self._file = file
        self._number = next(file.numbers)

    def read(self, pages: Iterable[list[bytes]], key: KeyPaths) -> None:
        self.fill([pair_of(msgspec.json.decode(row), key) for row in page] for page in pages)

    def fill(self, pieces: Iterable[Pairs]) -> None:
        """In place of all that it had."""
        self._file.run("DELETE FROM ids WHERE number = ?", self._number)
        insert = f"INSERT INTO ids VALUES ({self._number}, ?, ?)"
        for pairs in pieces:
            self._file.run_many(f"{insert} ON CONFLICT DO UPDATE SET id = '{REPEATED}'", pairs)

    def pieces(self) -> Iterator[Pairs]:
        return self._file.pieces("SELECT key, id FROM ids WHERE number = ?", self._number)

    def put(self, pairs: Iterable[tuple[bytes, str]]) -> None:
        self._file.run_many(f"INSERT OR REPLACE INTO ids VALUES ({self._number}, ?, ?)", pairs)

    def of_keys(self, keys: Collection[bytes]) -> dict[bytes, str]:
        query = f"SELECT key, id FROM ids WHERE number = {self._number} AND key"
        return dict(select_in(self._file, query, keys))

    def repeated_key(self) -> bytes | None:
        query = f"SELECT key FROM ids WHERE number = {self._number} AND id = ? LIMIT 1"
        return next((key for (key,) in self._file.run(query, REPEATED)), None)

    def keys_of(self, ids: Collection[str]) -> dict[str, bytes]:
        self._file.run("CREATE INDEX IF NOT EXISTS ids_by_id ON ids (id)")
        query = f"SELECT id, key FROM ids INDEXED BY ids_by_id WHERE number = {self._number} AND id"
        return dict(select_in(self._file, query, ids))


def pair_of(row: dict[str, Any], key: KeyPaths) -> tuple[bytes, str]:
    """A row without the key is listed under its id."""
    return key_of(row, key) or row["_id"].encode(), row["_id"]


def select_in(file: Scratch, query: str, values: Collection[Any], *first: Any) -> list[Any]:
    """`query` ends in the column that must hold one of the values. `first` are its own."""
    listed, rows = list(values), []
    for start in range(0, len(listed), _MOST_VALUES):
        part = listed[start : start + _MOST_VALUES]
        rows += file.run(f"{query} IN ({','.join('?' * len(part))})", *first, *part)
    return rows

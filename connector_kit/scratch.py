"""A temporary SQLite database, for what may not fit in memory."""

import os
import sqlite3
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from typing import Any

from connector_kit.errors import ConfigError, quoted

_PIECE_BYTES = 2**19
_MOST_VALUES = 300  # In one statement.


class Scratch:
    """For one thread at a time. `what` names its contents in an error.

    The file has no name, so even a kill cannot leave it behind. It is made on first use. Each sort
    of a query may take as much memory again as the cache.
    """

    def __init__(self, what: str, schema: str, *, cache_kilobytes: int = 2000) -> None:
        self._what = what
        self._setup = (
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA temp_store = FILE; "
            f"PRAGMA cache_size = -{cache_kilobytes}; {schema}"
        )

    def run(self, statement: str, *values: Any) -> list[Any]:
        with self._explaining_a_full_disk():
            return self._database.execute(statement, values).fetchall()

    def run_many(self, statement: str, rows: Iterable[Sequence[Any]]) -> int:
        """Returns how many rows that changed."""
        with self._explaining_a_full_disk():
            return self._database.executemany(statement, rows).rowcount

    def insert(self, start: str, rows: Sequence[Sequence[Any]]) -> None:
        """`start` is all before VALUES. It puts many rows in a statement, which is quicker."""
        step = _MOST_VALUES // len(rows[0]) if rows else 1
        for part in (rows[at : at + step] for at in range(0, len(rows), step)):
            places = f"({','.join('?' * len(part[0]))})"
            if len(part) == step:
                self.run(f"{start} VALUES {','.join([places] * step)}", *chain.from_iterable(part))
            else:  # Each other length would be one more statement to compile and to keep.
                self.run_many(f"{start} VALUES {places}", part)

    def pieces(self, query: str, *values: Any) -> Iterator[list[Any]]:
        """A query's rows in lists of a bounded size."""
        with self._explaining_a_full_disk():
            piece, size = [], 0
            for row in self._database.execute(query, values):
                piece.append(row)
                size += 100 + sum([len(value) for value in row if type(value) is bytes])
                if size >= _PIECE_BYTES:
                    yield piece
                    piece, size = [], 0
            if piece:
                yield piece

    @cached_property
    def _database(self) -> sqlite3.Connection:
        database = sqlite3.connect("", check_same_thread=False)
        database.executescript(self._setup)
        weakref.finalize(self, database.close)
        return database

    @contextmanager
    def _explaining_a_full_disk(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_ERROR:  # A mistake in our own SQL.
                raise
            raise ConfigError(
                f"Cannot keep {self._what} in a temporary file in {quoted(_sqlite_folder())}: "
                f"{error}. Point TMPDIR at a folder with room for three times the table."
            ) from None


def _sqlite_folder() -> str:
    """Where SQLite puts a file with no name. Unlike Python, it prefers /var/tmp to /tmp."""
    folders = (os.getenv("SQLITE_TMPDIR"), os.getenv("TMPDIR"), "/var/tmp", "/usr/tmp", "/tmp")
    usable = (f for f in folders if f and os.path.isdir(f) and os.access(f, os.W_OK | os.X_OK))
    return next(usable, tempfile.gettempdir())

"""Payloads kept on disk until their source has finished."""

import os
import sqlite3
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from connector_kit.errors import ConfigError, quoted

_PIECE_BYTES = 2**19
# A row of `sent` is a record. Its `data` is null where that equals the body, and its `key` where
# the stream has none. `spared` has the keys of rejected records, whose rows a merge keeps.
# Each sort of a query may take as much memory again as the cache, and a comparison nests three.
_TABLES = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    PRAGMA cache_size = -8000;
    PRAGMA temp_store = FILE;
    CREATE TABLE sent (
        stream INTEGER, position INTEGER, key BLOB, digest BLOB,
        deletes INTEGER, lane INTEGER, weight INTEGER, strict INTEGER, body BLOB, data BLOB
    );
    CREATE INDEX sent_by_stream ON sent (stream);
    CREATE TABLE spared (stream INTEGER, position INTEGER, key BLOB);
"""


class Spool:
    """One SQLite file for all streams, so their number costs no file handles.

    The file has no name, so even a kill cannot leave it behind, and is made on first use.
    """

    def __init__(self) -> None:
        self._streams = 0

    def new_stream(self) -> int:
        self._streams += 1
        return self._streams

    def run(self, statement: str, *values: Any) -> list[Any]:
        with _explaining_a_full_disk():
            return self._database.execute(statement, values).fetchall()

    def run_many(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        with _explaining_a_full_disk():
            self._database.executemany(statement, rows)

    def pieces(self, query: str, *values: Any) -> Iterator[list[Any]]:
        """A query's rows in lists of a bounded size."""
        with _explaining_a_full_disk():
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
        database.executescript(_TABLES)
        weakref.finalize(self, database.close)
        return database


@contextmanager
def _explaining_a_full_disk() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_ERROR:  # A fault of ours.
            raise
        raise ConfigError(
            f"Cannot keep records in a temporary file in {quoted(_sqlite_folder())}: {error}. "
            "Point TMPDIR at a folder with room for three times the table."
        ) from None


def _sqlite_folder() -> str:
    """Where SQLite puts a file with no name. Unlike Python, it prefers /var/tmp to /tmp."""
    folders = (os.getenv("SQLITE_TMPDIR"), os.getenv("TMPDIR"), "/var/tmp", "/usr/tmp", "/tmp")
    usable = (f for f in folders if f and os.path.isdir(f) and os.access(f, os.W_OK | os.X_OK))
    return next(usable, tempfile.gettempdir())

"""A temporary SQLite database, for what may not fit in memory. It is gone with its process."""

import errno
import sqlite3
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

from connector_kit.files import writing


class Scratch:
    """For one thread at a time. `what` names its contents in an error."""

    def __init__(self, what: str, schema: str, *, cache_kilobytes: int) -> None:
        self._what = what
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        settings = f"PRAGMA journal_mode = OFF; PRAGMA cache_size = -{cache_kilobytes};"
        self._database.executescript(settings + schema)

    def write(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        with writing(self._what):
            try:
                self._database.executemany(statement, rows)
            except sqlite3.OperationalError as error:
                is_full = error.sqlite_errorcode == sqlite3.SQLITE_FULL
                raise OSError(errno.ENOSPC if is_full else errno.EIO, str(error)) from None

    def read(self, query: str, *arguments: object) -> Iterable[Any]:
        return self._database.execute(query, arguments)

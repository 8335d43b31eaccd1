"""A temporary copy of what has been parsed.

A file is read to its end before anything is written, so that a bad line changes nothing and a
column's type fits every row. The copy saves parsing it twice, works for a pipe, and cannot change
between the check and the load.
"""

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import IO, TypeVar

from connector_kit.files import writing
from destination_ingress.sources.files.cells import Columns
from destination_ingress.sources.tables import RowBlock

Item = TypeVar("Item", Columns, RowBlock)
_WHAT = "a working copy of the file"


class WorkingCopy:
    """One serves all the files of a load."""

    def __init__(self, stack: ExitStack) -> None:
        self._file = temporary_file((), stack)

    def keep(self, items: Iterable[Item]) -> tuple[Callable[[], Iterator[Item]], int]:
        """Takes them all now. Gives what reads them back, any number of times, and their rows."""
        starts, row_count = [], 0
        for item in items:
            row_count += len(item.lines)
            with writing(_WHAT):
                starts.append(self._file.seek(0, 2))
                pickle.dump(item, self._file)
                self._file.flush()

        def read() -> Iterator[Item]:
            for start in starts:
                self._file.seek(start)
                yield pickle.load(self._file)

        return read, row_count


def temporary_file(chunks: Iterable[bytes], stack: ExitStack) -> IO[bytes]:
    """It has no name, so it is gone however the process ends."""
    with writing(_WHAT):
        file = tempfile.TemporaryFile()  # noqa: SIM115
        stack.callback(_close, file)
        file.writelines(chunks)
        file.seek(0)
    return file


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # Closing tries a failed write again.
        file.close()

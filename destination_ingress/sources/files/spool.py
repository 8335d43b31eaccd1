"""A temporary copy of what has been parsed.

A text file is read to its end before anything is written, so that a bad line changes nothing and
a column's type fits every row. The copy saves parsing it twice, works for a pipe, and cannot
change between the check and the load.
"""

import struct
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import IO, Any

import msgspec

from connector_kit.files import writing

_IN_MEMORY_BYTES = 4 * 2**20
_LENGTH = struct.Struct("<Q")


class Spool:
    def __init__(self, stack: ExitStack) -> None:
        self._file = temporary_file(stack)

    def add(self, block: object) -> None:
        packed = msgspec.msgpack.encode(block)
        with explaining_a_full_disk():
            self._file.write(_LENGTH.pack(len(packed)))
            self._file.write(packed)
            self._file.flush()

    def __iter__(self) -> Iterator[Any]:
        self._file.seek(0)
        while length := self._file.read(_LENGTH.size):
            yield msgspec.msgpack.decode(self._file.read(*_LENGTH.unpack(length)))


def temporary_file(stack: ExitStack) -> IO[bytes]:
    """It has no name, so it is gone however the process ends."""
    file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115

    @stack.callback
    def close() -> None:
        with suppress(OSError):  # Closing tries a failed write again.
            file.close()

    return file


def explaining_a_full_disk() -> AbstractContextManager[None]:
    return writing("a working copy of the file")

"""A queue of texts that keeps only so much in memory, and the rest in a temporary file."""

import os
import tempfile
from collections import deque
from contextlib import suppress
from typing import IO

from connector_kit.files import writing

_MEMORY_BYTES = 8 * 2**20


class TextQueue:
    def __init__(self, memory_bytes: int = _MEMORY_BYTES) -> None:
        self.size = 0  # In memory and on disk.
        self._room = memory_bytes
        self._entries: deque[bytes | int] = deque()  # A text, or its length if it is in the file.
        self._file: IO[bytes] | None = None
        self._read_from = 0

    def push(self, text: bytes) -> None:
        self.size += len(text)
        if len(text) <= self._room:
            self._room -= len(text)
            self._entries.append(text)
            return
        with writing("waiting states"):
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            self._file.seek(0, os.SEEK_END)
            self._file.write(text)
            self._file.flush()
        self._entries.append(len(text))

    def pop(self) -> bytes:
        entry = self._entries.popleft()
        if isinstance(entry, bytes):
            self._room += len(entry)
        else:
            assert self._file is not None
            self._file.seek(self._read_from)
            self._read_from += entry
            entry = self._file.read(entry)
            if not self._file.read(1):
                self._read_from = self._file.truncate(0)
        self.size -= len(entry)
        return entry

    def __len__(self) -> int:
        return len(self._entries)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):  # Only after a failed write, which is reported.
                self._file.close()

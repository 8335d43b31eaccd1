"""A state in a file, which is the very array that a source's `--state` reads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from connector_kit.errors import ConfigError, TransientError, quoted
from connector_kit.files import read_text, writing
from connector_kit.whole_file import replace_file
from destination_ingress.state.store import Store

_PAUSE_SECONDS = 0.1
_BYTES_PER_SECOND = 4 * 2**20


class StateFile(Store):
    def __init__(self, path: str) -> None:
        self.place = f"the file {quoted(path)}"
        self._given = path
        self._path = Path(os.path.realpath(path))  # So that every name of it has one lock.
        self.name = f"the file {self._path}"
        if self._path.exists() and not self._path.is_file():
            raise ConfigError(f"The state cannot be kept in {quoted(path)}. Name a regular file.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock when its holder dies, so a killed run blocks no other."""
        lock = FileLock(f"{self._path}.lock", blocking=False)
        with writing("the state", self._given):
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                lock.acquire()
            except Timeout:
                raise TransientError(
                    f"Another run is using the state in {self.place}. Wait for it to end, or give "
                    "each sync a state file of its own."
                ) from None
        try:
            yield
        finally:
            lock.release()

    def read(self) -> str:
        return read_text(self._given, "state") if self._path.exists() else ""

    def prepare(self) -> None:
        # The same bytes, as a source in a pipe may be reading them at this moment.
        with writing("the state", self._given):
            replace_file(self._path, self._path.read_bytes() if self._path.exists() else b"[]\n")

    def write(self, text: str) -> None:
        with writing("the state", self._given):
            replace_file(self._path, text.encode())

    def pause_after(self, text: str) -> float:
        return _PAUSE_SECONDS + len(text) / _BYTES_PER_SECOND

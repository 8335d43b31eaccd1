"""One run of a source's command, and of every process that it starts."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import IO, cast

from connector_kit.errors import ConfigError, quoted
from destination_ingress.sources.airbyte.lines import UnreadableLine, blocks, read_descriptor
from destination_ingress.sources.airbyte.relay import Relay

# Together these stay inside the two seconds that we have after a signal.
_STOP_SECONDS = 0.8
_LAST_WORDS_SECONDS = 0.2
_LONGEST_STDERR_LINE = 2**16


class SourceProcess:
    """Call `stop` when done with it, however it went."""

    def __init__(self, words: Sequence[str], variables: Mapping[str, str], relay: Relay) -> None:
        self.relay = relay
        try:
            # In a session of its own, its workers can be ended with it.
            self._process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=variables,
                start_new_session=True,
            )
        except OSError as error:
            raise ConfigError(
                f"Cannot start the source {quoted(words[0])}: {error.strerror}. If it is a script, "
                "check its #! line, or name its interpreter first, as in --source 'python main.py'."
            ) from None
        self._blocks = blocks(_chunks(cast(IO[bytes], self._process.stdout)))
        self._reading = threading.Lock()
        self._is_over = False
        self._stderr_reader = _started(self._read_stderr)
        _started(self._end_the_orphans_of_a_failure)

    def output(self) -> Iterator[bytes]:
        """Its stdout, in blocks of whole lines. Raises after the last if the source failed."""
        while block := self._next_block():
            # A line that a crash has cut is no news, and would hide the cause.
            if block.endswith(b"\n") or not self._process.wait():
                yield block
        code = self._process.wait()
        self._stderr_reader.join(_STOP_SECONDS)
        self._is_over = True
        if code:
            raise self.relay.failure(_describe_exit(code))

    def stop(self) -> None:
        if self._is_over:
            return
        self._is_over = True
        self._signal_all(signal.SIGTERM)
        # What we have not read yet can hold a rotated token.
        last_reader = _started(self._read_to_the_end)
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOP_SECONDS)
        finally:
            self._kill_all()
        last_reader.join(_LAST_WORDS_SECONDS)

    def _next_block(self) -> bytes:
        with self._reading:
            block = next(self._blocks, b"")
            self.relay.pass_on_stdout(block)
        return block

    def _read_to_the_end(self) -> None:
        with suppress(UnreadableLine):
            while self._next_block():
                pass

    def _read_stderr(self) -> None:
        with cast(IO[bytes], self._process.stderr) as stderr:
            while line := stderr.readline(_LONGEST_STDERR_LINE):
                self.relay.pass_on_text(line)

    def _end_the_orphans_of_a_failure(self) -> None:
        """They would hold stdout open for good. After a success, one may still be writing to it."""
        if self._process.wait() and not self._is_over:
            self._kill_all()

    def _kill_all(self) -> None:
        self._signal_all(signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL)

    def _signal_all(self, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):  # They have all gone.
            if sys.platform == "win32":
                self._process.terminate()
            else:
                os.killpg(self._process.pid, number)


def _chunks(pipe: IO[bytes]) -> Iterator[bytes]:
    with pipe:
        yield from read_descriptor(pipe.fileno())


def _started(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread


def _describe_exit(code: int) -> str:
    if code > 0:
        return f"failed with exit code {code}"
    return f"was ended by signal {-code} ({signal.strsignal(-code)})"

"""Protocol output: whole lines, written at once, from any thread."""

import contextlib
import json
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from connector_kit.errors import ConnectorError, quoted
from connector_kit.platform import on_platform

# Masking a shorter value would shred ordinary words, and no real key is that short.
_SHORTEST_SECRET = 6
_ATOMIC_WRITE_BYTES = 4096  # PIPE_BUF on Linux.


class OutputClosed(Exception):
    """Nobody reads our output any more, or else `problem` says why it cannot be written."""

    def __init__(self, problem: str = "") -> None:
        super().__init__(problem)
        self.problem = problem


def write_stdout(data: bytes) -> None:
    """Write past Python's buffer, since a state that waits there is lost in a kill."""
    rest = memoryview(data)
    try:
        while rest:
            rest = rest[os.write(1, rest) :]
    except ConnectionError as error:
        raise OutputClosed from error
    except OSError as error:
        raise OutputClosed(f"Cannot write to {_stdout_name()}: {error.strerror}.") from error


def print_lines(data: bytes) -> None:
    """Write through `sys.stdout`, which a Python caller may have redirected or written to."""
    sys.stdout.flush()
    if hasattr(sys.stdout, "buffer"):  # Its own encoding may not be UTF-8.
        sys.stdout.buffer.write(data)
    else:
        sys.stdout.write(data.decode())
    sys.stdout.flush()


def write_stderr(line: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(line, file=sys.stderr, flush=True)


def _stdout_name() -> str:
    try:
        return f"stdout, which goes to {quoted(os.readlink('/proc/self/fd/1'))}"
    except OSError:
        return "stdout"


class Output:
    shows_failures = False  # Whether a subclass puts them before a person by itself.
    is_plain = False  # Whether only a person reads the messages, and no program.
    if_stopped = ""  # What to say after Ctrl-C, if not that another run resumes.

    def __init__(self, write: Callable[[bytes], None] = write_stdout) -> None:
        self.has_answered = False  # The one message that `spec`, `check` or `discover` is run for.
        self._write = write
        self._lock = threading.Lock()
        self._is_writing = False
        self._secrets: list[str] = []

    def hide(self, secrets: Iterable[str]) -> None:
        """Mask these in every later log, trace and connection status."""
        self._secrets += [secret for secret in secrets if len(secret) >= _SHORTEST_SECRET]

    def mask(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "****")
        return text

    def lines(self, data: bytes) -> None:
        """Write messages that are already encoded, each ending in a newline."""
        with self._lock:
            # A signal can cut a long write short. The next message must not join the stump.
            was_cut, self._is_writing = self._is_writing, len(data) > _ATOMIC_WRITE_BYTES
            self._write(b"\n" + data if was_cut else data)
            self._is_writing = False

    def message(self, message: Mapping[str, Any]) -> None:
        self.has_answered |= message["type"] in ("SPEC", "CONNECTION_STATUS", "CATALOG")
        self.lines(json.dumps(message, separators=(",", ":")).encode() + b"\n")

    def info(self, text: str) -> None:
        self.log("INFO", text)

    def warn(self, text: str) -> None:
        self.log("WARN", text)

    def log(self, level: str, text: str) -> None:
        self.message({"type": "LOG", "log": {"level": level, "message": self.mask(text)}})

    def working_on(self, text: str) -> contextlib.AbstractContextManager[object]:
        """Around a step that has no counts to show. A terminal shows a spinner."""
        return contextlib.nullcontext()

    def tell(self, problem: str) -> None:
        """For a person. Stdout goes into a pipe or a file, where only the platform would look."""
        if not on_platform():
            write_stderr(self.mask(problem))

    def trace(self, kind: str, body: Mapping[str, Any]) -> None:
        trace = {"type": kind, "emitted_at": time.time() * 1000, kind.lower(): body}
        self.message({"type": "TRACE", "trace": trace})

    def failure(self, error: BaseException) -> None:
        known = explain(error)
        message = self.mask(known.message)
        body = {"message": message, "internal_message": message, "failure_type": known.failure_type}
        if known is not error:
            body["stack_trace"] = "".join(traceback.format_tb(error.__traceback__))
        self.trace("ERROR", body)

    def connection_status(self, check: Callable[[], object]) -> None:
        """Run a check and report it. A failed check is an answer, so it does not raise."""
        status = {"status": "SUCCEEDED"}
        try:
            check()
        except ConnectorError as error:
            status = {"status": "FAILED", "message": self.mask(error.message)}
        self.message({"type": "CONNECTION_STATUS", "connectionStatus": status})


def explain(error: BaseException) -> ConnectorError:
    """The error as users may see it. A stranger's text is left out, as it can quote a record."""
    if isinstance(error, ConnectorError):
        return error
    if isinstance(error, OSError) and error.strerror:
        file = f" for {quoted(error.filename)}" if isinstance(error.filename, str) else ""
        return ConnectorError(f"The operating system reported{file}: {error.strerror}.")
    return ConnectorError(
        f"The connector failed with an unexpected {type(error).__name__}. "
        "Please report it with the stack trace."
    )

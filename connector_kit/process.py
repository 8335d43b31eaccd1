"""The life of a connector process: signals, a vanished reader, and the exit code.

Only `run_and_exit` takes charge of the process, and not even that for a guest in someone else's
program.
"""

import contextlib
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import NoReturn

from connector_kit.errors import ConnectorError, TransientError
from connector_kit.output import Output, OutputClosed, explain, write_stderr

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_GRACE_SECONDS = 2.0
# PyAirbyte closes our stdout and then sends SIGTERM. It takes any other end for a failure.
_SIGNAL_FOLLOWS_SECONDS = 0.25

_is_guest = ContextVar("is_guest", default=False)
_owns_process = False
_stopped_by: int | None = None


class _Signalled(BaseException):
    """Not an `Exception`, so that no retry loop can swallow it."""

    def __init__(self, number: int) -> None:
        self.name = signal.Signals(number).name


def is_guest() -> bool:
    return _is_guest.get()


@contextlib.contextmanager
def as_guest() -> Iterator[None]:
    """Run a command line inside the caller's program. A success returns, and a failure raises."""
    token = _is_guest.set(True)
    try:
        yield
    except SystemExit as stop:
        if stop.code:
            raise
    finally:
        _is_guest.reset(token)


def run_and_exit(command: Callable[[], object], output: Output) -> NoReturn:
    """Run a console command, report any failure, and end the process."""
    global _owns_process
    if is_guest():
        _run_as_guest(command, output)
    _owns_process = True
    code = 1
    try:
        try:
            for number in _STOP_SIGNALS:
                signal.signal(number, _on_signal)
            if sys.stdout is None:  # Else the next file or socket to be opened takes its place.
                raise OutputClosed("Stdout is closed. Send it to a file, or to /dev/null.")
            command()
            code = 0
        except OutputClosed as closed:
            if closed.problem:
                write_stderr(f"Error: {closed.problem}")
            time.sleep(_SIGNAL_FOLLOWS_SECONDS)
        except Exception as error:
            _report(error, output)
        except SystemExit as stop:
            code = _exit_code(stop)
    except _Signalled as stop:
        if not output.has_answered:  # PyAirbyte stops a command as soon as it has the answer.
            problem = f"Stopped by {stop.name}. Run the sync again to resume it."
            _report(TransientError(problem), output)
    finally:
        try:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
        finally:
            _end(code)


def exit_when_stdout_closes() -> None:
    """End a console command when its reader goes, even while there is nothing to write."""
    if not _owns_process or sys.platform != "linux":  # Then the next write finds out.
        return

    def watch() -> None:
        poller = select.poll()
        poller.register(1, 0)  # With no event asked for, only errors and hang-ups wake it.
        poller.poll()
        time.sleep(_SIGNAL_FOLLOWS_SECONDS)
        _end(1)

    threading.Thread(target=watch, daemon=True).start()


def _run_as_guest(command: Callable[[], object], output: Output) -> NoReturn:
    try:
        command()
    except Exception as error:
        if isinstance(error, ConnectorError):
            error.message = output.mask(error.message)
        with contextlib.suppress(OutputClosed):
            output.failure(error)
        raise
    raise SystemExit(0)


def _report(error: Exception, output: Output) -> None:
    with contextlib.suppress(OutputClosed):
        output.failure(error)
    if not output.shows_failures:
        output.tell(f"Error: {explain(error).message}")


def _exit_code(stop: SystemExit) -> int:
    if stop.code is None or isinstance(stop.code, int):
        return stop.code or 0
    print(stop.code, file=sys.stderr)
    return 1


def _on_signal(number: int, _frame: FrameType | None) -> None:
    global _stopped_by
    _stopped_by = number
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_DFL)
    # The last trace can block on a full pipe, so the end does not depend on it.
    timer = threading.Timer(_GRACE_SECONDS, _end, [1])
    timer.daemon = True
    timer.start()
    raise _Signalled(number)


def _end(code: int) -> NoReturn:
    if _stopped_by is not None:
        # Dying by the signal tells a shell or a supervisor that we were stopped, and did not fail.
        signal.raise_signal(_stopped_by)
        code = 128 + _stopped_by  # The first process of a container is immune to that.
    # Threads may still be blocked on stdin or on a silent server, and must not hold up the exit.
    os._exit(code)

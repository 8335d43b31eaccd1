"""The life of a connector process: signals, a vanished reader, and the exit code."""

import contextlib
import os
import select
import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import NoReturn

from connector_kit.errors import TransientError
from connector_kit.output import Output, OutputClosed

_GRACE_SECONDS = 2.0


class _Signalled(BaseException):
    """Not an `Exception`, so that no retry loop can swallow it."""

    def __init__(self, number: int) -> None:
        self.number = number


def on_platform() -> bool:
    """Whether Airbyte started this process. Its launcher marks a sync with the first variable,
    and a spec, check or discover with the other two."""
    variable = os.environ.get
    return bool(
        variable("WORKER_JOB_ID") or (variable("WORKLOAD_ID") and variable("OPERATION_TYPE"))
    )


def run_and_exit(command: Callable[[], object], output: Output) -> NoReturn:
    """Run a command, turn any failure into an error trace, and end the process."""
    signal.signal(signal.SIGTERM, _on_signal)
    signal.signal(signal.SIGINT, _on_signal)
    code = 1
    with contextlib.suppress(OutputClosed):
        try:
            command()
            code = 0
        except _Signalled as stop:
            code = 128 + stop.number
            name = signal.Signals(stop.number).name
            output.failure(TransientError(f"Stopped by {name}. Run the sync again to resume it."))
        except OutputClosed:
            raise
        except Exception as error:
            output.failure(error)
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    # Threads may still be blocked on stdin or on a silent server, and must not hold up the exit.
    os._exit(code)


def exit_when_stdout_closes() -> None:
    """End the process when its reader goes, even while there is nothing to write."""
    if sys.platform != "linux":  # Elsewhere the next write finds out.
        return

    def watch() -> None:
        poller = select.poll()
        poller.register(1, 0)  # With no event asked for, only errors and hang-ups wake it.
        poller.poll()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_signal(number: int, _frame: FrameType | None) -> None:
    # The last trace can block on a full pipe, so the exit does not depend on it.
    timer = threading.Timer(_GRACE_SECONDS, os._exit, [128 + number])
    timer.daemon = True
    timer.start()
    signal.signal(number, signal.SIG_IGN)
    raise _Signalled(number)

"""How `sync`, `load` and `verify` speak: plain words on stderr, and with --json a result."""

import argparse
import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict
from typing import Any, NoReturn

from rich.text import Text

from connector_kit.errors import TransientError
from connector_kit.output import explain, write_stdout
from connector_kit.process import run_and_exit
from destination_ingress.cli.terminal import TerminalOutput
from destination_ingress.report.report import Report

RESULT_VERSION = 1
_MAX_WARNINGS_IN_RESULT = 100


class PlainOutput(TerminalOutput):
    """Give `watch` to the `Run`. It shows progress, and puts the counts in the result."""

    is_plain = True

    def __init__(self, *, prints_json: bool) -> None:
        super().__init__()
        self.result: dict[str, Any] = {}  # What --json prints. A command may add to it.
        self._prints_json = prints_json
        self._warnings: list[str] = []

    def lines(self, data: bytes) -> None:
        """Nobody here reads the protocol."""

    def warn(self, text: str) -> None:
        super().warn(text)
        if len(self._warnings) < _MAX_WARNINGS_IN_RESULT:
            self._warnings.append(self.mask(text))

    def failure(self, error: BaseException) -> None:
        super().failure(error)
        known = explain(error)
        self.print_result({"type": known.failure_type, "message": self.mask(known.message)})

    @contextmanager
    def watch(self, report: Report) -> Iterator[None]:
        try:
            with super().watch(report):
                yield
        finally:
            self.result |= asdict(report.summary())

    def working_on(self, text: str) -> AbstractContextManager[object]:
        return self._console.status(Text(text)) if self._console.is_terminal else nullcontext()

    def print_result(self, error: dict[str, str] | None = None) -> None:
        if self._prints_json:
            self._prints_json = False  # A signal just after a success must not add a second one.
            result = {"version": RESULT_VERSION, "ok": error is None, **self.result}
            result |= {"warnings": self._warnings, "error": error}
            write_stdout(json.dumps(result).encode() + b"\n")


def run_plain(options: argparse.Namespace, command: Callable[[PlainOutput], object]) -> NoReturn:
    """Exits with 0 if `command` returns, with 1 if it raises, or by the signal that stops it."""
    output = PlainOutput(prints_json=options.json)

    def run() -> None:
        try:
            command(output)
        except BaseException as error:
            if isinstance(error, Exception) or not output.if_stopped:
                raise
            raise TransientError(f"Stopped. {output.if_stopped}") from None
        output.print_result()

    run_and_exit(run, output)

"""For a person at a terminal: plain messages, live progress and a closing table, on stderr."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from connector_kit.errors import printable
from connector_kit.output import Output, write_stdout
from destination_ingress.report.report import Report

_STYLES = {"INFO": "dim", "WARN": "yellow", "ERROR": "bold red", "OK": "green"}
_ALWAYS_SHOWN = 2  # The counts received and stored. Others appear once they are not zero.


class TerminalOutput(Output):
    """A redirected stdout still gets the whole protocol. On the screen it would only be noise."""

    shows_failures = True

    def __init__(self) -> None:
        super().__init__((lambda _lines: None) if os.isatty(1) else write_stdout)
        self._console = Console(stderr=True, highlight=False)

    def message(self, message: Mapping[str, Any]) -> None:
        super().message(message)
        match message:
            case {"log": {"level": "WARN", "message": text}}:
                self._show(f"Warning: {text}", "WARN")
            case {"log": {"message": text}}:
                self._show(text, "INFO")
            case {"trace": {"error": error}}:
                self._show(f"Error: {error['message']}", "ERROR")
                if "stack_trace" in error:
                    self._show(error["stack_trace"], "INFO")
            case {"connectionStatus": {"status": "FAILED", "message": text}}:
                self._show(f"FAILED: {text}", "ERROR")
            case {"connectionStatus": _}:
                self._show("SUCCEEDED: the URL and the key work.", "OK")

    def tell(self, problem: str) -> None:
        self._show(self.mask(problem), "ERROR")

    @contextmanager
    def watch(self, report: Report) -> Iterator[None]:
        def progress() -> Table:
            return _table(report, rows=max(1, self._console.height - 8))

        live = Live(
            console=self._console,
            get_renderable=progress,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        try:
            with report.summarising(self._log_unseen), live:
                yield
        except BaseException:
            if any(tally.received for tally in report.tallies.values()):  # Else it is all zeros.
                self._console.print(_table(report))
            raise
        self._console.print(_table(report))

    def _log_unseen(self, line: str) -> None:
        """The summary is for the protocol alone, as the screen has the table."""
        super().message({"type": "LOG", "log": {"level": "INFO", "message": line}})

    def _show(self, text: str, level: str) -> None:
        self._console.print(Text(text, _STYLES[level]), soft_wrap=True)


def _table(report: Report, rows: int | None = None) -> Table:
    tallies = list(report.tallies.items())
    if rows is not None and len(tallies) > rows:  # Only the latest to start fit the screen.
        tallies = sorted(tallies, key=lambda item: item[1].started)[-rows:]
    cells = [report.columns(tally) for _, tally in tallies]
    names = [
        name
        for index, name in enumerate(cells[0] if cells else ())
        if index < _ALWAYS_SHOWN or any(row[name] != "0" for row in cells)
    ]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("stream", overflow="fold")
    for name in names:
        table.add_column(name.replace(" ", "\n", 1), justify="right", no_wrap=True)
    for (stream, _), row in zip(tallies, cells, strict=True):
        label = printable(stream.full_name)
        table.add_row(Text(label), *(row[name] for name in names))
    return table

"""What the commands share: how one is declared, and the two ways that one runs and ends."""

import argparse
import gc
import os
import sys
from collections.abc import Callable
from typing import NoReturn, TypeAlias

from connector_kit.errors import ConnectorError
from connector_kit.output import Output, print_lines, write_stdout
from connector_kit.process import is_guest, run_and_exit

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
Options = argparse.Namespace


def add_command(
    commands: Commands, name: str, summary: str, description: str, run: Callable[[Options], object]
) -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = commands.add_parser(
        name, help=summary, description=description, formatter_class=layout
    )
    parser.set_defaults(run=run)
    return parser


def speaking_protocol(
    command: Callable[[Options, Output], object], *, shows_on_terminal: bool = True
) -> Callable[[Options], NoReturn]:
    """For Airbyte's own commands, whose stdout is protocol messages."""

    def run(options: Options) -> NoReturn:
        output = Output(print_lines if is_guest() else write_stdout)
        if os.isatty(2) and shows_on_terminal and not is_guest():
            from destination_ingress.cli.terminal import TerminalOutput

            output = TerminalOutput()
        run_and_exit(lambda: command(options, output), output)

    return run


def printing(command: Callable[[Options], str]) -> Callable[[Options], None]:
    """For commands whose stdout becomes a file, so their errors go to stderr in plain words."""

    def run(options: Options) -> None:
        try:
            sys.stdout.write(command(options))
        except ConnectorError as error:
            sys.exit(f"Error: {error.message}")

    return run


def tune_the_interpreter() -> None:
    if is_guest():
        return
    # A sender needs the interpreter many times for one request, and would wait 5 ms for each.
    sys.setswitchinterval(0.001)
    # Records hold no cycles, so the default pace of collections only costs time.
    gc.set_threshold(50_000)
    # NumPy would start a thread for each core, for linear algebra that we never ask of it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Once glibc has freed a block this large, it reuses the memory of smaller ones. Until then
    # it hands each request's body back to the kernel, and pays for the pages again.
    bytes(8 * 2**20)

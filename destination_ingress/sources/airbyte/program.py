"""A source's command line, and the files that it is handed."""

import json
import os
import shlex
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, quoted
from connector_kit.files import writing
from connector_kit.output import Output
from destination_ingress.sources.airbyte.config_file import ConfigFile
from destination_ingress.sources.airbyte.feed import ProgramReading
from destination_ingress.sources.airbyte.lines import UnreadableLine
from destination_ingress.sources.airbyte.process import SourceProcess
from destination_ingress.sources.airbyte.relay import Relay

# A source is someone else's code, and has no use for the key to the deployment.
_WITHHELD = ("CONVEX_DEPLOY_KEY", "CONVEX_DEPLOYMENT_TOKEN", "CONVEX_SELF_HOSTED_ADMIN_KEY")
_SHELL_WORDS = frozenset({"|", "||", "&&", ";", "&", "<", ">", ">>", "2>", "2>&1"})


class Program:
    """A context manager. On leaving it, no process of the source still runs."""

    _folder: Path

    def __init__(
        self, command: str, config_path: str, output: Output, *, is_verbose: bool = False
    ) -> None:
        self._words = _split(command)
        self._config = ConfigFile(config_path, output)
        self._output = output
        self._is_verbose = is_verbose
        self._variables = {n: value for n, value in os.environ.items() if n not in _WITHHELD}
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with writing("the source's catalog and state"):
            folder = tempfile.TemporaryDirectory(prefix="destination-ingress-")
        self._folder = Path(self._cleanup.enter_context(folder))
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def discover(self) -> str:
        """All that its `discover` prints."""
        try:
            return b"".join(self._start("discover").output()).decode(errors="replace")
        except UnreadableLine as complaint:
            raise ConfigError(f"A line from the source's `discover` {complaint}.") from None

    def read(
        self, catalog: Any, streams: list[Stream], state: str | None, *, for_replay: bool = False
    ) -> ProgramReading:
        """The source starts when the feed is opened. `streams` are those of `catalog`."""
        files = {"catalog": json.dumps(catalog)} | ({"state": state} if state else {})
        copy = self._cleanup.enter_context(tempfile.TemporaryFile()) if for_replay else None  # noqa: SIM115
        return ProgramReading(
            lambda: self._start("read", **files), streams, self._output.warn, copy
        )

    def _start(self, action: str, **files: str) -> SourceProcess:
        words = [*self._words, action, "--config", str(self._config.path_for_source(self._folder))]
        for flag, text in files.items():
            path = self._folder / f"{flag}.json"
            with writing(f"the source's {flag}"):
                path.write_text(text, encoding="utf-8")
            words += [f"--{flag}", str(path)]
        relay = Relay(self._output, self._config.save, is_verbose=self._is_verbose)
        process = SourceProcess(words, self._variables, relay)
        self._cleanup.callback(process.stop)
        return process


def _split(command: str) -> list[str]:
    try:
        words = shlex.split(command.replace("\\", "\\\\") if os.name == "nt" else command)
    except ValueError:
        raise ConfigError("--source has a quote that is never closed, or ends in \\.") from None
    if not words:
        raise ConfigError("--source is empty. Give the command that runs the source.")
    program = os.path.expanduser(words[0])
    is_found = shutil.which(program) is not None
    if _SHELL_WORDS.intersection(words) or ("=" in program and not is_found):
        raise ConfigError(
            "--source is run with no shell, so it cannot hold a pipe, a redirection or a "
            "variable's value. Put those in a script, and give that."
        )
    if not is_found:
        advice = (
            "It is not executable: name its interpreter first, as in --source 'python main.py'"
            if os.path.isfile(program)
            else "There is no such command: check its spelling, or give its full path"
        )
        raise ConfigError(f"Cannot start the source {quoted(program)}. {advice}.")
    return [program, *words[1:]]

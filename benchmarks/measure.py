"""One run of one process: its time from start to exit, and its peak memory."""

import compileall
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

_FOLDER = Path(__file__).parent
DESTINATION = (sys.executable, str(_FOLDER.parent / "main.py"))
BASELINE = (sys.executable, str(_FOLDER / "baseline.py"))
SOURCE = (sys.executable, "-m", "source_egress")
_LAUNCHER = (sys.executable, "-I", "-S", str(_FOLDER / "launcher.py"))
_CHUNK_BYTES = 2**20
_KEPT_BYTES = 2**14


class WrongOutcome(Exception):
    """A run did not do its work, so its figures mean nothing."""


@dataclass(frozen=True)
class Run:
    exit_code: int
    seconds: float
    cpu_seconds: float
    peak_megabytes: float
    counted: int  # How often the word to count came on stdout.
    last_output: str  # The end of stdout, and then that of stderr.

    def expect(self, *, exit_code: int = 0, **counts: tuple[object, object]) -> None:
        """Each count is what was seen and what was wanted."""
        pairs = {"exit code": (self.exit_code, exit_code), **counts}
        if wrong := [f"{name}: {a}, and not {b}" for name, (a, b) in pairs.items() if a != b]:
            raise WrongOutcome(f"{'; '.join(wrong)}. It ended with:\n{self.last_output[-2000:]}")


def measure(
    command: Sequence[str],
    *,
    feed: Path | None = None,
    repeats: int = 1,
    count: bytes = b'"STATE"',
) -> Run:
    """`feed` is piped to stdin, `repeats` times over."""
    if feed:
        bring_into_memory(feed)
    with tempfile.NamedTemporaryFile("r") as report, tempfile.TemporaryFile() as errors:
        pipe = subprocess.PIPE
        with subprocess.Popen(
            [*_LAUNCHER, report.name, *command], stdin=pipe, stdout=pipe, stderr=errors, bufsize=0
        ) as process:
            assert process.stdin and process.stdout
            feeds = [feed] * repeats if feed else []
            pump = threading.Thread(target=_pump, args=(feeds, process.stdin), daemon=True)
            pump.start()
            counted, printed = _count(process.stdout, count)
            pump.join()
        errors.seek(max(0, errors.tell() - _KEPT_BYTES))
        last_output = (printed + errors.read()).decode(errors="replace")
        if process.returncode:
            raise WrongOutcome(f"{command[0]} did not start:\n{last_output}")
        code, seconds, cpu_seconds, megabytes = map(float, report.read().split())
    return Run(int(code), seconds, cpu_seconds, megabytes, counted, last_output)


def compile_the_connectors(release: Path | None) -> None:
    """As installing them does. Under PYTHONDONTWRITEBYTECODE each start would compile them anew."""
    packages = ("connector_kit", "destination_ingress", "source_egress")
    for folder in filter(None, [*(_FOLDER.parent / name for name in packages), release]):
        compileall.compile_dir(folder, quiet=1)


def bring_into_memory(path: Path) -> None:
    """So that neither writing the file back to the disk nor reading it from there is timed."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        while file.read(_CHUNK_BYTES):
            pass


def _pump(feeds: list[Path], pipe: IO[bytes]) -> None:
    with pipe, suppress(BrokenPipeError):  # A process that fails stops reading.
        for feed in feeds:
            with feed.open("rb") as file:
                # In the kernel, so that feeding a process takes little from it.
                while os.sendfile(pipe.fileno(), file.fileno(), None, _CHUNK_BYTES):
                    pass


def _count(pipe: IO[bytes], word: bytes) -> tuple[int, bytes]:
    """How often the word comes, and the end of the text."""
    count, end = 0, b""
    while chunk := pipe.read(_CHUNK_BYTES):
        count += (end[1 - len(word) :] + chunk).count(word)
        end = (end + chunk[-_KEPT_BYTES:])[-_KEPT_BYTES:]
    return count, end

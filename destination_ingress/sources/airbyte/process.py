"""One run of a source's command: the files that it is handed, and every process that it starts."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, cast

from connector_kit.errors import ConfigError, quoted
from connector_kit.files import writing
from destination_ingress.sources.airbyte import janitor
from destination_ingress.sources.airbyte.commands import Command, source_environment
from destination_ingress.sources.airbyte.lines import UnreadableLine, blocks, read_descriptor
from destination_ingress.sources.airbyte.relay import Relay

# Together these stay inside the two seconds that we have after a signal.
_STOP_SECONDS = 0.8
_LAST_WORDS_SECONDS = 0.2
_JANITOR_SECONDS = 0.5
_LONGEST_STDERR_LINE = 2**16


class SourceProcess:
    """Call `stop` when done with it, however it went."""

    def __init__(
        self, command: Command, action: str, files: Mapping[str, Path | str], relay: Relay
    ) -> None:
        """`files` has a path, or else the text of a file, for each flag such as "config"."""
        self.relay = relay
        self._has_succeeded = False
        self._is_stopped = False
        self._reading = threading.Lock()
        with ExitStack() as cleanup:
            with writing("the source's config, catalog and state"):
                private = cleanup.enter_context(
                    tempfile.TemporaryDirectory(prefix="destination-ingress-")
                )
                # A container's user may read this one. The folder around it keeps others out.
                folder = Path(private, Path(private).name)
                self._janitor = _start_janitor(private, command.line_to_stop(folder))
                cleanup.callback(self._dismiss_janitor)
                folder.mkdir()
                folder.chmod(0o755)
                paths = {
                    flag: _handed_over(file, folder / f"{flag}.json", command, cleanup)
                    for flag, file in files.items()
                }
            self._process = _start_source(command.line(action, paths, folder))
            cast(IO[bytes], self._janitor.stdin).write(b"%d" % self._process.pid)
            self._cleanup = cleanup.pop_all()
        self._blocks = blocks(_chunks(cast(IO[bytes], self._process.stdout)))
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
        failure = self.relay.failure(_describe_exit(code)) if code else None
        self.relay.release(failure)
        if failure:
            raise failure
        self._has_succeeded = True

    def stop(self) -> None:
        if self._is_stopped:
            return
        self._is_stopped = True
        with self._cleanup:
            if not self._has_succeeded:
                self.terminate()

    def terminate(self) -> None:
        """From any thread."""
        with suppress(OSError):  # They have all gone.
            if sys.platform != "win32":
                os.killpg(self._process.pid, signal.SIGTERM)
        # What we have not read yet can hold a rotated token.
        last_reader = _started(self._read_to_the_end)
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOP_SECONDS)
        finally:
            janitor.kill_group(self._process.pid)
        last_reader.join(_LAST_WORDS_SECONDS)
        self.relay.release()

    def _dismiss_janitor(self) -> None:
        if self._has_succeeded:
            self._janitor.kill()
        _started(self._janitor.communicate).join(_JANITOR_SECONDS)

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
        if self._process.wait() and not self._is_stopped:
            janitor.kill_group(self._process.pid)


def _handed_over(file: Path | str, path: Path, command: Command, cleanup: ExitStack) -> Path:
    if isinstance(file, Path) and not command.image:
        return file
    content = file.read_bytes() if isinstance(file, Path) else file.encode()
    if path.stem == "config" and sys.platform == "linux" and not command.image:
        # A file with no name goes with this process, even if the janitor is killed too.
        unnamed = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        path.symlink_to(Path("/proc/self").resolve() / "fd" / str(unnamed.fileno()))
    path.write_bytes(content)
    path.chmod(0o666 if command.image else 0o600)  # The CDK writes a migrated config back.
    return path


def _start_janitor(folder: str, last_step: list[str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-IS", janitor.__file__, folder, *last_step],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        env=source_environment(),
        start_new_session=True,
    )


def _start_source(words: list[str]) -> subprocess.Popen[bytes]:
    try:
        # In a session of its own, its workers can be ended with it.
        return subprocess.Popen(
            words,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=source_environment(),
            start_new_session=True,
        )
    except OSError as error:
        raise ConfigError(
            f"Cannot start the source {quoted(words[0])}: {error.strerror}. If it is a script, "
            "check its #! line, or name its interpreter first, as in --source 'python main.py'."
        ) from None


def _chunks(pipe: IO[bytes]) -> Iterator[bytes]:
    with pipe:
        yield from read_descriptor(pipe.fileno())


def _started(work: Callable[[], object]) -> threading.Thread:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread


def _describe_exit(code: int) -> str:
    if code > 0:
        return f"failed with exit code {code}"
    return f"was ended by signal {-code} ({signal.strsignal(-code)})"

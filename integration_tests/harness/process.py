"""Running a connector as a process, and reading what it said."""

import contextlib
import itertools
import json
import os
import queue
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from integration_tests.harness.forks import Fork, can_fork
from integration_tests.harness.messages import feed

ROOT = Path(__file__).parents[2]
DESTINATION = [sys.executable, str(ROOT / "main.py")]
SOURCE = [sys.executable, "-m", "source_egress"]
QUICK_RETRIES = {"CONNECTOR_BACKOFF_SECONDS": "0.01", "CONNECTOR_RETRY_SECONDS": "20"}
PATIENCE_SECONDS = 180  # Only ends a test that hangs.
_numbers = itertools.count()


@dataclass
class Result:
    code: int
    stdout: bytes
    stderr: bytes = b""
    signal: int | None = None

    def __post_init__(self):
        if self.code < 0:  # It died by a signal, which a shell reports as this code.
            self.signal, self.code = -self.code, 128 - self.code

    @cached_property
    def messages(self):
        return [json.loads(line) for line in self.stdout.splitlines()]

    def of(self, kind):
        return [message[kind] for message in self.messages if message.get(kind) is not None]

    @property
    def states(self):
        return self.of("state")

    @property
    def state_ids(self):
        return [state["id"] for state in self.states]

    @property
    def records(self):
        return self.of("record")

    @property
    def logs(self):
        return "\n".join(log["message"] for log in self.of("log"))

    @property
    def warnings(self):
        return "\n".join(log["message"] for log in self.of("log") if log["level"] == "WARN")

    @property
    def status(self):
        (status,) = self.of("connectionStatus")
        return status

    @property
    def error(self):
        """The one error trace of a failed run. Stderr may hold its message, and nothing else."""
        assert self.code != 0, self.logs
        (error,) = (trace["error"] for trace in self.of("trace") if trace["type"] == "ERROR")
        assert self._our_stderr in ([], f"Error: {error['message']}".splitlines())
        return error

    @property
    def _our_stderr(self):
        lines = self.stderr.decode().splitlines()
        return [line for line in lines if not line.startswith("The source reported an error: ")]

    @property
    def config_error(self):
        assert self.error["failure_type"] == "config_error", self.error
        return self.error["message"]

    def ok(self):
        assert (self.code, self._our_stderr) == (0, []), self.stdout[-3000:].decode()
        return self


def arguments(folder, **files):
    """`--name FILE` for each value, saved as JSON; bytes are saved as they are."""
    result = []
    for name, content in files.items():
        path = Path(folder) / f"{name}-{next(_numbers)}.json"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        result += [f"--{name}", str(path)]
    return result


def environment(env=None):
    return {**os.environ, **QUICK_RETRIES, **(env or {})}


def start(command, env=None, cwd=ROOT, fresh=False):
    """A process with three pipes. Our two commands are forked, unless `fresh` is set."""
    env = environment(env)
    is_ours = any(list(command[: len(ours)]) == ours for ours in (DESTINATION, SOURCE))
    if is_ours and not fresh and can_fork(env):
        return Fork(command, env, cwd)
    # Other programs are installed without bytecode, since they import a fraction of their files.
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=env, cwd=cwd)


def run(command, stdin=b"", env=None, cwd=ROOT, fresh=False):
    content = feed(stdin)
    process = start(command, env, cwd, fresh)
    try:
        stdout, stderr = process.communicate(content, PATIENCE_SECONDS)
    finally:
        process.kill()
    return Result(process.returncode, stdout, stderr)


class Running:
    """A connector whose stdin stays open."""

    def __init__(self, command, env=None, fresh=False):
        self.process = start(command, env, fresh=fresh)
        self._lines = []
        self._unread = queue.Queue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def _read(self):
        for line in self.process.stdout:
            if line.endswith(b"\n"):  # A kill can cut the last line.
                self._lines.append(line)
                self._unread.put(json.loads(line))
        self._unread.put(None)

    def send(self, messages):
        self.process.stdin.write(feed(messages))
        self.process.stdin.flush()

    def next_state(self):
        while message := self._unread.get(timeout=PATIENCE_SECONDS):
            if message["type"] == "STATE":
                return message["state"]
        raise AssertionError(f"The connector ended with no state: {self._lines[-3:]}")

    def wait(self):
        code = self.process.wait(PATIENCE_SECONDS)
        self._reader.join()
        return Result(code, b"".join(self._lines), self.process.stderr.read())

    def finish(self):
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()
        return self.wait()


class Destination:
    """The destination, configured for one target."""

    def __init__(self, folder, target):
        self.folder = folder
        self.target = target

    def config(self, target=None, **options):
        return {"target": {**self.target, **(target or {})}, **options}

    def check(self, target=None, env=None, **options):
        files = arguments(self.folder, config=self.config(target, **options))
        return run([*DESTINATION, "check", *files], env=env)

    def command(self, streams, target=None, **options):
        config = self.config(target, **options)
        files = arguments(self.folder, config=config, catalog={"streams": streams})
        return [*DESTINATION, "write", *files]

    def write(self, streams, messages, target=None, env=None, **options):
        return run(self.command(streams, target, **options), messages, env)

    def start(self, streams, target=None, env=None, **options):
        return Running(self.command(streams, target, **options), env)

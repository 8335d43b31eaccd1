"""A connector's process, forked from a server that has done the imports.

A new interpreter costs about half a second, which is most of a typical test. The fork is a real
process, with its own pipes, environment, signals and exit code. It shares the server's hash seed
and starts with the server's memory, so a test of either needs a new interpreter.
"""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

# The interpreter and the C library read these as they start, which is too early for a fork.
_READ_AT_START = ("PYTHON", "LANG", "LC_", "LD_", "MALLOC_", "TZ")
_sending = threading.Lock()


def _start_up_settings(env):
    return {name: value for name, value in env.items() if name.startswith(_READ_AT_START)}


_SERVERS_SETTINGS = _start_up_settings(os.environ)


def can_fork(env):
    # On macOS, looking up the system's proxy settings can crash a forked process. Only Linux has
    # pidfd_open, and not in every build of Python.
    return hasattr(os, "pidfd_open") and _start_up_settings(env) == _SERVERS_SETTINGS


@cache
def _server():
    """The socket to the server, which ends when this process closes it by exiting."""
    ours, theirs = socket.socketpair()
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-m", "integration_tests.harness.fork_server", str(theirs.fileno())],
            # Pipes, since each command inherits the `sys.stdin` and so on that are made for them.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            pass_fds=[theirs.fileno()],
            env={"PATH": os.defpath, **_SERVERS_SETTINGS},
            cwd=Path(__file__).parents[2],
        )
    return ours, process


class Fork:
    """As much of `subprocess.Popen`, with three pipes, as the tests use."""

    def __init__(self, command, env, cwd):
        self.args = [os.fspath(word) for word in command]
        self.returncode = None
        (their_in, our_in), (our_out, their_out), (our_err, their_err) = (os.pipe() for _ in "012")
        self.stdin = os.fdopen(our_in, "wb")
        self.stdout, self.stderr = os.fdopen(our_out, "rb"), os.fdopen(our_err, "rb")
        conversation, their_end = socket.socketpair()
        with _sending, their_end:
            requests, server = _server()
            socket.send_fds(requests, [b"."], [their_end.fileno(), their_in, their_out, their_err])
        for descriptor in (their_in, their_out, their_err):
            os.close(descriptor)
        with conversation:
            request = {"words": self.args[1:], "env": env, "cwd": os.fspath(cwd)}
            conversation.sendall(json.dumps(request).encode() + b"\n")
            answers = conversation.makefile("rb")
        try:
            self.pid = int(answers.readline())
        except (OSError, ValueError):
            raise RuntimeError(f"The fork server died:\n{server.stderr.read().decode()}") from None
        self._ended = threading.Event()
        threading.Thread(target=self._await_the_end, args=[answers], daemon=True).start()

    def _await_the_end(self, answers):
        with answers:
            self.returncode = int(answers.readline())
        self._ended.set()

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        if not self._ended.wait(timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self, input=b"", timeout=None):
        """Unlike Popen's, this kills a process that outlasts the timeout."""

        def write():
            with contextlib.suppress(BrokenPipeError), self.stdin:
                self.stdin.write(input)

        with self.stdout, self.stderr, ThreadPoolExecutor(3) as threads:
            threads.submit(write)
            stdout, stderr = threads.submit(self.stdout.read), threads.submit(self.stderr.read)
            try:
                self.wait(timeout)
            finally:
                self.kill()
            return stdout.result(), stderr.result()

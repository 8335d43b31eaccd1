"""How each console command ends, as a shell or a supervisor sees it."""

import shlex
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from integration_tests.harness.messages import stream
from integration_tests.harness.process import (
    DESTINATION,
    PATIENCE_SECONDS,
    SOURCE,
    Result,
    arguments,
    run,
    start,
)
from integration_tests.harness.programs import missing


@pytest.fixture(params=["write", "read"])
def command(convex, request):
    if request.param == "write":
        return convex.command([stream("users")])
    catalog = {"streams": [stream("users")]}
    return [*SOURCE, "read", *arguments(convex.folder, config=convex.access, catalog=catalog)]


@pytest.fixture
def stalled(convex):
    """Set once a request has arrived, which is then never answered."""
    arrived, over = threading.Event(), threading.Event()
    convex.server.fail("/", lambda *_: arrived.set() or (over.wait() and None))
    yield arrived
    over.set()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stopped_command_says_so_and_dies_by_the_signal(command, stalled, number):
    process = start(command)
    assert stalled.wait(PATIENCE_SECONDS)
    process.send_signal(number)
    result = Result(process.wait(PATIENCE_SECONDS), process.stdout.read(), process.stderr.read())
    assert result.signal == number
    assert number.name in result.error["message"]


def test_the_signal_counts_when_stdout_closes_just_before_it(command, stalled):
    """PyAirbyte stops a connector in this way."""
    process = start(command)
    assert stalled.wait(PATIENCE_SECONDS)
    process.stdout.close()
    process.terminate()
    assert process.wait(PATIENCE_SECONDS) == -signal.SIGTERM


def test_the_first_process_of_a_container_ends_with_the_shells_code():
    own_namespace = ["unshare", "--pid", "--fork"]
    if run(["sh", "-c", shlex.join([*own_namespace, "true"])]).code:
        missing("making a process the first of its namespace needs root and unshare")
    program = (
        "import os, signal\n"
        "from connector_kit.output import Output\n"
        "from connector_kit.process import run_and_exit\n"
        "assert os.getpid() == 1\n"
        "run_and_exit(lambda: signal.raise_signal(signal.SIGTERM), Output())"
    )
    result = run([*own_namespace, sys.executable, "-c", program])
    assert (result.code, result.signal) == (143, None)


@pytest.mark.parametrize(("env", "is_told"), [({}, True), ({"WORKER_JOB_ID": "7"}, False)])
def test_a_failure_goes_to_stderr_too_except_on_the_platform(convex, command, env, is_told):
    convex.server.fail("/", lambda *_: (401, {}, b""))
    result = run(command, env=env)
    assert result.stderr.decode() == f"Error: {result.config_error}\n" * is_told


def test_a_full_disk_under_stdout_is_named():
    if not Path("/dev/full").exists():
        missing("this system has no /dev/full")
    with open("/dev/full", "wb") as full:
        done = subprocess.run([*DESTINATION, "spec"], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1
    assert b'"/dev/full": No space left on device' in done.stderr


def test_a_signal_after_a_commands_answer_is_no_error():
    program = (
        "import signal\n"
        "from connector_kit.output import Output\n"
        "from connector_kit.process import run_and_exit\n"
        "def check():\n"
        "    output.connection_status(lambda: None)\n"
        "    signal.raise_signal(signal.SIGTERM)\n"
        "run_and_exit(check, output := Output())"
    )
    result = run([sys.executable, "-c", program])
    assert (result.signal, len(result.messages), result.stderr) == (signal.SIGTERM, 1, b"")

import contextlib
import io
import json
import logging
import signal
import sys
import threading

import pytest
from airbyte_cdk.utils.traced_exception import AirbyteTracedException

from connector_kit.cdk import messages_of, run_and_return
from connector_kit.errors import ConfigError
from connector_kit.process import exit_when_stdout_closes, owns_process

STATUS = {"type": "CONNECTION_STATUS", "connectionStatus": {"status": "SUCCEEDED"}}


def test_a_command_returns_to_its_caller_and_leaves_the_process_alone():
    def command(output):
        before = set(threading.enumerate())
        exit_when_stdout_closes()
        assert set(threading.enumerate()) <= before
        assert not owns_process()
        output.message(STATUS)

    handler = signal.getsignal(signal.SIGTERM)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        run_and_return(command)
    assert json.loads(printed.getvalue()) == STATUS
    assert signal.getsignal(signal.SIGTERM) == handler


def test_a_failed_command_prints_its_trace_and_raises(capsys):
    def command(output):
        output.hide(["hunter2"])
        raise ConfigError("hunter2 is wrong")

    with pytest.raises(AirbyteTracedException, match=r"\*\*\*\* is wrong"):
        run_and_return(command)
    assert json.loads(capsys.readouterr().out)["trace"]["error"]["failure_type"] == "config_error"


def test_an_exit_inside_a_command_reaches_the_reader_of_its_messages():
    with pytest.raises(SystemExit):
        list(messages_of(lambda _output: sys.exit(3), logging.getLogger()))


def test_a_command_ends_with_its_reader_even_if_it_swallows_errors():
    ended = threading.Event()

    def command(output):
        try:
            for _ in range(100):
                with contextlib.suppress(Exception):
                    output.message(STATUS)
        except BaseException:
            ended.set()
            raise

    messages = messages_of(command, logging.getLogger())
    next(messages)
    messages.close()
    assert ended.wait(30)

import contextlib
import logging
import sys
import threading

import pytest

from connector_kit.cdk import messages_of

STATUS = {"type": "CONNECTION_STATUS", "connectionStatus": {"status": "SUCCEEDED"}}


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

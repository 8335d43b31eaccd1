import contextlib
import gc
import io
import json
import logging
import os
import signal
import sys

import pytest
from airbyte_cdk.destinations import Destination
from airbyte_cdk.models import (
    AirbyteMessage,
    AirbyteMessageSerializer,
    AirbyteRecordMessage,
    ConfiguredAirbyteCatalogSerializer,
    FailureType,
    Status,
    Type,
)
from airbyte_cdk.utils.traced_exception import AirbyteTracedException

from destination_ingress import DestinationIngress
from integration_tests.harness.messages import feed, record, state, stream

CATALOG = ConfiguredAirbyteCatalogSerializer.load({"streams": [stream("users")]})


def message(name, data):
    return AirbyteMessage(Type.RECORD, record=AirbyteRecordMessage(name, data, 1))


def test_the_cdk_class_checks_and_writes(convex):
    destination = DestinationIngress()
    assert isinstance(destination, Destination)
    assert destination.check(logging.getLogger(), convex.access).status == Status.SUCCEEDED
    messages = [
        message("users", {"id": 2**70, "no": None}),
        AirbyteMessageSerializer.load(state("users", 1)),
    ]
    (echo,) = destination.write(convex.access, CATALOG, messages)
    assert echo.state.destinationStats.recordCount == 1
    assert convex.rows("users") == [{"id": str(2**70), "no": None}]


def test_the_cdk_class_raises_the_cdks_own_error(convex):
    with pytest.raises(AirbyteTracedException, match="ghosts") as caught:
        list(DestinationIngress().write(convex.access, CATALOG, [message("ghosts", {})]))
    assert caught.value.failure_type == FailureType.config_error


def settings_of_the_process():
    handlers = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    return handlers, sys.getswitchinterval(), gc.get_threshold(), dict(os.environ)


def run_write(convex, monkeypatch, messages):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(feed(messages))))
    DestinationIngress().run(convex.command([stream("users")])[2:])


def test_run_returns_and_leaves_the_callers_process_as_it_was(convex, monkeypatch):
    before = settings_of_the_process()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        for number in (1, 2):
            run_write(convex, monkeypatch, [record("users", {"n": number}), state("users", number)])
    assert convex.rows("users") == [{"n": 1}, {"n": 2}]
    messages = map(json.loads, printed.getvalue().splitlines())
    assert [message["state"]["id"] for message in messages if "state" in message] == [1, 2]
    assert settings_of_the_process() == before


def test_a_failed_run_prints_its_trace_and_raises(convex, monkeypatch, capsys):
    with pytest.raises(AirbyteTracedException, match="ghosts"):
        run_write(convex, monkeypatch, [record("ghosts", {})])
    assert '"failure_type":"config_error"' in capsys.readouterr().out


@pytest.mark.parametrize("error", [EOFError, SystemExit])
def test_an_error_in_the_callers_messages_comes_back_to_the_caller(convex, error):
    def messages():
        yield message("users", {"n": 1})
        raise error

    with pytest.raises(error):
        list(DestinationIngress().write(convex.access, CATALOG, messages()))

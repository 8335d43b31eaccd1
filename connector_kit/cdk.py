"""A bridge from our own protocol output to the objects that the CDK's base classes deal in.

Importing the CDK takes seconds, so only the two CDK classes import this module.
"""

import contextlib
import json
import logging
import queue
import threading
from collections.abc import Callable, Iterator

from airbyte_cdk.models import (
    AirbyteConnectionStatus,
    AirbyteMessage,
    AirbyteMessageSerializer,
    FailureType,
)
from airbyte_cdk.utils.traced_exception import AirbyteTracedException

from connector_kit.errors import ConnectorError
from connector_kit.output import Output, OutputClosed

_PYTHON_LEVELS = {"WARN": logging.WARNING}


def messages_of(
    command: Callable[[Output], object], logger: logging.Logger
) -> Iterator[AirbyteMessage]:
    """Run a command, and yield what it writes as it writes it. Its logs go to `logger`."""
    written: queue.Queue[bytes | BaseException | None] = queue.Queue(maxsize=4)
    abandoned = threading.Event()

    def put(item: bytes | BaseException | None) -> None:
        while not abandoned.is_set():
            with contextlib.suppress(queue.Full):
                written.put(item, timeout=0.1)
                return
        if isinstance(item, bytes):
            raise OutputClosed

    output = Output(put)

    def run() -> None:
        try:
            command(output)
        except ConnectorError as error:
            message = output.mask(error.message)
            put(AirbyteTracedException(message, message, FailureType(error.failure_type)))
        except BaseException as error:
            put(error)
        put(None)

    threading.Thread(target=run, daemon=True).start()
    try:
        while (item := written.get()) is not None:
            if isinstance(item, BaseException):
                raise item
            for message in map(json.loads, item.splitlines()):
                if message["type"] == "LOG":
                    level = _PYTHON_LEVELS.get(message["log"]["level"], logging.INFO)
                    logger.log(level, "%s", message["log"]["message"])
                else:
                    yield AirbyteMessageSerializer.load(message)
    finally:
        abandoned.set()


def status_of(check: Callable[[Output], object], logger: logging.Logger) -> AirbyteConnectionStatus:
    messages = messages_of(lambda output: output.connection_status(lambda: check(output)), logger)
    (status,) = (message.connectionStatus for message in messages if message.connectionStatus)
    return status

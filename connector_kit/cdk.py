"""A bridge from our own protocol output to the objects that the CDK's base classes deal in.

Importing the CDK takes seconds, so only the two CDK classes import this module.
"""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from airbyte_cdk.models import (
    AirbyteConnectionStatus,
    AirbyteMessage,
    AirbyteMessageSerializer,
    FailureType,
)
from airbyte_cdk.utils.traced_exception import AirbyteTracedException

from connector_kit.bridge import Bridge, Put
from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from connector_kit.process import as_guest

_PYTHON_LEVELS = {"WARN": logging.WARNING}


def messages_of(
    command: Callable[[Output], object], logger: logging.Logger
) -> Iterator[AirbyteMessage]:
    """Run a command, and yield what it writes as it writes it. Its logs go to `logger`."""

    def produce(put: Put[bytes]) -> None:
        output = Output(put)
        with _failing_as_the_cdk_does(output.mask):
            command(output)

    with closing(Bridge(produce, capacity=4)) as written:
        for lines in written:
            for message in map(json.loads, lines.splitlines()):
                if message["type"] == "LOG":
                    level = _PYTHON_LEVELS.get(message["log"]["level"], logging.INFO)
                    logger.log(level, "%s", message["log"]["message"])
                else:
                    yield AirbyteMessageSerializer.load(message)


def status_of(check: Callable[[Output], object], logger: logging.Logger) -> AirbyteConnectionStatus:
    messages = messages_of(lambda output: output.connection_status(lambda: check(output)), logger)
    (status,) = (message.connectionStatus for message in messages if message.connectionStatus)
    return status


def run_and_return(main: Callable[[], object]) -> None:
    """Run a command line inside the caller's program. A failure is printed, and raised."""
    with _failing_as_the_cdk_does(str), as_guest():
        main()


@contextmanager
def _failing_as_the_cdk_does(mask: Callable[[str], str]) -> Iterator[None]:
    try:
        yield
    except ConnectorError as error:
        message = mask(error.message)
        raise AirbyteTracedException(message, message, FailureType(error.failure_type)) from None

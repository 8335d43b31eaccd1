import logging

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
from integration_tests.harness.messages import state, stream

CATALOG = ConfiguredAirbyteCatalogSerializer.load({"streams": [stream("users")]})


def message(name, data):
    return AirbyteMessage(Type.RECORD, record=AirbyteRecordMessage(name, data, 1))


def test_the_cdk_class_checks_and_writes(convex):
    destination = DestinationIngress()
    assert isinstance(destination, Destination)
    assert destination.check(logging.getLogger(), convex.access).status == Status.SUCCEEDED
    feed = [
        message("users", {"id": 2**70, "no": None}),
        AirbyteMessageSerializer.load(state("users", 1)),
    ]
    (echo,) = destination.write(convex.access, CATALOG, feed)
    assert echo.state.destinationStats.recordCount == 1
    assert convex.rows("users") == [{"id": str(2**70), "no": None}]


def test_the_cdk_class_raises_the_cdks_own_error(convex):
    with pytest.raises(AirbyteTracedException, match="ghosts") as caught:
        list(DestinationIngress().write(convex.access, CATALOG, [message("ghosts", {})]))
    assert caught.value.failure_type == FailureType.config_error

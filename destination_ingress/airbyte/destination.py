"""The destination as a class of the Airbyte CDK."""

import json
import logging
from collections.abc import Iterable, Mapping
from typing import Any

from airbyte_cdk.destinations import Destination
from airbyte_cdk.models import (
    AirbyteConnectionStatus,
    AirbyteMessage,
    AirbyteMessageSerializer,
    ConfiguredAirbyteCatalog,
    ConfiguredAirbyteCatalogSerializer,
    ConnectorSpecification,
    ConnectorSpecificationSerializer,
)

from connector_kit.cdk import messages_of, status_of
from destination_ingress.airbyte import protocol
from destination_ingress.airbyte.form import specification
from destination_ingress.runs.config import migrate


class CdkDestination(Destination):
    def spec(self, logger: logging.Logger) -> ConnectorSpecification:
        spec: ConnectorSpecification = ConnectorSpecificationSerializer.load(specification())
        return spec

    def configure(self, config: Mapping[str, Any], temp_dir: str) -> Mapping[str, Any]:
        return super().configure(migrate(dict(config)), temp_dir)

    def check(self, logger: logging.Logger, config: Mapping[str, Any]) -> AirbyteConnectionStatus:
        return status_of(lambda output: protocol.check(dict(config), output), logger)

    def write(
        self,
        config: Mapping[str, Any],
        configured_catalog: ConfiguredAirbyteCatalog,
        input_messages: Iterable[AirbyteMessage],
    ) -> Iterable[AirbyteMessage]:
        """For Python callers. `run` avoids the CDK's message objects, which lose a state's id."""
        catalog = ConfiguredAirbyteCatalogSerializer.dump(configured_catalog)
        lines = map(_line, input_messages)
        values = migrate(dict(config))
        return messages_of(
            lambda output: protocol.write(values, catalog, lines, output),
            logging.getLogger("airbyte"),
        )


def _line(message: AirbyteMessage) -> bytes:
    fields = AirbyteMessageSerializer.dump(message)
    if message.record:
        fields["record"]["data"] = message.record.data  # The serialiser drops its nulls.
    return json.dumps(fields).encode() + b"\n"

"""The source as a CDK class, for Python callers and for the CDK's standard tests."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from airbyte_cdk.models import (
    AirbyteCatalog,
    AirbyteConnectionStatus,
    AirbyteMessage,
    AirbyteStateMessage,
    AirbyteStateMessageSerializer,
    ConfiguredAirbyteCatalog,
    ConfiguredAirbyteCatalogSerializer,
    ConnectorSpecification,
    ConnectorSpecificationSerializer,
)
from airbyte_cdk.sources import Source

from connector_kit.cdk import messages_of, status_of
from connector_kit.output import Output
from source_egress import commands
from source_egress.config import specification


class SourceEgress(Source):
    # Our own validation forgives more, and unlike the CDK's it never quotes a value.
    check_config_against_spec = False

    def spec(self, logger: logging.Logger) -> ConnectorSpecification:
        return ConnectorSpecificationSerializer.load(specification())

    def check(self, logger: logging.Logger, config: Mapping[str, Any]) -> AirbyteConnectionStatus:
        return status_of(lambda output: commands.check(dict(config), output), logger)

    def discover(self, logger: logging.Logger, config: Mapping[str, Any]) -> AirbyteCatalog:
        messages = messages_of(lambda output: commands.discover(dict(config), output), logger)
        (catalog,) = (message.catalog for message in messages if message.catalog)
        return catalog

    def read(
        self,
        logger: logging.Logger,
        config: Mapping[str, Any],
        catalog: ConfiguredAirbyteCatalog,
        state: list[AirbyteStateMessage] | None = None,
    ) -> Iterator[AirbyteMessage]:
        def command(output: Output) -> None:
            commands.read(
                ConfiguredAirbyteCatalogSerializer.dump(catalog),
                lambda: dict(config),
                lambda: [AirbyteStateMessageSerializer.dump(saved) for saved in state or ()],
                output,
            )

        return messages_of(command, logger)

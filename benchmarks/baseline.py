"""The plain CDK destination to beat: the CDK's message loop, and one request at a time."""

import logging
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import requests
from airbyte_cdk.destinations import Destination
from airbyte_cdk.models import (
    AirbyteConnectionStatus,
    AirbyteMessage,
    ConfiguredAirbyteCatalog,
    ConnectorSpecification,
    DestinationSyncMode,
    Status,
)

RECORDS_PER_REQUEST = 1000


class Baseline(Destination):
    def spec(self, logger: logging.Logger) -> ConnectorSpecification:
        return ConnectorSpecification(connectionSpecification={"type": "object", "properties": {}})

    def check(self, logger: logging.Logger, config: Mapping[str, Any]) -> AirbyteConnectionStatus:
        return AirbyteConnectionStatus(status=Status.SUCCEEDED)

    def write(
        self,
        config: Mapping[str, Any],
        configured_catalog: ConfiguredAirbyteCatalog,
        input_messages: Iterable[AirbyteMessage],
    ) -> Iterable[AirbyteMessage]:
        url = config["target"]["deployment_url"] + "/api/streaming_import/import_airbyte_records"
        tables: dict[str, Any] = {
            entry.stream.name: {
                "jsonSchema": {},
                "primaryKey": entry.primary_key
                if entry.destination_sync_mode == DestinationSyncMode.append_dedup
                else None,
            }
            for entry in configured_catalog.streams
        }
        session = requests.Session()
        batch: list[dict[str, Any]] = []

        def flush() -> None:
            if batch:
                session.post(url, json={"tables": tables, "messages": batch}).raise_for_status()
                batch.clear()

        for message in input_messages:
            if message.record:
                batch.append({"tableName": message.record.stream, "data": message.record.data})
                if len(batch) >= RECORDS_PER_REQUEST:
                    flush()
            elif message.state:
                flush()
                yield message
        flush()


if __name__ == "__main__":
    Baseline().run(sys.argv[1:])

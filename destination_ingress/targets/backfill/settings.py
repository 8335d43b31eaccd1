"""Backfill's part of the config. The titles and descriptions are the Airbyte form."""

from typing import Literal

from pydantic import ConfigDict, Field

from connector_kit.settings import BaseUrl, Secret, Settings
from destination_ingress.targets.settings import concurrency


class FieldMapping(Settings):
    """One field to rename."""

    model_config = ConfigDict(title="Field")

    source: str = Field(
        min_length=1,
        title="Name in the source",
        description="A top-level field of the stream.",
        examples=["full_name"],
    )
    target: str = Field(
        min_length=1,
        title="Name in Backfill",
        description="The name to send it under.",
        examples=["name"],
    )


class StreamRoute(Settings):
    """Where one stream goes."""

    model_config = ConfigDict(title="Stream")

    stream: str = Field(
        min_length=1, title="Stream", description="The stream's name.", examples=["suppliers"]
    )
    namespace: str | None = Field(
        None, title="Namespace", description="Needed only when two streams share the name."
    )
    route: str | None = Field(
        None,
        pattern=r"^/v1(/[A-Za-z0-9_-]+)+$",
        title="Route",
        description="The create route. The streams customers and invoices need none.",
        examples=["/v1/vendors"],
        json_schema_extra={"pattern_descriptor": "/v1/resource"},
    )
    fields: list[FieldMapping] = Field(
        [], title="Renamed fields", description="Fields that are not listed keep their names."
    )


class BackfillSettings(Settings):
    """Create customers, invoices and other documents in Backfill, each one once."""

    model_config = ConfigDict(title="Backfill")

    type: Literal["backfill"] = Field(title="Type")
    api_token: Secret = Field(
        title="API token",
        description="A token with the scope finance:write, from Settings, API keys in Backfill.",
    )
    source_system: str = Field(
        min_length=1,
        max_length=64,
        title="Source system",
        description="Where the records come from. It is part of every idempotency key, so "
        "changing it later creates every document again.",
        examples=["stripe"],
    )
    streams: list[StreamRoute] = Field(
        [],
        title="Routes and field names",
        description="Send a stream to another route, or rename its fields.",
    )
    add_provenance: bool = Field(
        True,
        title="Add provenance",
        description="Add source_system and source_id to records that lack them.",
    )
    idempotency_key: Literal["identity", "content"] = Field(
        "identity",
        title="Idempotency key",
        description='With "identity" a changed record is refused. With "content" it is sent '
        "under a new key, and Backfill may then book it a second time. Do not switch later.",
    )
    max_concurrent_requests: int = concurrency("How many records are sent at once.")
    base_url: BaseUrl = Field(
        "https://api.backfill.io",
        title="Base URL",
        description="Change this only to go through a proxy of your own.",
    )

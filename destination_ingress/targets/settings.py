"""Each target's part of the config. The titles and descriptions are the Airbyte form."""

from typing import Any, Literal

from pydantic import ConfigDict, Field

from connector_kit.convex import ConvexAccess
from connector_kit.http import MAX_CONNECTIONS
from connector_kit.settings import BaseUrl, Secret, Settings


def _concurrency(description: str) -> Any:
    return Field(4, ge=1, le=MAX_CONNECTIONS, title="Requests in flight", description=description)


class ConvexSettings(ConvexAccess):
    """Write records to the tables of a Convex deployment."""

    model_config = ConfigDict(title="Convex")

    type: Literal["convex"] = Field(title="Type")
    overwrite_strategy: Literal["clear", "atomic"] = Field(
        "clear",
        title="Overwrite strategy",
        description='"clear" empties a table and then fills it, so readers see it fill. "atomic" '
        "swaps the whole table in at the end; Convex must take it within 300 seconds.",
    )
    record_id_field: str | None = Field(
        None,
        pattern=r"^[A-Za-z][A-Za-z0-9_]{0,63}$",
        title="Record id field",
        description="A new field that gets a unique id on each appended record, so that a "
        "request sent again after a lost reply adds no duplicate rows.",
        examples=["airbyte_record_id"],
        json_schema_extra={"pattern_descriptor": "a letter, then letters, digits or _"},
    )
    max_write_mib_per_second: float | None = Field(
        None,
        ge=0,
        title="Write limit (MiB per second)",
        description="Leaves write budget for your app, whose mutations Convex throttles when an "
        "import uses it up. When empty: 3 on convex.cloud, and no limit elsewhere. 0 is no limit.",
        examples=[3],
    )
    max_concurrent_requests: int = _concurrency(
        "How many write requests run at once. 1 keeps appended rows in the source's order."
    )
    index_wait_minutes: float = Field(
        60,
        gt=0,
        title="Index wait (minutes)",
        description="How long to wait for Convex to build the indexes on the primary keys.",
    )
    api: Literal["auto", "streaming_import", "ingress"] = Field(
        "auto",
        title="API version",
        description='"streaming_import" is today\'s API and "ingress" that of 2023. "auto" asks '
        "the deployment.",
    )


class SemiLayerSettings(Settings):
    """Tell SemiLayer which rows changed. Each stream feeds the lens of the same name.
    Warning: a stream set to Overwrite empties its lens's index while SemiLayer rebuilds it."""

    model_config = ConfigDict(title="SemiLayer")

    type: Literal["semilayer"] = Field(title="Type")
    api_key: Secret = Field(
        title="Ingest key",
        description="An ingest key of the environment, from API Keys in the SemiLayer Console. "
        "It starts with ik_.",
    )
    mode: Literal["records", "incremental"] = Field(
        "records",
        title="Mode",
        description='"records" sends the id of each changed row. "incremental" asks SemiLayer to '
        "find new and changed rows itself, and sends only deleted ids. In both, a stream set to "
        "Overwrite empties its lens's index while SemiLayer rebuilds it.",
    )
    requests_per_minute: int = Field(
        10,
        ge=1,
        title="Requests per minute",
        description="Your plan's limit for each lens: 10 on Free, 60 on Pro, 300 on Team.",
    )
    base_url: BaseUrl = Field(
        "https://api.semilayer.com",
        title="Base URL",
        description="Change this only for a deployment of your own.",
    )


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
    max_concurrent_requests: int = _concurrency("How many records are sent at once.")
    base_url: BaseUrl = Field(
        "https://api.backfill.io",
        title="Base URL",
        description="Change this only to go through a proxy of your own.",
    )

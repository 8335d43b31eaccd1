"""Backfill's part of the config. The titles and descriptions are the Airbyte form."""

from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, ConfigDict, Field, TypeAdapter, model_validator

from connector_kit.errors import ConfigError
from connector_kit.output import Output
from connector_kit.settings import BaseUrl, Secret, Settings, parse_config
from destination_ingress.targets.settings import KeyField, concurrency


def _webhook_url(url: str) -> str:
    """As a base URL, but with a query, which names the connection."""
    if "<" in url or ">" in url:
        raise ValueError("still holds a <placeholder>; copy the connection's own URL from Backfill")
    address, mark, query = url.partition("?")
    if not query.isprintable() or " " in query or "#" in url:
        raise ValueError("must have no space or fragment")
    try:
        return TypeAdapter(BaseUrl).validate_python(address) + mark + query
    except ValueError:
        raise ValueError(
            "must be a full URL that starts with https:// or http://, and has no user name"
        ) from None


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
    document_type: str | None = Field(
        None,
        pattern=r"^[a-z][a-z0-9_]{0,63}$",
        title="Document type",
        description="With a webhook: the canonical type. The streams customers, invoices, "
        "vendor_bills, bank_accounts and bank_transactions need none.",
        examples=["vendor", "credit_memo"],
        json_schema_extra={"pattern_descriptor": "lower case, as in vendor_bill"},
    )
    route: str | None = Field(
        None,
        pattern=r"^/v1(/[A-Za-z0-9_-]+)+$",
        title="Route",
        description="Without a webhook: the create route. The streams customers and invoices "
        "need none.",
        examples=["/v1/vendors"],
        json_schema_extra={"pattern_descriptor": "/v1/resource"},
    )
    key: list[KeyField] = Field(
        [],
        title="Primary key",
        description="The fields that identify a record, by their names in the source. Used only "
        "if neither the connection nor the source gives the stream a primary key.",
    )
    fields: list[FieldMapping] = Field(
        [], title="Renamed fields", description="Fields that are not listed keep their names."
    )


class BackfillSettings(Settings):
    """Send customers, invoices and other documents to Backfill. Give a webhook URL and secret
    to create and update them in batches, or an API token to create them one by one."""

    model_config = ConfigDict(title="Backfill")

    type: Literal["backfill"] = Field(title="Type")
    webhook_url: Annotated[str, AfterValidator(_webhook_url)] | None = Field(
        None,
        title="Webhook URL",
        description="The URL that Backfill shows for the connector that the command "
        "backfill-connector writes. Documents that an API token created may be created again.",
        json_schema_extra={"always_show": True},
    )
    webhook_secret: Secret | None = Field(
        None,
        title="Webhook secret",
        description="The secret that you gave that connector in Backfill.",
        json_schema_extra={"always_show": True},
    )
    api_token: Secret | None = Field(
        None,
        title="API token",
        description="Without a webhook: a token with the scope finance:write, from Settings, API "
        "keys in Backfill.",
        json_schema_extra={"always_show": True},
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
        title="Streams",
        description="Give a stream a document type, a route or a key, or rename its fields.",
    )
    add_provenance: bool = Field(
        True,
        title="Add provenance",
        description="Add source_system and source_id to records that lack them.",
    )
    idempotency_key: Literal["identity", "content"] = Field(
        "identity",
        title="Idempotency key",
        description='Without a webhook, "identity" has a changed record refused. "content" sends '
        "it under a new key, and Backfill may then book it a second time. Do not switch later.",
    )
    max_concurrent_requests: int = concurrency("How many requests are sent at once.")
    records_per_request: int = Field(
        250,
        ge=1,
        le=1000,
        title="Records per request",
        description="With a webhook: the size of a batch. Lower it if the connector in Backfill "
        "runs out of time.",
    )
    base_url: BaseUrl = Field(
        "https://api.backfill.io",
        title="Base URL",
        description="Without a webhook: change this only to go through a proxy of your own.",
    )

    @property
    def address(self) -> str:
        """Where requests go, as far as a log may show it."""
        if not self.webhook_url:
            return self.base_url
        parts = urlsplit(self.webhook_url)
        return f"{parts.scheme}://{parts.netloc}"

    @model_validator(mode="after")
    def _has_one_way_in(self) -> Self:
        if self.webhook_url and not self.webhook_secret:
            raise ValueError("has a webhook_url, but webhook_secret is missing")
        if self.webhook_secret and not self.webhook_url:
            raise ValueError("has a webhook_secret, but webhook_url is missing")
        if not (self.webhook_url or self.api_token):
            raise ValueError("api_token is missing; give it, or webhook_url and webhook_secret")
        if self.webhook_url and self.idempotency_key == "content":
            raise ValueError(
                'has idempotency_key "content", which would book each change as a new document; '
                'a webhook updates documents, so set it to "identity"'
            )
        return self


class _StreamsOnly(Settings):
    streams: list[StreamRoute] = Field([])


def stream_entries(config: Any) -> list[StreamRoute]:
    """From a config that may lack the webhook's URL, which exists only after a deployment."""
    match config:
        case {"target": {"type": "backfill", **target}}:
            values = {"streams": target.get("streams")}
            return parse_config(_StreamsOnly, values, Output(lambda _line: None)).streams
    raise ConfigError('The config must have a "target" whose "type" is "backfill".')

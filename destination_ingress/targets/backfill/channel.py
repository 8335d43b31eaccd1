"""What the target needs from each of the two ways into Backfill."""

from collections.abc import Hashable, Mapping
from typing import Protocol

from connector_kit.catalog import Stream
from destination_ingress.records import Payload
from destination_ingress.targets.backfill.settings import StreamRoute
from destination_ingress.targets.backfill.streams import Endpoint
from destination_ingress.targets.base import Limits, Send


class DocumentPayload(Payload, frozen=True, gc=False, kw_only=True):
    source_id: str
    idempotency_key: str


class Channel(Protocol):
    limits: Limits
    updates: bool  # Whether a known key with a new body changes the document.
    api_name: str  # For messages, as in: Backfill's create routes.

    def check(self) -> None:
        """Prove the URL and the secret. Changes nothing."""

    def endpoint(self, stream: Stream, entry: StreamRoute) -> Endpoint:
        """Sends no request."""

    def connect(self, endpoints: Mapping[Stream, Endpoint]) -> None:
        """As `check`, for a sync of these streams."""

    def lane(self, stream: Stream, share: int) -> Hashable:
        """`share` is the same for all the records of one key."""

    def request(self, batch: list[DocumentPayload]) -> Send:
        """As `Target.request`."""

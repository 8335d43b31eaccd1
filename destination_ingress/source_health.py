"""Whether the source finished each stream, as far as its status traces tell."""

from collections.abc import Iterable

from connector_kit.catalog import StreamId
from destination_ingress.messages import Status


class SourceHealth:
    def __init__(self) -> None:
        self._statuses: dict[StreamId | None, str] = {}

    def observe(self, statuses: Iterable[Status]) -> None:
        for status in statuses:
            if self._statuses.get(status.stream) != "INCOMPLETE":
                self._statuses[status.stream] = status.status

    @property
    def has_failed(self) -> bool:
        return any(status != "COMPLETE" for status in self._statuses.values())

    def is_complete(self, stream: StreamId) -> bool:
        """A stream with no status is complete, unless the source may have died before it."""
        if stream in self._statuses:
            return self._statuses[stream] == "COMPLETE"
        return not self.has_failed

"""Whether the source finished each stream, as far as its messages tell."""

from collections.abc import Iterable

from connector_kit.catalog import StreamId
from destination_ingress.sources.airbyte.messages import Parsed
from destination_ingress.sources.base import End, Outcome


class SourceHealth:
    def __init__(self, streams: Iterable[StreamId], *, on_platform: bool) -> None:
        self._statuses: dict[StreamId | None, str] = {}
        self._silent = set(streams)  # Those with neither a record nor a state of their own.
        self._on_platform = on_platform
        self._has_records = False
        self._has_platform_stream_states = False
        self._has_shared_states = False

    def observe(self, block: Parsed) -> None:
        for status in block.statuses:
            if self._statuses.get(status.stream) != "INCOMPLETE":
                self._statuses[status.stream] = status.status
        self._has_records |= bool(block.records)
        for state in block.states:
            self._has_platform_stream_states |= state.has_id and state.stream is not None
            self._has_shared_states |= state.stream is None
        if self._silent:
            self._silent -= {stream.id for stream in {record.stream for record in block.records}}
            self._silent -= {state.stream for state in block.states}

    def end(self) -> End:
        has_failed = any(status != "COMPLETE" for status in self._statuses.values())
        streams = {}
        if self._statuses:  # It reports on its streams, so it died before it began these.
            streams = dict.fromkeys(self._silent, Outcome.FAILED)
        elif self._would_have_spoken():
            streams = dict.fromkeys(self._silent, Outcome.UNREACHED)
        for stream, status in self._statuses.items():
            if stream is not None:
                streams[stream] = Outcome.WHOLE if status == "COMPLETE" else Outcome.FAILED
        return End(Outcome.FAILED if has_failed else Outcome.UNKNOWN, streams=streams)

    def _would_have_spoken(self) -> bool:
        """Whether a stream that the source finished would have had a record or a state.

        The platform hides a crash from a custom image, but after a clean exit each stream has a
        state of its own, unless the source keeps one for all. A Clear job has no records.
        """
        has_stream_states = self._has_platform_stream_states or (
            self._on_platform and not self._has_shared_states
        )
        return self._has_records and has_stream_states

"""How each stream of a source ended, as far as the source's messages prove it."""

from connector_kit.catalog import Stream, StreamId
from destination_ingress.records import State
from destination_ingress.records.json_text import members
from destination_ingress.records.protocol import object_in
from destination_ingress.sources.airbyte.messages import Messages, Trouble
from destination_ingress.sources.base import End, Outcome

# Not __ab_no_cursor_state_message, which the CDK also sends for a stream that has failed.
_FINAL_STATE_FLAG = "__ab_full_refresh_sync_complete"


class Proof:
    """Whoever knows the source's exit code must also see that it is 0."""

    def __init__(self, streams: list[Stream], *, on_platform: bool) -> None:
        self._streams = streams
        self._ids = {stream.id for stream in streams}
        self._on_platform = on_platform
        self._troubles: set[Trouble] = set()
        self._statuses: dict[StreamId, tuple[str, int]] = {}  # The latest, and its position.
        self._last_records: dict[Stream, int] = {}
        self._last_states: dict[StreamId | None, State] = {}
        self._with_several_states: set[StreamId | None] = set()

    def observe(self, block: Messages) -> None:
        self._troubles |= block.troubles
        self._last_records |= {record.stream: record.position for record in block.records}
        for state in block.states:
            if state.stream in self._last_states:
                self._with_several_states.add(state.stream)
            self._last_states[state.stream] = state
        for stream, status, position in block.statuses:
            known, _ = self._statuses.get(stream, (None, 0))
            # A source that waits out a rate limit says RUNNING under the name of its HTTP client,
            # which is no stream's, or that of a parent stream that is already complete.
            is_no_news = status == "RUNNING" and (known or stream not in self._ids)
            if known != "INCOMPLETE" and not is_no_news:
                self._statuses[stream] = (status, position)

    def end(self) -> End:
        outcomes = {stream.id: self._outcome(stream) for stream in self._streams}
        statuses = {stream: status for stream, (status, _) in self._statuses.items()}
        is_complete = all(statuses.get(stream) == "COMPLETE" for stream in self._ids)
        has_failed = not is_complete and (
            Trouble.FAILURE in self._troubles or any(s != "COMPLETE" for s in statuses.values())
        )
        is_flawless = set(statuses.values()) <= {"COMPLETE"} and not self._troubles
        is_flawless &= Outcome.FAILED not in outcomes.values()
        for stream in self._streams:
            if has_failed and statuses.get(stream.id) != "COMPLETE":
                outcomes[stream.id] = Outcome.FAILED
            elif outcomes[stream.id] is Outcome.WHOLE and not is_flawless:
                outcomes[stream.id] = Outcome.UNKNOWN
        return End(Outcome.FAILED if has_failed else Outcome.UNKNOWN, streams=outcomes)

    def _outcome(self, stream: Stream) -> Outcome:
        """By what was said of this stream alone."""
        last_record = self._last_records.get(stream, 0)
        if stream.id in self._statuses:
            status, position = self._statuses[stream.id]
            if status != "COMPLETE":
                return Outcome.FAILED
            return Outcome.WHOLE if position > last_record else Outcome.UNKNOWN
        if stream.is_refreshed and stream.minimum_generation_id:
            return Outcome.FAILED  # A platform that asks for a refresh sends COMPLETE at its end.
        state = self._last_states.get(stream.id)
        if state and state.position > last_record and self._is_final(state):
            return Outcome.WHOLE
        if state or last_record:
            return Outcome.UNKNOWN
        if self._statuses:  # It reports on its streams, so it died before it began this one.
            return Outcome.FAILED
        if self._is_a_clear():
            return Outcome.WHOLE
        return Outcome.UNREACHED if self._would_have_a_state() else Outcome.UNKNOWN

    def _is_final(self, state: State) -> bool:
        """The platform hides statuses from a custom image, so this is all the proof there is."""
        if not (self._on_platform or state.has_id):
            return False
        body = object_in(members(state.text), "state")
        position = object_in(object_in(body, "stream"), "stream_state")
        # An empty one is the platform's own: from a Clear, or added after the source's clean exit
        # for a stream that had none.
        is_from_the_platform = not position and state.stream not in self._with_several_states
        return is_from_the_platform or position.get(_FINAL_STATE_FLAG) == "true"

    def _is_a_clear(self) -> bool:
        """It lists only the streams to empty, and brings no record and no stream's position."""
        return (
            self._on_platform
            and not self._last_records
            and all(stream.replaces_rows for stream in self._streams)
            and all(self._is_final(s) for s in self._last_states.values() if s.stream)
        )

    def _would_have_a_state(self) -> bool:
        """After a clean exit on the platform each stream has one, unless all share a state."""
        has_stream_states = any(s.has_id and s.stream for s in self._last_states.values()) or (
            self._on_platform and None not in self._last_states
        )
        return bool(self._last_records) and has_stream_states

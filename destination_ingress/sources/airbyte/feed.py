"""A source's `read`. Unlike a pipe's, its end is known: we have the exit code."""

from collections.abc import Callable

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from destination_ingress.sources.airbyte.pipe import MessageReading
from destination_ingress.sources.airbyte.process import SourceProcess
from destination_ingress.sources.base import Block, End, Outcome, Reading


class ProgramReading(Reading):
    _process: SourceProcess
    _messages: MessageReading

    def __init__(
        self,
        start: Callable[[], SourceProcess],
        streams: list[Stream],
        warn: Callable[[str], None],
    ) -> None:
        self._start = start
        self._streams = streams
        self._warn = warn

    def open(self, wake: Callable[[], None]) -> None:
        self._process = self._start()
        self._messages = MessageReading(self._process.output(), self._streams, self._warn)
        self._messages.open(wake)

    def take(self) -> Block | End | None:
        piece = self._messages.take()
        if isinstance(piece, End) and piece.error is None:
            return self._after_a_clean_exit(piece)
        return piece

    def close(self) -> None:
        self._messages.close()
        self._process.stop()

    def _after_a_clean_exit(self, end: End) -> End:
        relay = self._process.relay
        if end.outcome is Outcome.FAILED:
            cut = [s.label for s in self._streams if end.streams.get(s.id) is Outcome.FAILED]
            how = f"did not finish stream {', '.join(cut)}, though it exited with 0"
            return End(Outcome.FAILED, relay.failure(how))
        if not relay.has_seen_a_message and any(stream.replaces_rows for stream in self._streams):
            error = ConfigError(
                "The source exited with 0 but printed no Airbyte message, so nothing was "
                "overwritten. Check that --source is the source's own command."
            )
            return End(Outcome.FAILED, error)
        return end

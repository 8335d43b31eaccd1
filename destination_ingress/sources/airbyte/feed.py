"""A source's `read` as a feed. Unlike a pipe's, its end is known: we have the exit code."""

from collections.abc import Callable, Iterator
from typing import IO

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.files import writing
from destination_ingress.sources.airbyte.lines import BLOCK_BYTES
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
        copy: IO[bytes] | None = None,
    ) -> None:
        """The source's output is also written to `copy`, for `replay`."""
        self.on_success: Callable[[], None] = lambda: None  # Called before any old rows go.
        self._start = start
        self._streams = streams
        self._warn = warn
        self._copy = copy

    def open(self, wake: Callable[[], None]) -> None:
        self._process = self._start()
        self._messages = MessageReading(self._output(), self._streams, self._warn)
        self._messages.open(wake)

    def take(self) -> Block | End | None:
        piece = self._messages.take()
        if isinstance(piece, End) and piece.error is None:
            return self._after_a_clean_exit(piece)
        return piece

    def close(self) -> None:
        self._messages.close()
        self._process.stop()

    def replay(self) -> Reading:
        """The same records once more. A second read of a live source would give others."""
        copy = self._copy
        assert copy is not None
        copy.seek(0)
        chunks = iter(lambda: copy.read(BLOCK_BYTES), b"")
        return MessageReading(chunks, self._streams, warn=lambda _told_already: None)

    def _output(self) -> Iterator[bytes]:
        for block in self._process.output():
            if self._copy is not None:
                with writing("the source's records, for --verify,"):
                    self._copy.write(block)
                    self._copy.flush()
            yield block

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
        self.on_success()
        return end

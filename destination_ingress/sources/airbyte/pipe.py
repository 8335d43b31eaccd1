"""Airbyte messages, one to a line, from bytes that arrive in any pieces."""

from collections.abc import Callable, Iterable
from typing import Any

from connector_kit.bridge import Bridge, each_of
from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.output import Output
from connector_kit.platform import on_platform
from destination_ingress.sources.airbyte.lines import BLOCK_BYTES, UnreadableLine, blocks
from destination_ingress.sources.airbyte.messages import NOT_A_READ, Parser, broken_line
from destination_ingress.sources.airbyte.proof import Proof
from destination_ingress.sources.airbyte.refreshes import read_catalog
from destination_ingress.sources.base import Block, End, Outcome, Reading, Source


class Pipe(Source):
    """A source that somebody else runs, such as the one before our stdin."""

    def __init__(self, catalog: Any, chunks: Iterable[bytes], output: Output) -> None:
        self.streams = read_catalog(catalog)
        self._chunks = chunks
        self._output = output

    def read(self, state: str | None = None) -> Reading:
        return MessageReading(self._chunks, self.streams, self._output.warn, self._output.tell)


class MessageReading(Reading):
    """A thread waits for the bytes, one block ahead, so that a slow target slows the source."""

    _bridge: Bridge[bytes]

    def __init__(
        self,
        chunks: Iterable[bytes],
        streams: list[Stream],
        warn: Callable[[str], None],
        tell: Callable[[str], None] = lambda _problem: None,
    ) -> None:
        """`tell` gets the source's own errors, which would otherwise vanish into our stdin."""
        self._chunks = chunks
        self._warn = warn
        self._would_overwrite = any(stream.replaces_rows for stream in streams)
        self._parser = Parser(streams, tell)
        self._proof = Proof(streams, on_platform=on_platform())
        self._broken: End | None = None

    def open(self, wake: Callable[[], None]) -> None:
        lines = each_of(blocks(self._chunks))
        self._bridge = Bridge(lines, capacity=BLOCK_BYTES // 2, weigh=len, wake=wake)

    def take(self) -> Block | End | None:
        if self._broken:
            return self._broken
        try:
            pieces = self._bridge.take()
        except UnreadableLine as complaint:
            return End(Outcome.FAILED, broken_line(self._parser.lines + 1, str(complaint)))
        except (Exception, SystemExit) as error:  # From the caller's own iterable.
            return End(Outcome.FAILED, error)
        if pieces is None:
            return self._end()
        if not pieces:
            return None
        block = self._parser.parse(*pieces)
        self._proof.observe(block)
        if block.error:
            self._broken = End(Outcome.FAILED, block.error)
        return block

    def close(self) -> None:
        self._bridge.close()

    def _end(self) -> End:
        if skipped := self._parser.skipped:
            # Stray lines among a source's logs may be an empty sync, but not one to overwrite with.
            is_doubtful = self._would_overwrite or not self._parser.has_seen_a_log
            if is_doubtful and not self._parser.has_seen_a_read:
                return End(Outcome.FAILED, ConfigError(NOT_A_READ))
            self._warn(f"Skipped {skipped} line(s) of input that are no part of a sync.")
        return self._proof.end()

"""What a transaction has read and written, counted as Convex counts it."""

from collections import defaultdict
from dataclasses import dataclass, field

from local_convex.storage import limits


class TransactionFull(Exception):
    """The step that would pass a limit has not been taken."""


@dataclass
class Usage:
    writes: int = 0
    bytes_written: int = 0
    reads: int = 0
    bytes_read: int = 0
    ranges: int = 0
    # The ranges of each index, by tablet. One costs once, however often it is read.
    keys: defaultdict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    ids: defaultdict[int, set[str]] = field(default_factory=lambda: defaultdict(set))

    def look_up(self, tablet: int, key: str, found_sizes: list[int]) -> None:
        self._add_range(self.keys[tablet], key)
        self._read(found_sizes)

    def get(self, tablet: int, document_id: str, size: int) -> None:
        """A replace or a delete reads its document a second time, by id."""
        self._add_range(self.ids[tablet], document_id)
        self._read([size])

    def insert(self, tablet: int, document_id: str) -> None:
        """A new id's range is noted free of charge."""
        self.ids[tablet].add(document_id)

    def write(self, size: int) -> None:
        self.writes += 1
        self.bytes_written += size
        if self.writes > limits.TRANSACTION_WRITES or self.bytes_written > limits.TRANSACTION_BYTES:
            raise TransactionFull

    def _add_range(self, index: set[str], start: str) -> None:
        # Convex takes the index's old count off the total, stopping at 0, and adds its new count.
        # So the free ranges of an index are charged after all, once they outnumber the total.
        self.ranges = max(self.ranges - len(index), 0)
        index.add(start)
        self.ranges += len(index)

    def _read(self, sizes: list[int]) -> None:
        self.reads += len(sizes)
        self.bytes_read += sum(sizes)
        if (
            self.ranges > limits.TRANSACTION_RANGES
            or self.reads > limits.TRANSACTION_READS
            or self.bytes_read > limits.TRANSACTION_BYTES
        ):
            raise TransactionFull

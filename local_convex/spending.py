"""What a transaction has read and written, counted as Convex counts it."""

from dataclasses import dataclass, field

from local_convex import limits


class TransactionFull(Exception):
    """The step that would pass a limit has not been taken."""


@dataclass
class Spending:
    writes: int = 0
    bytes_written: int = 0
    reads: int = 0
    bytes_read: int = 0
    # A range costs once, however often it is read.
    ranges: set[tuple[int, str]] = field(default_factory=set)
    inserted: set[str] = field(default_factory=set)

    def look_up(self, tablet: int, key: str, found_sizes: list[int]) -> None:
        self.ranges.add((tablet, key))
        self._read(found_sizes)

    def get(self, tablet: int, document_id: str, size: int) -> None:
        """A replace or a delete reads its document a second time, by id."""
        if document_id not in self.inserted:
            self.ranges.add((-tablet, document_id))
        self._read([size])

    def write(self, size: int) -> None:
        self.writes += 1
        self.bytes_written += size
        if self.writes > limits.TRANSACTION_WRITES or self.bytes_written > limits.TRANSACTION_BYTES:
            raise TransactionFull

    def _read(self, sizes: list[int]) -> None:
        self.reads += len(sizes)
        self.bytes_read += sum(sizes)
        if (
            len(self.ranges) > limits.TRANSACTION_RANGES
            or self.reads > limits.TRANSACTION_READS
            or self.bytes_read > limits.TRANSACTION_BYTES
        ):
            raise TransactionFull

"""The last record of each document, held in a temporary file until its stream ends."""

from collections.abc import Iterable, Iterator

from connector_kit.scratch import Scratch


class LatestRecords:
    """One file serves all streams, each by its number."""

    def __init__(self) -> None:
        self._scratch = Scratch(
            "the records that latest_only holds back",
            "CREATE TABLE records (stream, id, line, UNIQUE (stream, id));"
            "CREATE INDEX in_order ON records (stream)",
            cache_kilobytes=16_384,
        )

    def add(self, stream: int, ids: Iterable[str], lines: Iterable[bytes]) -> None:
        rows = ((stream, id, line) for id, line in zip(ids, lines, strict=True))
        self._scratch.run_many("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", rows)

    def of(self, stream: int) -> Iterator[bytes]:
        """In the order that they came, as a replaced row takes a new and higher rowid."""
        query = "SELECT line FROM records WHERE stream = ? ORDER BY rowid"
        return (line for piece in self._scratch.pieces(query, stream) for (line,) in piece)

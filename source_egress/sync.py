"""A read: a snapshot of each table that needs one, then one walk of the changes for all."""

from contextlib import closing

from connector_kit.catalog import StreamId, stream_label
from connector_kit.errors import ConfigError, ConnectorError, quoted
from connector_kit.output import Output
from source_egress.export import Export, PositionLost
from source_egress.pages import Page
from source_egress.prefetch import prefetched
from source_egress.state import Changes, Snapshot
from source_egress.writer import StreamWriter

# Streams with no changes save their cursor this often, in pages; less often when they are many.
_PAGES_BETWEEN_QUIET_STATES = 10


class Sync:
    """A fault of one stream does not hold up the others. It fails the read at the end."""

    def __init__(self, export: Export, output: Output) -> None:
        self._export = export
        self._output = output
        self._faults: list[str] = []

    def run(self, writers: list[StreamWriter]) -> None:
        following = []
        for writer in writers:
            if self._export.lacks(writer.stream.id):
                self._fault(self._missing(writer.stream.id))
            elif isinstance(writer.position, Changes) or self._snapshot(writer):
                if writer.stream.sync_mode == "incremental":
                    following.append(writer)
                else:
                    writer.report("COMPLETE")
        for group in [following] if self._export.is_current else [[one] for one in following]:
            self._follow(group)
        if self._faults:
            raise ConfigError(" ".join(self._faults))

    def _snapshot(self, writer: StreamWriter) -> bool:
        """Whether the snapshot could be finished."""
        stream = writer.stream
        start = writer.position if isinstance(writer.position, Snapshot) else None
        self._output.info(f"{'Resuming' if start else 'Taking'} the snapshot of {stream.label}.")
        try:
            with closing(prefetched(self._export.snapshot(stream.id, start))) as pages:
                for page in pages:
                    if writer.position is None and stream.sync_mode == "incremental":
                        # A retry must keep this timestamp. With a later one, a row that is
                        # written now and deleted in between would never get its delete.
                        writer.position = Snapshot(page.reached.timestamp, None)
                        writer.checkpoint()
                    writer.write(page.documents.get(stream.id, []))
                    writer.position = page.reached
                    writer.checkpoint()
        except PositionLost as lost:
            self._fault(
                f"The snapshot of stream {stream.label} has expired, or is of another deployment "
                f"({lost.message}). Refresh the stream to take a new one."
            )
            return False
        return True

    def _follow(self, writers: list[StreamWriter]) -> None:
        while writers:
            try:
                self._walk(writers)
            except PositionLost as lost:
                # Only the oldest cursor is known to be lost, so the rest try again without it.
                oldest = min(map(_timestamp, writers))
                expired = [
                    writer.stream.label for writer in writers if _timestamp(writer) == oldest
                ]
                self._fault(
                    f"The cursor of stream {', '.join(expired)} has expired: Convex no longer "
                    f"keeps the changes since then ({lost.message}). Refresh the stream to take a "
                    "new snapshot, and sync more often."
                )
                writers = [writer for writer in writers if _timestamp(writer) > oldest]
            except ConnectorError:
                _checkpoint(writers)
                raise
            else:
                _checkpoint(writers)
                for writer in writers:
                    writer.report("COMPLETE")
                return

    def _walk(self, writers: list[StreamWriter]) -> None:
        tables = [writer.stream.id for writer in writers]
        quiet_pages = max(_PAGES_BETWEEN_QUIET_STATES, len(writers))
        changes = self._export.changes(tables, after=min(map(_timestamp, writers)))
        with closing(prefetched(changes)) as pages:
            for number, page in enumerate(pages, 1):
                for writer in writers:
                    _write_changes(writer, page)
                if number % quiet_pages == 0:
                    _checkpoint(writers)

    def _missing(self, table: StreamId) -> str:
        owners = [owner for owner, name in self._export.tables if owner and name == table[1]]
        # airbyte-source-convex lists a component's tables as the app's own, and reads them empty.
        hint = f", though component {quoted(owners[0])} has one of that name" if owners else ""
        return (
            f"Table {stream_label(table)} does not exist in the deployment{hint}. Refresh the "
            "source schema, or remove the stream from the catalog."
        )

    def _fault(self, message: str) -> None:
        self._faults.append(message)
        self._output.warn(f"{message} The other streams go on.")


def _write_changes(writer: StreamWriter, page: Page) -> None:
    """The walk starts at the oldest cursor, so this stream may have had some of the page."""
    seen = _timestamp(writer)
    if page.reached.timestamp <= seen:
        return
    documents = page.documents.get(writer.stream.id, ())
    unseen = [(header, raw) for header, raw in documents if header.ts > seen]
    writer.write(unseen)
    writer.position = page.reached
    if unseen:
        writer.checkpoint()


def _checkpoint(writers: list[StreamWriter]) -> None:
    for writer in writers:
        writer.checkpoint()


def _timestamp(writer: StreamWriter) -> int:
    assert isinstance(writer.position, Changes)
    return writer.position.timestamp

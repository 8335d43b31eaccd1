"""What can go wrong with one stream while the others are read, in the user's words."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from connector_kit.catalog import StreamId, stream_label
from connector_kit.errors import quoted
from connector_kit.reading.export_api import PositionInConflict
from connector_kit.reading.progress import PositionAhead, PositionLost


@dataclass(frozen=True)
class StreamError:
    """A message around the names of streams, so that many streams can share one."""

    before: str
    after: str

    def about(self, streams: Iterable[StreamId]) -> str:
        return f"{self.before} {', '.join(map(stream_label, streams))} {self.after}"


REPLACED = StreamError(
    "Table",
    "was cleared or replaced, or its state is of another deployment, or every row has changed "
    "since a read too old for Convex to list. Convex sends no deletes for a replaced table's rows, "
    "so they are still in the copy. Refresh the stream and remove its records, or "
    'set on_replaced_table to "continue" to keep them.',
)


def position_lost(lost: PositionLost, *, in_snapshot: bool) -> StreamError:
    subject = f"The {'snapshot' if in_snapshot else 'cursor'} of stream"
    advice = "Refresh the stream to take a new snapshot"
    if isinstance(lost, PositionAhead):
        return StreamError(
            subject,
            "is ahead of the server, or is of another deployment, so changes would be skipped "
            f"({lost.message}). Check deployment_url. If it is right: {advice}.",
        )
    if isinstance(lost, PositionInConflict):
        return StreamError(
            subject,
            f"is refused by Convex ({lost.message}), as can happen after a restore. {advice}.",
        )
    return StreamError(
        subject,
        f"has expired: Convex no longer keeps the changes since then ({lost.message}). {advice}, "
        "and sync more often. A self-hosted deployment may keep only 2 days.",
    )


def missing(table: StreamId, tables: Iterable[StreamId]) -> StreamError:
    owners = [owner for owner, name in tables if owner and name == table[1]]
    # airbyte-source-convex lists a component's tables as the app's own, and reads them empty.
    hint = f", though component {quoted(owners[0])} has one of that name" if owners else ""
    return StreamError(
        "Table",
        f"does not exist in the deployment{hint}. Refresh the source schema, or remove the stream "
        "from the catalog.",
    )


def summary(errors: Iterable[tuple[StreamId, StreamError]]) -> str:
    streams: dict[StreamError, list[StreamId]] = defaultdict(list)
    for stream, error in errors:
        streams[error].append(stream)
    return " ".join(error.about(each) for error, each in streams.items())

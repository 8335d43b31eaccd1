"""What a sync did, as plain values."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Counts:
    received: int = 0
    stored: int = 0  # After a merge, this includes the unchanged rows.
    deleted: int = 0
    rejected: int = 0
    unchanged: int = 0  # Rows that a merge did not have to send.
    dangling: int = 0  # After deletes: the rows of any table that point at one that is gone.
    changed_values: int = 0


@dataclass(frozen=True, kw_only=True)
class Summary(Counts):
    """The totals. `streams` has each stream's own, by `name` or `namespace.name`."""

    streams: Mapping[str, Counts]
    dry_run: bool = False
    # What hosted Convex counts as database bandwidth, estimated from the size of the JSON.
    metered_bytes: int = field(default=0, compare=False)

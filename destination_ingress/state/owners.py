"""What a position is true of: one cursor, one mode, and one table of one deployment."""

from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256

import msgspec

from connector_kit.catalog import Stream
from connector_kit.errors import quoted


@dataclass(frozen=True, kw_only=True)
class Table:
    """Where a stream's rows go, as far as its target can tell."""

    url: str
    name: str = ""
    id: str | None = None  # Once we have written to it. It changes when the table starts afresh.
    has_rows: bool | None = None  # Before this run.
    would_repeat: bool = False  # A read from the start is known to add rows that it holds.


TableOf = Callable[[Stream], Table]


class Owner(msgspec.Struct, frozen=True, kw_only=True):
    cursor: tuple[str, ...]
    mode: str
    table: str
    table_id: str | None
    deployment: str  # A digest, since a URL can hold a secret.

    @classmethod
    def of(cls, stream: Stream, table: Table) -> "Owner":
        return cls(
            cursor=stream.cursor,
            mode=stream.mode,
            table=table.name,
            table_id=table.id,
            deployment=sha256(table.url.encode()).hexdigest()[:16],
        )

    def is_same_table(self, now: "Owner") -> bool:
        """An id outlives a change of URL, as to a custom domain."""
        if self.table_id and now.table_id:
            return self.table_id == now.table_id
        return (self.table, self.deployment) == (now.table, now.deployment)

    def difference(self, now: "Owner") -> str | None:
        """Completes "its position was saved ..."."""
        if self.cursor != now.cursor:
            return f"under the cursor {quoted('.'.join(self.cursor) or 'of the source')}"
        if self.mode != now.mode:
            return f"in the mode {self.mode}"
        if self.is_same_table(now):
            return None
        if self.table != now.table:
            return f"for the table {quoted(self.table)}"
        if self.deployment != now.deployment:
            return "for another deployment"
        return "before its table was replaced"

"""The record of each import, as `_system/cli/queryImport` gives it. A restart forgets them."""

from dataclasses import dataclass, field
from functools import partial

from local_convex.storage import ids
from local_convex.values import Document

_TABLE_NUMBER = 541  # Of Convex's `_snapshot_imports`.


@dataclass
class ImportEntry:
    """Change it only inside a transaction, so that a cancellation and a swap have an order."""

    table: str
    mode: str
    created_ms: float
    id: str = field(default_factory=partial(ids.new_id, _TABLE_NUMBER))
    state: Document = field(default_factory=lambda: {"state": "uploaded"})

    @property
    def is_over(self) -> bool:
        return self.state["state"] in ("completed", "failed")

    def start(self) -> None:
        self.state = {
            "state": "in_progress",
            "progress_message": "Importing",
            "checkpoint_messages": [],
        }

    def fail(self, message: str) -> None:
        if not self.is_over:
            self.state = {"state": "failed", "error_message": message}

    def document(self) -> Document:
        return {
            "_id": self.id,
            "_creationTime": self.created_ms,
            "format": {"table": self.table},
            "mode": self.mode,
            "state": self.state,
        }

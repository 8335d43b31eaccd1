"""A deployment's data, as its own app would read and write it."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from local_convex.errors import ConvexError
from local_convex.names import is_table_name
from local_convex.storage.database import Database
from local_convex.storage.keys import KeyPaths
from local_convex.storage.limits import MIB
from local_convex.storage.running_import import Mode, RunningImport
from local_convex.storage.schema import Schema
from local_convex.storage.tablets import Tablet
from local_convex.storage.timeline import DAY, SECOND
from local_convex.storage.transaction import StoredDocument, Transaction
from local_convex.values import Document, checked, from_text

_HIDDEN_TABLE_LIFE = 14 * DAY


class Deployment(Database):
    """Safe to share between threads: transactions run one at a time.

    The options are plain attributes and may be changed at any moment.
    """

    def __init__(
        self,
        path: Path,
        *,
        snapshot_page_size: int = 1024,
        delta_page_size: int = 128,
        backfill_polls: int = 1,
        sync_page_size: int = 16_384,
        sync_page_bytes: int = 64 * MIB,
        sync_rows_read: int = 32_768,
        sync_order: Literal["random", "oldest_first", "newest_first"] = "random",
        query_page_bytes: int = 5_000_000,
        retention_days: float = 14,
        clock: Callable[[], int] = time.time_ns,
    ) -> None:
        super().__init__(path, clock, backfill_polls)
        self.snapshot_page_size = snapshot_page_size
        self.delta_page_size = delta_page_size  # Log rows scanned, not values returned.
        self.sync_page_size = sync_page_size
        self.sync_page_bytes = sync_page_bytes
        self.sync_rows_read = sync_rows_read
        self.sync_order = sync_order  # In which a data sync walks its tables.
        self.query_page_bytes = query_page_bytes
        self.retention_days = retention_days
        # Called, with no lock held, between the reads and the commit of each transaction of a
        # streaming import. A write meanwhile to what it has read is a conflict.
        self.before_commit: Callable[[], object] | None = None
        self.split_transactions = 0
        self.cleaned_up: list[Tablet] = []
        self.import_worker = threading.Lock()  # Convex runs uploaded imports one at a time.

    def tables(self, component: str = "") -> list[str]:
        with self.transaction(read_only=True) as tx:
            return sorted(tablet.name for tablet in tx.tablets() if tablet.component == component)

    def rows(self, table: str, component: str = "") -> list[Document]:
        """In creation order. Imported numbers are floats; an `int` is an int64 the app wrote."""
        with self.transaction(read_only=True) as tx:
            tablet = tx.tablet(table, component)
            return list(tx.scan(tablet)) if tablet else []

    def key_index(self, table: str) -> KeyPaths | None:
        with self.transaction(read_only=True) as tx:
            tablet = tx.tablet(table)
            return tablet.key_paths if tablet else None

    def staged_indexes(self, table: str) -> list[str]:
        """Those that exist. A clear or an import drops them, though the schema still lists them."""
        with self.transaction(read_only=True) as tx:
            tablet = tx.tablet(table)
            if tx.schema and tablet and tx.predates_schema(tablet):
                return tx.schema.staged_indexes(table)
            return []

    def insert(self, table: str, doc: Document, component: str = "") -> str:
        _check_table_name(table)
        with self.transaction() as tx:
            return _write(tx, tx.ensure_tablet(table, component), doc, None)

    def replace(self, id: str, doc: Document) -> None:
        with self.transaction() as tx:
            tablet, old = _existing(tx, id)
            _write(tx, tablet, doc, old)

    def patch(self, id: str, fields: Document) -> None:
        with self.transaction() as tx:
            tablet, old = _existing(tx, id)
            _write(tx, tablet, from_text(old.body) | fields, old)

    def delete(self, id: str) -> None:
        with self.transaction() as tx:
            tablet, old = _existing(tx, id)
            tx.delete(tablet, old)

    def drop_table(self, table: str, component: str = "") -> None:
        with self.transaction() as tx:
            if tablet := tx.tablet(table, component):
                tx.drop(tablet)

    def set_schema(self, schema: dict[str, Any] | None) -> None:
        """Creates its tables and governs later writes to them. Raises ValueError if malformed."""
        with self.transaction() as tx:
            tx.declare_schema(None if schema is None else Schema(schema))

    def begin_import(self, table: str, mode: Mode = "replace") -> RunningImport:
        """Starts an import and leaves it running. Go on with `add`, then `finish` or `fail`."""
        _check_table_name(table)
        entry = self.log_import(table, mode)
        entry.start()
        return RunningImport(self, entry)

    def hidden_tables(self) -> list[str]:
        """A name for each hidden table that a running or failed import has made."""
        with self.transaction(read_only=True) as tx:
            return sorted(tablet.name for tablet in tx.hidden_tablets())

    def clean_up_hidden_tables(self) -> None:
        """As Convex does after 14 days. Data syncs of those tables then fail until `restart`."""
        with self.transaction() as tx:
            for tablet in tx.hidden_tablets():
                tx.drop(tablet)
                self.cleaned_up.append(tablet)

    def restart(self) -> None:
        """Forgets what a server keeps only in memory, and drops hidden tables past 14 days."""
        with self.transaction() as tx:
            self.cleaned_up.clear()
            self._backfill_polls_seen.clear()
            for tablet in tx.hidden_tablets(made_by=tx.clock() - _HIDDEN_TABLE_LIFE):
                tx.drop(tablet)

    def pass_time(self, *, seconds: float = 0, days: float = 0) -> None:
        """Sets the deployment's time ahead of its clock by that much more."""
        self._time.ahead += round(seconds * SECOND + days * DAY)

    def expire_history(self) -> None:
        """Every cursor and snapshot handed out so far becomes too old, as if weeks had passed."""
        with self.transaction() as tx:
            tx.expire_history()


def _check_table_name(table: str) -> None:
    if not is_table_name(table):
        raise ConvexError("InvalidTableName", f"{table!r} cannot name a table.")


def _existing(tx: Transaction, document_id: str) -> tuple[Tablet, StoredDocument]:
    tablet = tx.tablet_of_id(document_id)
    old = tx.get(tablet, document_id) if tablet else None
    if tablet is None or old is None:
        raise ConvexError("NonexistentDocument", f"No document has the id {document_id}.")
    return tablet, old


def _write(tx: Transaction, tablet: Tablet, fields: Document, old: StoredDocument | None) -> str:
    system = tx.system_fields(tablet, old)
    document = checked(fields)
    for name, value in document.items():
        if name.startswith("_") and (name, value) not in system.items():
            raise ConvexError("InvalidDocumentError", f"An app cannot set the field {name!r}.")
    document |= system
    tx.put(tablet, document, tx.validate(tablet, document), old)
    return str(document["_id"])

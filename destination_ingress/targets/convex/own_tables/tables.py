"""What the connector has written to each table, kept in the deployment between runs."""

import uuid
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths
from connector_kit.errors import ConfigError
from connector_kit.own_tables import TABLES_TABLE
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.base import OwnTable, Row


class Section(msgspec.Struct, kw_only=True):
    """Some rows of `airbyte_digests`."""

    save: str = ""
    parts: float = 0
    size: float = 0  # In bytes.


class Digest(msgspec.Struct, kw_only=True):
    """What a merge left in a table. It may be stale, so each use checks it."""

    key: KeyPaths
    keyless: float  # The app's rows beside ours.
    cursor: str | None  # Of the data sync API, from which any change is someone else's.
    base: Section
    overlay: Section


class TableRecord(msgspec.Struct, kw_only=True):
    """One row of `airbyte_tables`. Lists only grow, until the table is replaced whole."""

    table: str
    id: str = msgspec.field(default_factory=lambda: uuid.uuid4().hex)  # Unlike a URL, it is unique.
    stream: str
    namespace: str | None = None
    origin: str = "source"  # As in `Stream`.
    mode: str
    cursor: tuple[str, ...] = ()
    key: KeyPaths = ()  # In stored names. An append leaves the key of an earlier run as it is.
    key_conversions: tuple[str | None, ...] = ()
    key_types: list[list[str]] = []  # For each part, the kinds of value that it has held.
    has_null_in_a_key: bool = False
    hash_key: str | None = None  # A fingerprint, if a part of the key is hashed.
    names: str = ""  # JSON, since Convex would rename the source's names.
    fields: list[str] | None = []  # Top-level, as stored. None once there are too many to list.
    column_types: list[tuple[str, str]] = []  # The JSON types that files' columns were given.
    matched_rules: list[str] = []  # Those that omit or hash, and have met their field.
    references: list[tuple[tuple[str, ...], str]] = []  # Each stored path, and the table it is to.
    is_merged: bool = False
    is_incremental: bool = False  # A run that read its stream from a position stored rows.
    # Digests of the states from which the latest appends went on and succeeded.
    passed_positions: list[str] = []
    # False while it may hold older rows that nothing has shown to be the stream's.
    is_adopted: bool = True
    # Rows without a key can be told from the app's only by their number and their age. This is
    # the most that the last run can have left, and None while an append is under way.
    row_count: float | None = None
    is_being_written: bool = False
    is_shared: bool = False  # The table has been seen to grow between our runs.
    digest: Digest | None = None
    # Of the data sync API. At that point no row with our key had a field of the app's.
    checked_at: str | None = None
    saved_at: float = msgspec.field(default=0, name="_creationTime")  # By the server's clock.


class TableRecords:
    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self.table = OwnTable(deployment, TABLES_TABLE, ("table",))

    @property
    def are_kept(self) -> bool:
        """If not, nothing is remembered, and the guards that need it are off."""
        return self._deployment.is_current and not self._deployment.why_unreadable

    def get(self, table: str) -> TableRecord | None:
        return self._records.get(table)

    @property
    def tables(self) -> list[str]:
        return list(self._records)

    @property
    def digest_bytes(self) -> float:
        """What it costs to read `airbyte_digests`."""
        digests = [each.digest for each in self._records.values() if each.digest]
        return sum(digest.base.size + digest.overlay.size for digest in digests)

    def referrers(self, table: str) -> list[str]:
        """The other tables in which the connector has stored references to it."""
        others = (each for each in self._records.values() if each.table != table)
        return [each.table for each in others if any(to == table for _, to in each.references)]

    def save(self, records: Iterable[TableRecord | None]) -> None:
        """Those that differ from what is saved. Each row is made anew, and so gets the time."""
        if self.are_kept and (news := [r for r in records if r and r != self.get(r.table)]):
            self.table.write(map(_row, news), anew=True)
            self._records.update({record.table: record for record in news})

    def forget(self) -> None:
        self.__dict__.pop("_records", None)

    @cached_property
    def _records(self) -> dict[str, TableRecord]:
        try:
            rows = list(self.table.read()) if self.are_kept else []
            return {each.table: each for each in msgspec.convert(rows, list[TableRecord])}
        except msgspec.ValidationError:
            raise ConfigError(
                f'Table "{TABLES_TABLE}" has a row that was edited. Delete it in the Convex '
                "dashboard, and the next run will judge that table by its rows."
            ) from None


def _row(record: TableRecord) -> Row:
    row: dict[str, Any] = msgspec.to_builtins(record)
    del row["_creationTime"]
    return row

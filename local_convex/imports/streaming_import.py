"""Streaming import: key indexes, clearing, and appended or keyed records."""

from contextlib import suppress
from typing import Any, NamedTuple

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError, Unclassified
from local_convex.imports.usage import TransactionFull, Usage
from local_convex.names import PREFIX, imported_table_name, with_imported_field_names
from local_convex.storage import keys, limits
from local_convex.storage.keys import KeyPaths
from local_convex.storage.running_import import hidden_twin, swap_in
from local_convex.storage.tablets import Tablet
from local_convex.storage.transaction import StoredDocument, Transaction
from local_convex.values import Document, to_text

_CDC_PREFIX = PREFIX + "ab_cdc"
_Read = tuple[str, tuple[str, str] | None]  # A table, and a range of its key index.


class _RolledBack(Exception):
    pass


class _Record(NamedTuple):
    table: str
    fields: Document
    deleted: bool


def add_key_indexes(deployment: Deployment, indexes: dict[str, KeyPaths]) -> None:
    wanted = {imported_table_name(name): paths for name, paths in sorted(indexes.items())}
    for paths in wanted.values():
        keys.check_for_index(paths)
    with deployment.transaction() as tx:
        tablets = [tx.ensure_tablet(name) for name in wanted]
        for tablet in tablets:
            if tablet.key_paths != wanted[tablet.name]:
                deployment.start_backfill(tx.build_key_index(tablet, wanted[tablet.name]))


def key_indexes_ready(deployment: Deployment, tables: list[str]) -> bool:
    with deployment.transaction(read_only=True) as tx:
        ready = True
        for name in sorted(set(map(imported_table_name, tables))):
            tablet = tx.tablet(name)
            if tablet is None or tablet.key_paths is None:
                raise ConvexError("MissingIndex", f'Table "{name}" has no primary key index.')
            ready &= deployment.poll_backfill(tablet)
        return ready


def clear_tables(deployment: Deployment, tables: list[str]) -> None:
    """A clear is an import of no rows, so one that fails leaves hidden tables too."""
    names = list(map(imported_table_name, tables))
    with deployment.transaction() as tx:
        schema = tx.schema
        twins = []
        for name in names:
            twins.append(hidden_twin(deployment, tx, name))
            tx.commit_and_continue()
    swap_in(deployment, twins, schema)


def import_records(
    deployment: Deployment, tables: dict[str, KeyPaths | None], messages: list[tuple[str, Any]]
) -> None:
    """Converts every message before it applies any, so a bad value leaves nothing written."""
    records = [_convert(table, data) for table, data in messages]
    primary_keys = {}
    for name, paths in sorted(tables.items()):
        primary_keys[imported_table_name(name)] = paths
        if paths is not None:
            keys.check_for_write(paths)

    while True:
        seen = {}
        if while_it_runs := deployment.before_commit:
            seen = _rehearse(deployment, records, primary_keys)
            while_it_runs()
        with deployment.transaction() as tx:
            if any(_found(tx, read) != found for read, found in seen.items()):
                raise ConvexError(
                    "OptimisticConcurrencyControlFailure",
                    "What this request read was changed while it ran.",
                    status=503,
                )
            records = records[_Writer(deployment, tx).fill(records, primary_keys) :]
        if not records:
            return
        deployment.split_transactions += 1


def _rehearse(
    deployment: Deployment, records: list[_Record], primary_keys: dict[str, KeyPaths | None]
) -> dict[_Read, object]:
    """What the next transaction reads, and finds there now. Nothing is written."""
    with suppress(_RolledBack), deployment.transaction() as tx:
        writer = _Writer(deployment, tx)
        writer.fill(records, primary_keys)
        raise _RolledBack
    with deployment.transaction(read_only=True) as tx:
        return {read: _found(tx, read) for read in writer.reads}


def _found(tx: Transaction, read: _Read) -> object:
    table, key_range = read
    tablet = tx.tablet(table)
    return tablet and (tablet, key_range and tx.find(tablet, key_range))


def _convert(table: str, data: Any) -> _Record:
    name = imported_table_name(table)
    fields = with_imported_field_names(data)
    limits.measure(fields)
    if not isinstance(fields, dict):
        raise Unclassified("a record's data is not an object")
    return _Record(
        name,
        {field: value for field, value in fields.items() if not field.startswith(_CDC_PREFIX)},
        deleted=fields.get(_CDC_PREFIX + "_deleted_at") is not None,
    )


class _Writer:
    """Applies records in one transaction."""

    def __init__(self, deployment: Deployment, tx: Transaction) -> None:
        self._deployment = deployment
        self._tx = tx
        self._usage = Usage()
        self._tablets: dict[str, Tablet] = {}
        self.reads: list[_Read] = []

    def fill(self, records: list[_Record], primary_keys: dict[str, KeyPaths | None]) -> int:
        """Returns how many of the records had room."""
        for applied, record in enumerate(records):
            if record.table not in primary_keys:
                raise ConvexError("MissingStream", f'The request does not list "{record.table}".')
            try:
                self._apply(record, primary_keys[record.table])
            except TransactionFull:
                if not applied:
                    raise
                return applied
        return len(records)

    def _apply(self, record: _Record, key: KeyPaths | None) -> None:
        """Takes Convex's steps in its order, which decides whether a split or a fault is first."""
        tx, usage = self._tx, self._usage
        if key is not None:
            _require_key_values(record, key)
        tablet = self._tablet(record.table, key)
        old = None if key is None else self._look_up(tablet, record, key)
        if old:
            usage.get(tablet.id, old.id, old.size)
        if old and record.deleted:
            usage.write(0)
            tx.delete(tablet, old)
            return
        # A delete that matches nothing gets here too, and is stored as a live row.
        document = record.fields | tx.system_fields(tablet, old)
        if old and old.body == to_text(document):
            return
        size = tx.validate(tablet, document)
        usage.write(size)
        tx.put(tablet, document, size, old)
        if not old:
            usage.insert(tablet.id, document["_id"])

    def _tablet(self, name: str, key: KeyPaths | None) -> Tablet:
        if name not in self._tablets:
            tablet = self._tx.ensure_tablet(name)
            if key is not None:
                self._require_index(tablet, key)
            self._tablets[name] = tablet
            self.reads.append((name, None))
        return self._tablets[name]

    def _require_index(self, tablet: Tablet, key: KeyPaths) -> None:
        subject = f'The primary key index of "{tablet.name}"'
        if tablet.key_paths is None:
            raise ConvexError("IndexNotFoundError", f"{subject} does not exist.")
        if not self._deployment.poll_backfill(tablet):
            raise ConvexError("IndexBackfillingError", f"{subject} is still backfilling.")
        if any(path not in tablet.key_paths for path in key):
            raise ConvexError("FieldNotInIndex", f"{subject} lacks a field of {to_text(key)}.")
        if sorted(key) != sorted(tablet.key_paths[: len(key)]):
            raise ConvexError("InvalidIndexRange", f"{subject} does not begin with {to_text(key)}.")

    def _look_up(self, tablet: Tablet, record: _Record, key: KeyPaths) -> StoredDocument | None:
        assert tablet.key_paths is not None
        ranges = keys.index_ranges(record.fields, tablet.key_paths[: len(key)])
        self.reads += [(tablet.name, bounds) for bounds in ranges]
        matches = [row for bounds in ranges for row in self._tx.find(tablet, bounds)][:2]
        self._usage.look_up(tablet.id, ranges[0][0], [row.size for row in matches])
        if len(matches) > 1:
            raise Unclassified(f'several rows of "{tablet.name}" share a primary key')
        return matches[0] if matches else None


def _require_key_values(record: _Record, key: KeyPaths) -> None:
    for path in key:
        if keys.value_at(record.fields, path) is keys.ABSENT:
            raise ConvexError(
                "MissingPrimaryKeyValue",
                f"The key field {'.'.join(path)} is absent from {to_text(record.fields)}.",
            )

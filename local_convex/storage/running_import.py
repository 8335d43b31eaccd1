"""An import between its start and its swap, while its rows go into a hidden table."""

from collections.abc import Callable, Iterable
from typing import Literal

from local_convex.errors import ConvexError
from local_convex.storage import ids
from local_convex.storage.database import Database
from local_convex.storage.import_log import ImportEntry
from local_convex.storage.schema import Schema
from local_convex.storage.tablets import Tablet
from local_convex.storage.transaction import Transaction
from local_convex.values import SYSTEM_FIELDS, Document, checked

Mode = Literal["requireEmpty", "append", "replace", "replaceAll"]


class RunningImport:
    """Each call is a commit of its own, so other requests see what lies between them."""

    def __init__(self, database: Database, entry: ImportEntry, number: int | None = None) -> None:
        """`number` is the table number that the rows' own ids carry, if they bring any."""
        table, mode = entry.table, entry.mode
        self._database = database
        self._entry = entry
        self._rows_seen = 0
        with database.transaction() as tx:
            self._schema = tx.schema
            existing = tx.tablet(table)
            if mode == "requireEmpty" and existing and tx.count(existing):
                raise failed(f'Table "{table}" holds rows. Use the mode replace or append.')
            owner = None if number is None else tx.tablet_numbered(number)
            if owner and owner.name != table and mode != "replaceAll":
                raise failed(f'The ids for "{table}" are those of the table "{owner.name}".')
            if mode == "append" and existing:
                self._tablet = existing
            else:
                self._tablet = hidden_twin(database, tx, table, number)

    def add(self, rows: Iterable[Document]) -> None:
        """An `int` is an int64. A row may bring `_id` and `_creationTime`, as in a restore."""
        self.add_checked(map(checked, rows))

    def add_checked(self, rows: Iterable[Document]) -> None:
        self._require_running()
        with self._database.transaction() as tx:
            tablet = tx.tablet_again(self._tablet)
            if tablet is None:
                raise failed(f'The table "{self._tablet.name}" was removed during the import.')
            for fields in rows:
                self._rows_seen += 1
                try:
                    document = _document(tx, tablet, fields)
                    tx.put(tablet, document, tx.validate(tablet, document))
                except ConvexError as error:
                    raise failed(f"Row {self._rows_seen}: {error.message}") from None

    def finish(self) -> None:
        self._require_running()
        alone = self._entry.mode == "replaceAll"
        swap_in(self._database, [self._tablet], self._schema, alone=alone, last_step=self._complete)

    def fail(self) -> None:
        """Ends it as a bad row or a cancellation would: the hidden table stays."""
        with self._database.transaction():
            self._entry.fail("The import was cancelled.")

    def _complete(self, tx: Transaction) -> None:
        self._require_running()
        rows = self._rows_seen
        self._entry.state = {"state": "completed", "num_rows_written": rows, "timestamp": tx.ts}

    def _require_running(self) -> None:
        if self._entry.is_over:
            raise failed("This import is over.")


def hidden_twin(
    database: Database, tx: Transaction, table: str, number: int | None = None
) -> Tablet:
    """An empty hidden table, with the number and the key index of the one it is to replace."""
    existing = tx.tablet(table)
    if existing is None:
        return tx.create_hidden(table, number, None)
    if not database.poll_backfill(existing):
        raise ConvexError(
            "InvalidImport", f'An index of "{table}" is still backfilling. Replace the table later.'
        )
    return tx.create_hidden(table, number or existing.number, existing.key_paths)


def swap_in(
    database: Database,
    tablets: list[Tablet],
    schema: Schema | None,
    *,
    alone: bool = False,
    last_step: Callable[[Transaction], None] | None = None,
) -> None:
    """One commit for all. `schema` is the one at the start, and `alone` removes other tables."""
    if database.before_swap:
        database.before_swap()
    with database.transaction() as tx:
        if (tx.schema and tx.schema.declared) != (schema and schema.declared):
            raise ConvexError(
                "ImportSchemaChanged", "The schema changed while tables were being replaced."
            )
        if len({tablet.name for tablet in tablets}) < len(tablets):
            raise ConvexError("TableConflict", "One table cannot be replaced twice at once.")
        if not all(map(tx.tablet_again, tablets)):
            raise failed("A table was removed during the import.")
        if alone:
            _remove_others(database, tx, {tablet.name for tablet in tablets})
        for tablet in tablets:
            if tablet.hidden:
                _keep_references_valid(tx, tablet)
                tx.activate(tablet)
        if last_step:
            last_step(tx)


def failed(message: str) -> ConvexError:
    return ConvexError("ImportFailed", message)


def _remove_others(database: Database, tx: Transaction, kept: set[str]) -> None:
    declared = tx.schema.tables if tx.schema else {}
    for other in tx.tablets():
        if other.component or other.name not in {*kept, *declared}:
            tx.drop(other)
        elif other.name not in kept:
            tx.activate(hidden_twin(database, tx, other.name))


def _keep_references_valid(tx: Transaction, new: Tablet) -> None:
    """Ids hold their table's number, so another number would orphan those in other tables."""
    old = tx.tablet(new.name)
    if tx.schema is None or old is None or old.number == new.number:
        return
    for name in tx.schema.tables_with_ids_of(new.name):
        if name != new.name and (other := tx.tablet(name)) and tx.count(other):
            raise failed(f'The ids would renumber "{new.name}", and "{name}" declares ids of it.')


def _document(tx: Transaction, tablet: Tablet, fields: Document) -> Document:
    for name in fields:
        if name.startswith("_") and name not in SYSTEM_FIELDS:
            raise failed(f"The field {name!r} starts with an underscore.")
    document = tx.system_fields(tablet) | fields
    created = document["_creationTime"]
    if not isinstance(created, float) or not 0 < created < 2**53:
        raise failed("`_creationTime` is not a time in milliseconds.")
    if "_id" in fields:
        given = fields["_id"]
        if not isinstance(given, str) or ids.table_number_of(given) != tablet.number:
            raise failed(f'{given!r} is not an id of table "{tablet.name}".')
        if tx.get(tablet, given):
            raise failed(f"The id {given} is taken.")
    return document

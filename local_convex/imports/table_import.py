"""Whole-table import from a file. Nothing is renamed or deduplicated."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.imports.file_formats import Parser, csv_rows, table_in_zip
from local_convex.names import is_identifier, is_table_name
from local_convex.storage import ids, limits
from local_convex.storage.import_log import ImportEntry
from local_convex.storage.running_import import Mode, RunningImport, failed
from local_convex.values import Document, checked

# A batch is committed by the row that takes it past half of a transaction's limits.
_BATCH_ROWS = limits.TRANSACTION_WRITES // 2
_BATCH_BYTES = limits.TRANSACTION_BYTES // 2


@dataclass(frozen=True)
class TableImport:
    table: str | None  # A zip names its own.
    mode: Mode
    parse: Parser

    def __post_init__(self) -> None:
        if self.table is not None and not is_identifier(self.table):
            raise ConvexError("ImportInvalidName", f"{self.table!r} cannot name a table.")

    def log(self, deployment: Deployment, file: IO[bytes]) -> ImportEntry:
        return deployment.log_import(self.table or table_in_zip(file), self.mode)

    def count_rows(self, file: IO[bytes]) -> int:
        return sum(1 for _ in self._rows(file))

    def run(self, deployment: Deployment, file: IO[bytes], entry: ImportEntry) -> int:
        try:
            with deployment.import_worker:
                return self._run(deployment, file, entry)
        except ConvexError as error:
            with deployment.transaction():
                entry.fail(error.message)
            # Convex runs the import as a job, and of its failure only the text comes back.
            raise failed(error.message) from None

    def _run(self, deployment: Deployment, file: IO[bytes], entry: ImportEntry) -> int:
        # The whole file is read once before anything starts, so bad JSON leaves no hidden table.
        count = self.count_rows(file)
        if not is_table_name(entry.table):
            raise failed(f"{entry.table!r} names a system table.")
        number = None
        match next(self._rows(file), None):
            case {"_id": str(first_id)}:
                number = ids.table_number_of(first_id)
        running = RunningImport(deployment, entry, number)
        rows = self._rows(file)
        if self.parse is csv_rows:
            rows = _without_blanks(deployment, entry.table, rows)
        for batch in _batches(rows):
            running.add_checked(batch)
        running.finish()
        return count

    def _rows(self, file: IO[bytes]) -> Iterator[Any]:
        file.seek(0)
        return self.parse(file)


def import_at_once(deployment: Deployment, what: TableImport, upload: IO[bytes]) -> int:
    # The upload goes to disk first, so that a slow client holds up nobody else.
    with tempfile.TemporaryFile() as file:
        shutil.copyfileobj(upload, file)
        entry = what.log(deployment, file)
        entry.start()
        return what.run(deployment, file, entry)


def _without_blanks(deployment: Deployment, table: str, rows: Iterable[Any]) -> Iterator[Any]:
    """An empty cell of a CSV file stands for an absent field, where the schema allows one."""
    with deployment.transaction(read_only=True) as tx:
        optional = tx.schema.optional_fields(table) if tx.schema else set()
    for row in rows:
        yield {name: cell for name, cell in row.items() if cell != "" or name not in optional}


def _batches(rows: Iterable[Any]) -> Iterator[list[Document]]:
    batch: list[Document] = []
    size = 0
    for number, row in enumerate(rows, start=1):
        try:
            if not isinstance(row, dict):
                raise failed("It is not an object.")
            batch.append(checked(row))
            size += limits.measure(row)[0]
        except ConvexError as error:
            raise failed(f"Row {number}: {error.message}") from None
        if len(batch) > _BATCH_ROWS or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch

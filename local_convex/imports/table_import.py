"""Whole-table import from a file. Nothing is renamed or deduplicated."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.imports.file_formats import Parser, csv_rows
from local_convex.names import is_identifier, is_table_name
from local_convex.storage import ids, limits
from local_convex.storage.running_import import Mode, RunningImport, failed
from local_convex.values import Document, checked

# A batch is committed by the row that takes it past half of a transaction's limits.
_BATCH_ROWS = limits.TRANSACTION_WRITES // 2
_BATCH_BYTES = limits.TRANSACTION_BYTES // 2


def import_table(
    deployment: Deployment, name: str, mode: Mode, upload: IO[bytes], parse: Parser
) -> int:
    if not is_identifier(name):
        raise ConvexError("ImportInvalidName", f"{name!r} cannot name a table.")
    # The upload goes to disk first, so that a slow client holds up nobody else.
    with tempfile.TemporaryFile() as file:
        shutil.copyfileobj(upload, file)
        try:
            with deployment.import_worker:
                return _run(deployment, name, mode, file, parse)
        except ConvexError as error:
            # Convex runs the import as a job, and of its failure only the text comes back.
            raise failed(error.message) from None


def _run(deployment: Deployment, name: str, mode: Mode, file: IO[bytes], parse: Parser) -> int:
    def rows() -> Iterator[Any]:
        file.seek(0)
        return parse(file)

    # The whole file is read once before anything starts, so bad JSON leaves no hidden table.
    count = sum(1 for _ in rows())
    if not is_table_name(name):
        raise failed(f"{name!r} names a system table.")
    number = None
    match next(rows(), None):
        case {"_id": str(first_id)}:
            number = ids.table_number_of(first_id)
    running = RunningImport(deployment, name, mode, number)
    documents = _without_blanks(deployment, name, rows()) if parse is csv_rows else rows()
    for batch in _batches(documents):
        running.add_checked(batch)
    running.finish()
    return count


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

"""Whole-table import from JSON Lines. Nothing is renamed or deduplicated."""

import shutil
import tempfile
from collections.abc import Iterable
from typing import IO

from local_convex import ids, strict_json
from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.limits import Usage
from local_convex.names import is_table_name
from local_convex.streaming_import import empty_table
from local_convex.transaction import Tablet, Transaction
from local_convex.values import SYSTEM_FIELDS, Document, checked

MODES = ("requireEmpty", "append", "replace")


def import_table(deployment: Deployment, name: str, mode: str, upload: IO[bytes]) -> int:
    if not is_table_name(name):
        raise ConvexError("ImportInvalidName", f"{name!r} cannot name a table.")
    # The upload goes to disk first, so that a slow client holds up nobody else.
    with tempfile.TemporaryFile() as spool:
        shutil.copyfileobj(upload, spool)
        spool.seek(0)
        try:
            with deployment.transaction() as tx:
                return _fill(tx, _target(deployment, tx, name, mode), spool)
        except ConvexError as error:
            # Convex runs the import as a job, and of its failure only the text comes back.
            raise ConvexError("ImportFailed", error.message) from None


def _target(deployment: Deployment, tx: Transaction, name: str, mode: str) -> Tablet:
    if mode == "append":
        return tx.ensure_tablet(name)
    existing = tx.tablet(name)
    if mode == "requireEmpty" and existing and tx.count(existing):
        raise _failed(f'Table "{name}" holds rows. Use the mode replace or append.')
    return empty_table(deployment, tx, name)


def _fill(tx: Transaction, tablet: Tablet, lines: Iterable[bytes]) -> int:
    usage = Usage()
    number = 0
    for number, line in enumerate(lines, start=1):
        try:
            document = _document(tx, tablet, line)
            size = tx.validate(tablet, document)
        except ConvexError as error:
            raise _failed(f"Row {number}: {error.message}") from None
        usage += Usage(1, size)
        if not usage.fits_one_transaction():
            # A page of deltas holds whole commits, so a large table must not be a single one.
            tx.next_timestamp()
            usage = Usage(1, size)
        tx.put(tablet, document, size)
    return number


def _document(tx: Transaction, tablet: Tablet, line: bytes) -> Document:
    try:
        fields = checked(strict_json.parse(line))
    except ValueError as error:
        raise _failed(f"It is not JSON: {error}.") from None
    if not isinstance(fields, dict):
        raise _failed("It is not an object.")
    for name in fields:
        if name.startswith("_") and name not in SYSTEM_FIELDS:
            raise _failed(f"The field {name!r} starts with an underscore.")

    document = tx.system_fields(tablet) | fields
    if not isinstance(document["_creationTime"], float):
        raise _failed("`_creationTime` is not a number.")
    if "_id" in fields:
        given = fields["_id"]
        if not isinstance(given, str) or ids.table_number_of(given) != tablet.number:
            raise _failed(f'{given!r} is not an id of table "{tablet.name}".')
        if tx.get(tablet, given):
            raise _failed(f"The id {given} is taken.")
    return document


def _failed(message: str) -> ConvexError:
    return ConvexError("ImportFailed", message)

"""Convex's default limits on a value, a document and a transaction."""

from typing import Any

from local_convex.errors import ConvexError
from local_convex.values import ConvexMap, ConvexSet, Document

MIB = 1 << 20
ARRAY_LENGTH = 8_192
OBJECT_FIELDS = 1_024
VALUE_DEPTH = 64
DOCUMENT_DEPTH = 16
DOCUMENT_BYTES = MIB
TABLES = 10_000
TRANSACTION_WRITES = 16_000
TRANSACTION_READS = 32_000
TRANSACTION_RANGES = 4_096
TRANSACTION_BYTES = 16 * MIB  # Read, and as much again written.


def measure(value: Any) -> tuple[int, int]:
    """Size and depth by Convex's rules. Refuses what no value may be, in a document or not."""
    if isinstance(value, str):
        return 2 + (len(value) if value.isascii() else len(value.encode())), 0
    if value is None or isinstance(value, bool):
        return 1, 0
    if isinstance(value, (float, int)):
        return 9, 0
    if isinstance(value, bytes):
        return 2 + len(value), 0
    if isinstance(value, ConvexSet):
        return measure(value.items)
    if isinstance(value, ConvexMap):
        return measure([part for entry in value.entries for part in entry])

    size, depth = 2, 0
    if isinstance(value, dict):
        if len(value) > OBJECT_FIELDS:
            raise _over("TooManyFieldsError", "An object's field count", len(value), OBJECT_FIELDS)
        size += sum(map(len, value)) + len(value)
        value = value.values()
    elif len(value) > ARRAY_LENGTH:
        raise _over("ArrayTooLong", "An array's length", len(value), ARRAY_LENGTH)
    for item in value:
        item_size, item_depth = measure(item)
        size += item_size
        if item_depth > depth:
            depth = item_depth
    if depth >= VALUE_DEPTH:
        raise _over("TooNestedError", "A value's depth", depth + 1, VALUE_DEPTH)
    return size, depth + 1


def document_size(document: Document) -> int:
    """Refuses what no document may be. The system fields count, so they must be present."""
    size, depth = measure(document)
    if size > DOCUMENT_BYTES:
        raise _over("ValueTooLargeError", "A document's size in bytes", size, DOCUMENT_BYTES)
    if depth > DOCUMENT_DEPTH:
        raise _over("InvalidDocumentError", "A document's depth", depth, DOCUMENT_DEPTH)
    return size


def _over(code: str, subject: str, found: int, limit: int) -> ConvexError:
    return ConvexError(code, f"{subject} is {found}, and the limit is {limit}.")

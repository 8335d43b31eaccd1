"""What Convex can hold: its document limits, and the numbers that a float64 keeps."""

import math
from decimal import Decimal, InvalidOperation
from typing import Any

from destination_ingress.records.json_text import DecimalText

# From crates/value and crates/common/src/document.rs in Convex's source.
MAX_DEPTH = 16
MAX_ARRAY_LENGTH = 8192
MAX_FIELDS = 1024
MAX_TOP_FIELDS = MAX_FIELDS - 2  # _id and _creationTime take the others.
MAX_DOCUMENT_BYTES = 2**20
SYSTEM_FIELD_BYTES = 66
# Convex counts 9 bytes for a number, which JSON can write in 2, so JSON this short always fits.
ALWAYS_FITS_BYTES = 200_000
# Of a transaction's limits, a keyed write takes the share of this many appends.
KEYED_WEIGHT = 4


def float_if_exact(text: str) -> float | DecimalText:
    """A float when it reads back as the same number; otherwise the text, to be reported."""
    number = float(text)
    if len(text) < 16 and 1e-300 < abs(number) < 1e300:  # Any 15 digits survive.
        return number
    if not math.isfinite(number):
        return DecimalText(text)
    shortest = repr(number)
    try:
        return (
            number if shortest == text or Decimal(shortest) == Decimal(text) else DecimalText(text)
        )
    except InvalidOperation:  # An exponent of some twenty digits.
        return DecimalText(text)


def convex_size(value: Any) -> int:
    """Convex's own measure, which is not the length of the JSON."""
    if isinstance(value, str):
        return len(value.encode()) + 2
    if isinstance(value, dict):
        if "$integer" in value or "$bytes" in value:  # No field's name starts with $.
            return 9 if "$integer" in value else 2 + len(value["$bytes"].rstrip("=")) * 3 // 4
        return 2 + sum(len(name) + 1 + convex_size(child) for name, child in value.items())
    if isinstance(value, list):
        return 2 + sum(map(convex_size, value))
    return 1 if value is None or isinstance(value, bool) else 9

"""Every JSON number becomes a float64 in Convex. These are the ones that would not survive it."""

import math
import re
from decimal import Decimal

import msgspec
import numpy as np

from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.targets.convex.encode.spans import Integers, Spans, rows_with, where
from destination_ingress.targets.convex.plan.values import float_if_exact

_PLAIN_DECIMAL = re.compile(r"(-?\d+)\.(\d+)")
_NOTICEABLE = Decimal("0.00005")  # It changes a fourth decimal, which is as many as money has.
_CELL = 24  # Room for -1.2345678901234567e-05, and a comma.


def is_exact(text: str) -> bool:
    if len(text) < 16 and text[-1].isdigit() and "e" not in text.lower():  # Any 15 digits survive.
        return True
    if text.lstrip("-").isdigit():
        return len(text) < 18 and abs(int(text)) <= MAX_EXACT_INTEGER
    return type(float_if_exact(text)) is float


def exact_digits(text: str) -> str | None:
    """For a number that is not exact: the text that is stored, unless rounding does no harm."""
    if text.lstrip("-").isdigit():
        return text
    if not (found := _PLAIN_DECIMAL.fullmatch(text)):
        return None
    if not found[2].strip("0"):
        return found[1]
    if math.isinf(number := float(text)):
        return text
    is_a_float_written_out = f"{number:.{len(found[2])}f}" == text
    is_harmed = abs(Decimal(text) - Decimal(repr(number))) >= _NOTICEABLE
    return text if is_harmed and not is_a_float_written_out else None


def not_exact(numbers: Spans) -> Integers:
    """The indexes of those that would change. Python sees only the few that NumPy cannot clear."""
    cells, lengths = numbers.cells(_CELL) | ord(" "), numbers.lengths  # E is e, and zeros spaces.
    is_doubtful = lengths >= _CELL
    rows, columns = np.divmod(where(cells.ravel() > ord("9")), _CELL)  # Of the letters.
    # A letter is of NaN or Infinity, or it starts an exponent. One of two digits cannot overflow.
    digits = lengths[rows] - columns - 1 - (cells[rows, (columns + 1) % _CELL] < ord("0"))
    is_doubtful[rows[(cells[rows, columns] != ord("e")) | (digits > 2)]] = True
    if len(long := where((lengths > 15) & ~is_doubtful)):  # Any 15 digits survive.
        is_doubtful[long[_written_otherwise(cells.take(long, axis=0))]] = True
    texts = numbers.only(doubtful := where(is_doubtful)).texts()
    return doubtful.compress([not is_exact(text.decode()) for text in texts])


def _written_otherwise(cells: Integers) -> Integers:
    """Most numbers come just as their float64 is written. All are parsed and written at once."""
    cells[:, -1] = ord(",")
    parsed = msgspec.json.decode(b"[%b]" % cells.tobytes()[:-1], type=list[float])
    written = msgspec.json.encode(parsed)[:-1] + b"," * (_CELL + 1)
    commas = np.append(0, where(np.frombuffer(written, np.uint8) == ord(","))[: len(parsed)])
    again = Spans(written, commas[:-1] + 1, commas[1:]).cells(_CELL) | ord(" ")
    again[:, -1] = ord(",")
    return rows_with(cells.view(np.uint64) != again.view(np.uint64))

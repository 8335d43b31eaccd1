"""Every JSON number becomes a float64 in Convex. These are the ones that would not survive it."""

import math
import re

import msgspec
import numpy as np

from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.targets.convex.encode.places import Place
from destination_ingress.targets.convex.encode.spans import Integers, Spans, rows_with, where
from destination_ingress.targets.convex.plan.values import float_if_exact

_WIDE_INTEGER = "an integer beyond 2^53 is stored as a string of its exact digits"
_WHOLE_DECIMAL = re.compile(r"(-?\d+)\.0+")
_CELL = 24  # Room for -1.2345678901234567e-05, and a comma.


def _is_exact(text: str) -> bool:
    if text.lstrip("-").isdigit():
        return len(text) < 18 and abs(int(text)) <= MAX_EXACT_INTEGER
    return type(float_if_exact(text)) is float


def stored_number(text: str, place: Place) -> tuple[float | str | None, str]:
    """What a number that is not exact becomes, and the notice of that. Can raise `Refused`."""
    if text.lstrip("-").isdigit():
        return text, _WIDE_INTEGER
    number = float(text)
    if math.isnan(number):  # A CSV source's empty cell, so it means null in a key too.
        return None, "NaN is stored as null"
    if math.isinf(number):
        what = "a number that is infinite as a float64"
        return None, place.lossy_change(what, "is stored as null")
    if (whole := _WHOLE_DECIMAL.fullmatch(text)) and place.is_in_key():
        return whole[1], _WIDE_INTEGER
    what = "a decimal with more digits than a float64 holds"
    return number, place.lossy_change(what, "is rounded")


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
    return doubtful.compress([not _is_exact(text.decode()) for text in texts])


def _written_otherwise(cells: Integers) -> Integers:
    """Most numbers come just as their float64 is written. All are parsed and written at once."""
    cells[:, -1] = ord(",")
    parsed = msgspec.json.decode(b"[%b]" % cells.tobytes()[:-1], type=list[float])
    written = msgspec.json.encode(parsed)[:-1] + b"," * (_CELL + 1)
    commas = np.append(0, where(np.frombuffer(written, np.uint8) == ord(","))[: len(parsed)])
    again = Spans(written, commas[:-1] + 1, commas[1:]).cells(_CELL) | ord(" ")
    again[:, -1] = ord(",")
    return rows_with(cells.view(np.uint64) != again.view(np.uint64))

"""Every JSON number becomes a float64 in Convex. These are the ones that would not survive it."""

import math
import re

import msgspec
import numpy as np

from destination_ingress.plan.values import float_if_exact
from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.targets.convex.encoding.places import Place
from destination_ingress.targets.convex.encoding.spans import Spans, rows_with, where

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


def not_exact(text: bytes, numbers: Spans) -> Spans:
    """Of many numbers in a text. Most are written just as their float64 would be, so are exact.

    They are parsed and written again as one array, and only those that differ get a closer look.
    """
    is_doubtful = numbers.lengths >= _CELL
    if len(short := where(~is_doubtful)):
        sent = numbers.only(short).cells(text, _CELL)
        as_array = sent | ord(" ")  # Zeros become spaces, and "E" becomes "e".
        as_array[:, -1] = ord(",")
        parsed = msgspec.json.decode(b"[%b]" % as_array.tobytes()[:-1], type=list[float])
        written = msgspec.json.encode(parsed)[:-1] + b"," * (_CELL + 1)
        commas = where(np.frombuffer(written, np.uint8) == ord(","))[: len(parsed)]
        again = Spans(np.append(1, commas[:-1] + 1), commas).cells(written, _CELL)
        is_doubtful[short[rows_with(sent.view(np.uint64) != again.view(np.uint64))]] = True
    numbers = numbers.only(is_doubtful)
    return numbers.only(np.array([not _is_exact(n.decode()) for n in numbers.texts(text)], bool))

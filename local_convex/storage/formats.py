"""How export writes the values that JSON has no place for."""

import base64
import math
import struct
from enum import Enum, auto
from typing import Any

from local_convex.values import ConvexMap, ConvexSet


class Format(Enum):
    CLEAN = auto()
    ENCODED = auto()
    EXPORT = auto()
    ENCODED_2023 = auto()

    @property
    def integer_tag(self) -> str | None:
        return {Format.ENCODED: "$integer", Format.ENCODED_2023: "$int"}.get(self)


def encode(value: Any, format: Format) -> Any:
    match value:
        case float():
            return _float(value, format)
        case int() if not isinstance(value, bool):
            if format.integer_tag:
                return {format.integer_tag: _base64(struct.pack("<q", value))}
            return str(value) if format is Format.CLEAN else value
        case bytes():
            return _base64(value) if format is Format.CLEAN else {"$bytes": _base64(value)}
        case list() | tuple():
            return [encode(item, format) for item in value]
        case dict():
            return {name: encode(item, format) for name, item in value.items()}
        case ConvexSet(items):
            return {"$set": encode(items, format)}
        case ConvexMap(entries):
            return {"$map": encode(entries, format)}
    return value


def is_special(number: float) -> bool:
    return not math.isfinite(number) or (number == 0 and math.copysign(1, number) < 0)


def _float(number: float, format: Format) -> Any:
    if not is_special(number) or (number == 0 and format in (Format.CLEAN, Format.EXPORT)):
        return number
    if format is not Format.CLEAN:
        return {"$float": _base64(struct.pack("<d", number))}
    if math.isnan(number):
        return "NaN"
    return "Infinity" if number > 0 else "-Infinity"


def _base64(raw: bytes) -> str:
    return base64.b64encode(raw).decode()

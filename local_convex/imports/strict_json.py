"""JSON as Convex's parser reads it, which is stricter than Python's."""

import json
import math
import re
from typing import Any, NoReturn

MAX_NESTING = 127
_TOO_NESTED = f"nested more than {MAX_NESTING} levels deep"
_SURROGATE_ESCAPE = re.compile(rb"\\u[dD][89a-fA-F]")


def parse(raw: bytes, *, exact_integers: bool = False) -> Any:
    """Returns every number as a float64 unless `exact_integers`. Raises ValueError."""
    try:
        value = json.loads(
            raw.decode("utf-8"),
            parse_int=int if exact_integers else _float64,
            parse_float=_float64,
            parse_constant=_refuse_constant,
        )
    except RecursionError:
        raise ValueError(_TOO_NESTED) from None
    _check_nesting(value)
    if _SURROGATE_ESCAPE.search(raw):
        try:
            json.dumps(value, ensure_ascii=False).encode("utf-8")
        except UnicodeEncodeError:
            raise ValueError("a string holds half of a surrogate pair") from None
    return value


def _float64(text: str) -> float:
    number = float(text)
    if math.isinf(number):
        raise ValueError("a number is outside the range of a float64")
    return number


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON")


def _check_nesting(value: Any) -> None:
    level = [value] if isinstance(value, (dict, list)) else []
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, (dict, list))
        ]
        if not level:
            return
    raise ValueError(_TOO_NESTED)

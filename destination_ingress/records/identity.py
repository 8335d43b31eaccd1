"""A record's primary key as text, for services that know a record by its id."""

import re
from decimal import Decimal
from typing import Any

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Cause, Refused
from destination_ingress.records.data import key_values
from destination_ingress.records.json_text import DecimalText
from destination_ingress.records.paths import field_label

_PLAIN_DECIMAL = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d{1,3})?")


def key_texts(data: dict[str, Any], key: KeyPaths) -> list[str | None]:
    """One text for each part of the key. `data` comes from `exact_reader`."""
    parts = [None if value is None else _text(value) for value in key_values(data, key)]
    if not any(parts):
        raise missing_key(key)
    return parts


def missing_key(key: KeyPaths) -> Refused:
    fields = ", ".join(map(field_label, key))
    return Refused(Cause("missing_key", f"it has no value for its primary key {fields}"))


def plain_decimal(text: str) -> str | None:
    """The same digits with no exponent. None for NaN, infinity and absurd exponents."""
    return format(Decimal(text), "f") if _PLAIN_DECIMAL.fullmatch(text) else None


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, DecimalText):
        if digits := plain_decimal(value):
            # Sources that keep numbers as floats send the id 42 as 42.0.
            return re.sub(r"\.0*$", "", digits)
    elif isinstance(value, int | str):
        return str(value)
    raise Refused(Cause("invalid_key", "its primary key is not text, a number or a boolean"))

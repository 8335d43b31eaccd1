"""The forms that a rule or the app's schema can give a value. Values come from `exact_json`."""

import binascii
import hashlib
import math
import re
from base64 import b64decode, b64encode
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import cache
from typing import Any, Protocol

from msgspec import Raw

from destination_ingress.records import Cause, Refused
from destination_ingress.records.identity import plain_decimal
from destination_ingress.records.json_text import MAX_EXACT_INTEGER, IntegerText
from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.records.timestamps import (
    NUMBER_TEXT,
    finer_digits,
    microseconds,
    usual_milliseconds,
)
from destination_ingress.targets.convex.encode import exact_json
from destination_ingress.targets.convex.plan.field import FieldPlan
from destination_ingress.targets.convex.plan.values import float_if_exact


class Field(Protocol):
    """Where a value stands, and how its changes are told."""

    @property
    def path(self) -> FieldPath: ...
    def changed(self, how: str) -> None: ...
    def lost(self, what: str, fate: str) -> None: ...
    def warn(self, text: str) -> None: ...
    def fitted(self, value: Any) -> Any: ...


Convert = Callable[[Field, Any], Any]
Conversions = Mapping[type, Convert]  # By the type of the value. One of another type stays.
NO_CONVERSIONS: Conversions = {}
_NUMBERS = (int, Raw, IntegerText)
_ALL_BUT_NULL = (dict, list, str, bool, *_NUMBERS)
_ZERO_FRACTION = re.compile(r"\.0*$")
_PADDED = re.compile(r"[-+]?0[0-9]")
# Up to the year 2248, a float64 of milliseconds tells every microsecond from the next.
_EXACT_MICROSECONDS = 2**43 * 1000
_AS_STRING = '"as": "string" would keep it'
_DECLARED = "as the app's schema.ts declares it"


def conversions_of(field: FieldPlan) -> Conversions:
    if field.conversion == "hash":
        assert field.options.hash_key, "The options have been validated."
        return dict.fromkeys(_ALL_BUT_NULL, _hasher(field.options.hash_key.get_secret_value()))
    if field.conversion:
        return _CHOSEN.get(field.conversion, NO_CONVERSIONS)
    return _declared(field.declared_kinds, field.tag)


@cache
def _declared(kinds: frozenset[str], tag: str | None) -> Conversions:
    """Only a value of a kind that the app does not allow is converted, and never with a loss."""
    conversions: dict[type, Convert] = {}
    if "number" not in kinds and (tag == "int64" or "string" in kinds):
        convert = _declared_int64 if tag == "int64" else as_string
        conversions = dict.fromkeys(_NUMBERS, _unless_not_finite(convert))
    if "string" not in kinds:
        if tag:
            conversions[str] = _declared_int64 if tag == "int64" else as_bytes
        elif "number" in kinds:
            conversions[str] = _declared_number
        elif "boolean" in kinds:
            conversions[str] = _declared_boolean
        elif not kinds.isdisjoint(("array", "object", "record")):
            conversions[str] = parsed_json
    return conversions


def as_string(field: Field, value: Any) -> str:
    if isinstance(value, str) or type(value) is int:
        return str(value)
    if type(value) is not Raw:
        return as_json(field, value)
    text = str(value, "ascii")
    return _ZERO_FRACTION.sub("", plain_decimal(text) or text)


def as_json(field: Field, value: Any) -> str:
    return exact_json.write_valid(
        value, lambda: field.lost("NaN or an infinity", "is null in the JSON text")
    )


def _hasher(secret: str) -> Convert:
    """HMAC-SHA256, as RFC 2104 defines it. The `hmac` module takes twice as long for each value."""
    key = _utf8(secret)
    key = (hashlib.sha256(key).digest() if len(key) > 64 else key).ljust(64, b"\0")
    new_inner = hashlib.sha256(bytes(byte ^ 0x36 for byte in key)).copy
    new_outer = hashlib.sha256(bytes(byte ^ 0x5C for byte in key)).copy

    def as_hash(field: Field, value: Any) -> str:
        inner, outer = new_inner(), new_outer()
        text = value if type(value) is str else as_string(field, value)
        inner.update(text.encode("utf-8", "surrogatepass"))
        outer.update(inner.digest())
        return outer.hexdigest()

    return as_hash


def as_number(field: Field, value: Any) -> Any:
    if type(value) is int and abs(value) <= MAX_EXACT_INTEGER:
        return value
    if _is_not_finite(value):
        return field.fitted(value)
    if not NUMBER_TEXT.fullmatch(text := _number_text(value)):
        raise _invalid(field, "not_a_number", f"a number; {_AS_STRING}")
    if math.isinf(number := float(text)):
        raise _invalid(field, "not_a_number", f"a number that a float64 can hold; {_AS_STRING}")
    if type(float_if_exact(text)) is float:
        return value if type(value) is Raw else number
    field.lost("a number with more digits than a float64 holds", "is rounded")
    return number


def as_epoch_ms(field: Field, value: Any) -> Any:
    if type(value) is not str:
        if type(value) not in (int, Raw):
            raise _invalid(field, "not_a_timestamp", f"a date or timestamp; {_AS_STRING}")
        field.warn(
            "holds a number and not a timestamp's text. It is stored as it is, so check that it "
            "counts milliseconds and not seconds."
        )
        return as_number(field, value)
    if (milliseconds := usual_milliseconds(value)) is not None:
        return milliseconds
    if (micros := microseconds(value)) is None:
        raise _invalid(field, "not_a_timestamp", f"an ISO 8601 date or timestamp; {_AS_STRING}")
    if _is_too_fine(value, micros):
        field.lost("a timestamp with more digits than a float64 holds", "is rounded")
    return micros / 1000 if micros % 1000 else micros // 1000


def as_int64(field: Field, value: Any) -> Any:
    if type(value) is not int:
        if _is_not_finite(value):
            return field.fitted(value)
        text = _number_text(value)
        # A longer exponent could stand for an integer of any length.
        if (
            NUMBER_TEXT.fullmatch(text)
            and abs(float(text)) < 1e19
            and plain_decimal(text.strip("+"))
        ):
            number = Decimal(text)
            value = int(number) if number == number.to_integral_value() else None
    if type(value) is not int or not -(2**63) <= value < 2**63:
        raise _invalid(field, "not_an_int64", "a whole number that 64 bits can hold")
    return tagged_int64(value)


def tagged_int64(number: int) -> dict[str, str]:
    return {"$integer": b64encode(number.to_bytes(8, "little", signed=True)).decode()}


def as_bytes(field: Field, value: Any) -> dict[str, str]:
    """From base64, as Airbyte sends a binary column, or from Postgres's hex."""
    try:
        if type(value) is not str:
            raise binascii.Error
        is_hex = value.startswith("\\x")
        content = bytes.fromhex(value[2:]) if is_hex else b64decode(value, validate=True)
    except ValueError:
        raise _invalid(field, "not_bytes", "bytes written in base64") from None
    return {"$bytes": b64encode(content).decode()}


def _declared_number(field: Field, text: str) -> Any:
    if (milliseconds := usual_milliseconds(text)) is not None:
        return milliseconds
    if NUMBER_TEXT.fullmatch(digits := text.strip()):
        _refuse_padding(field, digits)
        if type(number := float_if_exact(digits)) is float:
            return number
    elif (micros := microseconds(text)) is None:
        wanted = f"a number or a timestamp, {_DECLARED}"
        raise _invalid(field, "not_a_number", wanted, retryable=True)
    elif not _is_too_fine(text, micros):
        return micros / 1000 if micros % 1000 else micros // 1000
    raise _lossy(field, "has more digits than a float64 holds")


def _declared_int64(field: Field, value: Any) -> Any:
    if type(value) is str:
        _refuse_padding(field, value.strip())
    return as_int64(field, value)


def _declared_boolean(_field: Field, text: str) -> Any:
    return {"true": True, "false": False}.get(text.lower(), text)


def parsed_json(field: Field, text: str) -> Any:
    """Any other text stays, for the app's schema to refuse."""
    value = exact_json.read_if_container(text)
    return field.fitted(text if value is None else value)


def _unless_not_finite(convert: Convert) -> Convert:
    return lambda field, v: field.fitted(v) if _is_not_finite(v) else convert(field, v)


def _is_not_finite(value: Any) -> bool:
    return type(value) is Raw and not math.isfinite(float(value))


def _is_too_fine(text: str, micros: int) -> bool:
    return bool(finer_digits(text) or (micros % 1000 and abs(micros) >= _EXACT_MICROSECONDS))


def _number_text(value: Any) -> str:
    if type(value) is Raw:
        return str(value, "ascii")
    return str(value).strip() if type(value) in (str, int, IntegerText) else ""


def _refuse_padding(field: Field, digits: str) -> None:
    if _PADDED.match(digits) and NUMBER_TEXT.fullmatch(digits):
        raise _lossy(field, "starts with a zero that a number would lose")


def _lossy(field: Field, finding: str) -> Refused:
    message = (
        f"field {field_label(field.path)} is a number in the app's schema.ts, but {finding}; "
        'declare it as a string, or convert it regardless with "as"'
    )
    return Refused(Cause("lossy_conversion", message, retryable=True))


def _invalid(field: Field, reason: str, wanted: str, *, retryable: bool = False) -> Refused:
    return Refused(Cause(reason, f"field {field_label(field.path)} is not {wanted}", retryable))


def _utf8(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


_CONVERTERS: dict[str, Convert] = {
    "string": as_string,
    "number": as_number,
    "epoch_ms": as_epoch_ms,
    "int64": as_int64,
    "bytes": as_bytes,
    "json": as_json,
}
_CHOSEN = {name: dict.fromkeys(_ALL_BUT_NULL, convert) for name, convert in _CONVERTERS.items()}

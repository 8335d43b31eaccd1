"""The forms that `as` can give a value. Values come from `exact_json`, and none is null."""

import hmac
import math
import re
from collections.abc import Callable
from typing import Any

from msgspec import Raw

from connector_kit.catalog import Stream
from destination_ingress.records import Cause, Refused
from destination_ingress.records.identity import plain_decimal
from destination_ingress.records.json_text import MAX_EXACT_INTEGER, IntegerText
from destination_ingress.records.paths import field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.mapping import exact_json
from destination_ingress.targets.convex.encode.mapping.instants import finer_digits, microseconds
from destination_ingress.targets.convex.plan.shape import Shape
from destination_ingress.targets.convex.plan.values import float_if_exact

Convert = Callable[[Any], Any]
NUMBER_TEXT = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_ZERO_FRACTION = re.compile(r"\.0*$")
# Up to the year 2248, a float64 of milliseconds tells every microsecond from the next.
_EXACT_MICROSECONDS = 2**43 * 1000


def conversion_of(shape: Shape, stream: Stream, report: Report) -> Convert:
    field = _Field(shape, stream, report)
    match shape.conversion:
        case "hash":
            assert shape.options.hash_key, "The options have been validated."
            return field.hasher(shape.options.hash_key.get_secret_value())
        case "number":
            return field.as_number
        case "epoch_ms":
            return field.as_epoch_ms
        case "json":
            return field.as_json
    return field.as_string


class _Field:
    __slots__ = ("_in_key", "_path", "_report", "_stream")

    def __init__(self, shape: Shape, stream: Stream, report: Report) -> None:
        self._path = shape.path
        self._in_key = shape.in_key
        self._stream = stream
        self._report = report

    def as_string(self, value: Any) -> str:
        if isinstance(value, str):
            return str(value)
        if type(value) is not Raw:
            return self.as_json(value)
        text = str(value, "ascii")
        return _ZERO_FRACTION.sub("", plain_decimal(text) or text)

    def as_json(self, value: Any) -> str:
        return exact_json.write_valid(value, self._note_null_in_json)

    def hasher(self, secret: str) -> Convert:
        keyed = hmac.new(_utf8(secret), digestmod="sha256")

        def as_hash(value: Any) -> str:
            mac = keyed.copy()
            mac.update(_utf8(value if type(value) is str else self.as_string(value)))
            return mac.hexdigest()

        return as_hash

    def as_number(self, value: Any) -> Any:
        kind = type(value)
        if kind is Raw or (kind is int and abs(value) <= MAX_EXACT_INTEGER):
            return self._float(str(value, "ascii")) if kind is Raw and self._in_key else value
        text = str(value).strip() if kind in (str, int, IntegerText) else ""
        if not NUMBER_TEXT.fullmatch(text):
            raise self._invalid("not_a_number", "a number")
        return self._float(text)

    def as_epoch_ms(self, value: Any) -> Any:
        if type(value) is not str:
            if type(value) not in (int, Raw):
                raise self._invalid("not_a_timestamp", "a date or timestamp")
            self._report.warn_once(
                self._stream,
                f"field {field_label(self._path)} holds a number and not a timestamp's text. It "
                "is stored as it is, so check that it counts milliseconds and not seconds.",
            )
            return self.as_number(value)
        micros = microseconds(value)
        if micros is None:
            raise self._invalid("not_a_timestamp", "an ISO 8601 date or timestamp")
        whole, fraction = divmod(micros, 1000)
        if finer_digits(value) or (fraction and abs(micros) >= _EXACT_MICROSECONDS):
            self._lossy("a timestamp with more digits than a float64 holds", "is rounded")
        return micros / 1000 if fraction else whole

    def _float(self, text: str) -> float | None:
        number = float(text)
        if math.isnan(number):  # As in every other field.
            self._report.changed(self._stream, self._path, "NaN is stored as null")
            return None
        if math.isinf(number):
            raise self._invalid("not_a_number", "a number that a float64 can hold")
        if type(float_if_exact(text)) is not float:
            self._lossy("a number with more digits than a float64 holds", "is rounded")
        return number

    def _note_null_in_json(self) -> None:
        self._lossy("NaN or an infinity", "is null in the JSON text")

    def _lossy(self, what: str, fate: str) -> None:
        """In a key such a change could merge two rows, which would lose a whole record."""
        if self._in_key:
            where = field_label(self._path)
            message = f'its key field {where} holds {what}; "as": "string" would keep it'
            raise Refused(Cause("inexact_key", message))
        self._report.changed(self._stream, self._path, f"{what} {fate}")

    def _invalid(self, reason: str, wanted: str) -> Refused:
        where = field_label(self._path)
        return Refused(
            Cause(reason, f'field {where} is not {wanted}; "as": "string" would keep it')
        )


def _utf8(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")

"""`validate_records`: each record against its stream's JSON Schema."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

import jsonschema
from jsonschema.protocols import Validator
from referencing import Registry
from referencing.exceptions import Unresolvable

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, printable
from destination_ingress.records import Cause, Record, Refused, Rejection
from destination_ingress.records.cdc import is_delete
from destination_ingress.records.data import DataReader
from destination_ingress.records.paths import ITEMS, field_label

_read = DataReader(float).read_lazily
_RULE_ON_TEXT = re.compile(r'"(pattern|minLength|maxLength)": ["0-9]')


class Validation:
    def __init__(self, streams: Iterable[Stream]) -> None:
        self._validators = {stream: _validator(stream) for stream in streams}

    def sift(self, records: list[Record]) -> tuple[list[Record], list[Rejection]]:
        """The valid records, and the others."""
        valid, rejections = [], []
        for record in records:
            try:
                self._validate(record)
                valid.append(record)
            except Refused as refusal:
                rejections.append(Rejection(record, refusal.cause))
            except RecursionError:
                cause = Cause("too_deep", "it is nested too deeply to be validated")
                rejections.append(Rejection(record, cause))
        return valid, rejections

    def _validate(self, record: Record) -> None:
        data = _read(record, lambda text: _long_text(text, record.stream))
        # A delete carries little but its key, and refusing it would keep a deleted row alive.
        if is_delete(data):
            return
        try:
            error = next(iter(self._validators[record.stream].iter_errors(data)), None)
        except Unresolvable:
            raise _unusable(
                record.stream, "it has a $ref to something that it does not hold"
            ) from None
        if error is None:
            return
        path = [step if isinstance(step, str) else ITEMS for step in error.absolute_path]
        subject = f"field {field_label(path)}" if path else "it"
        rule = printable(f"{error.validator}: {error.validator_value}")
        raise Refused(
            Cause(
                "json_schema",
                f"{subject} breaks the rule `{rule}` of the stream's JSON Schema",
                detail=error.message[:1000],
            )
        )


def _long_text(text: memoryview, stream: Stream) -> str:
    """Megabytes of text are decoded only if a rule could look inside them."""
    if _RULE_ON_TEXT.search(json.dumps(stream.schema)):
        return str(json.loads(str(text, "utf-8")))
    return f"(a text of {len(text):,} bytes, with the SHA-256 {hashlib.sha256(text).hexdigest()})"


def _validator(stream: Stream) -> Validator:
    kind: Any = jsonschema.Draft7Validator
    if isinstance(stream.schema.get("$schema"), str):
        kind = jsonschema.validators.validator_for(stream.schema, default=kind)
    try:
        kind.check_schema(stream.schema)
    except jsonschema.SchemaError as error:
        raise _unusable(stream, printable(error.message)) from None
    exact = jsonschema.validators.extend(kind, {"multipleOf": _multiple_of})  # type: ignore[no-untyped-call]
    # An empty registry, or a $ref in a catalog would be fetched from the network.
    validator: Validator = exact(stream.schema, registry=Registry())
    return validator


def _multiple_of(
    _validator: Validator, step: float, value: Any, _schema: Any
) -> Iterator[jsonschema.ValidationError]:
    """In decimal, since in floats 19.99 is no multiple of 0.01."""
    is_number = type(value) is int or (type(value) is float and math.isfinite(value))
    if is_number and Fraction(repr(value)) % Fraction(repr(step)):
        yield jsonschema.ValidationError(f"{value} is not a multiple of {step}")


def _unusable(stream: Stream, why: str) -> ConfigError:
    return ConfigError(
        f"validate_records cannot use the JSON Schema of stream {stream.label}: {why}. Mend the "
        "catalog, or turn validate_records off."
    )

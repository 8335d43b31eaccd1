"""A record as Backfill gets it.

A known key with another body is refused, or makes a new version of its document. So the same
record must give the same bytes in every sync and every release.
"""

import json
from collections.abc import Iterator
from typing import Any

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import quoted
from destination_ingress.records import Cause, Refused
from destination_ingress.records.cdc import CDC_PREFIX
from destination_ingress.records.identity import plain_decimal
from destination_ingress.records.json_text import MAX_EXACT_INTEGER, DecimalText, IntegerText
from destination_ingress.records.paths import ITEMS, FieldPath, field_label
from destination_ingress.records.schemas import alternatives, items_of, properties_of, types_of
from destination_ingress.report.report import Report

# Airbyte's bookkeeping, which differs from sync to sync.
_LEFT_OUT = (CDC_PREFIX, "_airbyte_")
_MAX_DEPTH = 64


class BodyWriter:
    def __init__(
        self, stream: Stream, key: KeyPaths, renames: dict[str, str], report: Report
    ) -> None:
        self._stream = stream
        self._renames = renames
        self._report = report
        self._decimal_fields = set(_decimal_fields([stream.schema], ())) - set(key)

    def write(self, data: dict[str, Any], provenance: dict[str, str]) -> bytes:
        body: dict[str, Any] = {}
        for name, value in data.items():
            new = self._renames.get(name, None if name.startswith(_LEFT_OUT) else name)
            if new != name:
                self._report.renamed(self._stream, (name,), new)
            if new in body:
                raise Refused(
                    Cause("field_collision", f"two of its fields would be sent as {quoted(new)}")
                )
            if new is not None:
                body[new] = self._exact(value, (name,))
        body |= {name: value for name, value in provenance.items() if body.get(name) is None}
        return json.dumps(body, sort_keys=True, separators=(",", ":")).encode()

    def _exact(self, value: Any, path: FieldPath) -> Any:
        """Decimals travel as strings, as Backfill writes them, so that no parser rounds them."""
        if len(path) > _MAX_DEPTH:
            raise Refused(
                Cause("too_deep", f"it is nested beyond the limit of {_MAX_DEPTH} levels")
            )
        if isinstance(value, dict):
            return {name: self._exact(child, (*path, name)) for name, child in value.items()}
        if isinstance(value, list):
            return [self._exact(item, (*path, ITEMS)) for item in value]
        if isinstance(value, DecimalText):
            if (value := plain_decimal(value)) is None:
                raise Refused(Cause("not_finite", f"field {field_label(path)} is NaN or infinite"))
        elif isinstance(value, IntegerText) or (
            type(value) is int and (abs(value) > MAX_EXACT_INTEGER or path in self._decimal_fields)
        ):
            value = str(value)
        else:
            return value
        self._report.changed(self._stream, path, "a number is sent as a string of its exact digits")
        return value


def _decimal_fields(schemas: list[Any], path: FieldPath) -> Iterator[FieldPath]:
    """Where the schema allows a fraction, so that 30 is sent in the same form as 30.5."""
    options = list(alternatives(schemas))
    if any(
        "number" in types_of(o) and "integer" not in str(o.get("airbyte_type")) for o in options
    ):
        yield path
    for name, children in properties_of(options).items():
        yield from _decimal_fields(children, (*path, name))
    if items := items_of(options):
        yield from _decimal_fields(items, (*path, ITEMS))

"""Records become records with other data, or rejections."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import msgspec
from msgspec.structs import replace

from destination_ingress.records import Cause, Encoded, Record, Refused, Rejection, position_of
from destination_ingress.records.cdc import DELETED_AT, is_delete
from destination_ingress.records.json_text import split_object
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.mapping import exact_json
from destination_ingress.targets.convex.encode.mapping.reshaper import Reshaper
from destination_ingress.targets.convex.plan.shape import Shape
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.plan.values import MAX_DOCUMENT_BYTES

Encode = Callable[[list[Record]], Encoded]
_MAX_PARSED_BYTES = 8 * MAX_DOCUMENT_BYTES  # Parsing can take twenty times as much memory.


class _Mapped(Record, frozen=True, gc=False, eq=False):
    original: Any = None


class Mapper:
    def __init__(self, plans: Iterable[TablePlan], report: Report, encode: Encode) -> None:
        self._streams = {p.stream: _StreamMapper(p, p.shape, report) for p in plans if p.shape}
        self._encode = encode

    def encode(self, records: list[Record]) -> Encoded:
        """What comes out refers to the records that came in, and not to the mapped ones."""
        mapped, rejections = [], []
        for record in records:
            mapper = self._streams.get(record.stream)
            try:
                mapped.append(mapper.map(record) if mapper else record)
            except Refused as refusal:
                rejections.append(Rejection(record, refusal.cause))
        payloads, refused = self._encode(mapped)
        payloads = [
            replace(p, record=p.record.original) if type(p.record) is _Mapped else p
            for p in payloads
        ]
        rejections += [Rejection(getattr(r, "original", r), cause) for r, cause in refused]
        return Encoded(payloads, sorted(rejections, key=position_of))


class _StreamMapper:
    def __init__(self, plan: TablePlan, shape: Shape, report: Report) -> None:
        self._plan = plan
        self._shape = shape
        self._report = report

    @cached_property
    def _reshape(self) -> Callable[[dict[str, Any]], dict[str, Any]]:
        return Reshaper(self._shape, self._plan.stream, self._report).object

    def map(self, record: Record) -> Record:
        try:
            fitting = record if len(record.data) <= _MAX_PARSED_BYTES else self._trimmed(record)
            return self._mapped(record, exact_json.reader.read(fitting))
        except Refused:
            # Only a delete's key matters, and refusing it would keep a deleted row alive.
            if self._plan.deletes_rows:
                names = {DELETED_AT, *self._shape.key_names}
                if is_delete(data := exact_json.reader.read_only(record, names)):
                    return self._mapped(record, data)
            raise

    def _mapped(self, record: Record, data: dict[str, Any]) -> Record:
        try:
            text = exact_json.write(self._reshape(data))
        except RecursionError:
            message = "it is nested far beyond Convex's limit of 16 levels"
            raise Refused(Cause("too_deep", message)) from None
        return _Mapped(record.stream, record.position, text, record.strict, record)

    def _trimmed(self, record: Record) -> Record:
        """Without the top-level fields that are left out, which are never parsed."""
        size = len(record.data)
        try:
            fields = split_object(record.data)
        except (msgspec.DecodeError, RecursionError):
            pass
        else:
            kept = {name: raw for name, raw in fields.items() if self._shape.keeps(name)}
            if (size := sum(map(len, kept.values()))) <= _MAX_PARSED_BYTES:
                return replace(record, data=exact_json.write(kept))
        raise Refused(Cause("too_large", f"it has {size:,} bytes, and Convex's limit is 1 MiB"))

"""Records become Convex documents: as they came if possible, else converted."""

import uuid
from collections.abc import Callable, Iterable, Set
from itertools import chain, compress, repeat
from typing import Any

import msgspec

from destination_ingress.plan.stream import StreamPlan
from destination_ingress.records import Encoded, Json, Payload, Record, by_stream, position_of
from destination_ingress.records.json_text import key_values
from destination_ingress.reporting.report import Report
from destination_ingress.targets.base import encode_each
from destination_ingress.targets.convex.api.pacing import KEYED_WEIGHT
from destination_ingress.targets.convex.encoding.documents import WIDE_INTEGER, Converter
from destination_ingress.targets.convex.encoding.scan import suspects
from destination_ingress.targets.convex.encoding.top_level import TopLevelRewriter, Widened

Key = tuple[Any, ...]


class _StreamEncoder:
    """Works on lists, since a call for each record would cost as much as the work itself."""

    def __init__(self, plan: StreamPlan, converter: Converter, lanes: int) -> None:
        self.rewriter = TopLevelRewriter(plan, converter)
        self._plan = plan
        self._converter = converter
        self._lanes = lanes
        self._read_key = _key_reader(plan)

    def accept(
        self, records: list[Record], documents: list[Json], deletes: Set[Record], slow: set[Record]
    ) -> list[Payload]:
        """Use documents that have passed the scan. Those whose key needs work go to `slow`."""
        if self._plan.id_field:
            return list(map(Payload, records, documents, repeat(None), repeat(KEYED_WEIGHT)))
        if not self._plan.key:
            return list(map(Payload, records, documents))
        payloads = []
        for record, document, key in zip(
            records, documents, self._read_key(documents), strict=True
        ):
            if None in key:
                slow.add(record)
            else:
                payloads.append(self._keyed(record, document, key, record in deletes))
        return payloads

    def convert(self, record: Record) -> Payload:
        document = self._converter.convert(record)
        if self._plan.key:
            return self._keyed(record, document.json, document.key, document.is_delete)
        return Payload(record, document.json, None, KEYED_WEIGHT if self._plan.id_field else 1)

    def _keyed(self, record: Record, document: Json, key: Key, deletes: bool) -> Payload:
        try:
            # Python hashes 1 and 1.0 alike, just as Convex takes them for one key.
            lane = hash(key) % self._lanes
        except TypeError:  # The key holds an object or an array.
            lane = 0
        # A delete travels as two messages.
        return Payload(record, document, lane, KEYED_WEIGHT * (1 + deletes), deletes)


class Encoder:
    """A payload's body is its document on one line, with stored names. A delete's has no mark."""

    def __init__(self, plans: Iterable[StreamPlan], report: Report, *, lanes: int) -> None:
        run_id = uuid.uuid4().hex
        self._report = report
        self._streams = {
            plan.stream: _StreamEncoder(plan, Converter(plan, report, run_id), lanes)
            for plan in plans
        }

    def encode(self, records: list[Record]) -> Encoded:
        groups = by_stream(records)
        widened: Widened = []
        deletes: set[Record] = set()
        texts = [self._streams[s].rewriter.rewrite(g, widened, deletes) for s, g in groups.items()]
        found = suspects(list(chain.from_iterable(texts)))
        scanned = list(chain.from_iterable(groups.values())) if found else []
        slow = {scanned[index] for index in found}
        payloads = []
        for (stream, group), documents in zip(groups.items(), texts, strict=True):
            if slow and not slow.isdisjoint(group):
                passes = [record not in slow for record in group]
                group, documents = list(compress(group, passes)), list(compress(documents, passes))
            payloads += self._streams[stream].accept(group, documents, deletes, slow)
        for record, name in widened:
            if record not in slow:
                self._report.changed(record.stream, (name,), WIDE_INTEGER)
        converted = self.convert([record for record in records if record in slow] if slow else [])
        if converted.payloads or len(groups) > 1:
            payloads = sorted(payloads + converted.payloads, key=position_of)
        return Encoded(payloads, converted.rejections)

    def convert(self, records: list[Record]) -> Encoded:
        """The full treatment, which gives the same rows as `encode`, only slower."""
        return encode_each(records, lambda record: self._streams[record.stream].convert(record))


def _key_reader(plan: StreamPlan) -> Callable[[list[Json]], list[Key]]:
    """Reads only the key of each document, with None for a part that is absent."""
    tops = {f"part{i}": name for i, name in enumerate(dict.fromkeys(p[0] for p in plan.key))}
    fields = [(part, Any, None) for part in tops]
    decode = msgspec.json.Decoder(msgspec.defstruct("Key", fields, rename=tops, gc=False)).decode

    def read_flat(documents: list[Json]) -> list[Key]:
        return list(map(msgspec.structs.astuple, map(decode, documents)))

    def read_nested(documents: list[Json]) -> list[Key]:
        objects = (dict(zip(tops.values(), top, strict=True)) for top in read_flat(documents))
        return [tuple(key_values(data, plan.key)) for data in objects]

    return read_flat if all(len(path) == 1 for path in plan.key) else read_nested

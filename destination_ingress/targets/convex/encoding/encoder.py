"""Records become payloads: on the fast path if possible, else through the reference."""

import uuid
from collections.abc import Iterable
from functools import cache
from itertools import accumulate, chain, compress, pairwise

import numpy as np

from destination_ingress.plan.stream import StreamPlan
from destination_ingress.records import Encoded, Json, Payload, Record, by_stream, position_of
from destination_ingress.reporting.report import Report
from destination_ingress.targets.base import encode_each
from destination_ingress.targets.convex.api.pacing import KEYED_WEIGHT
from destination_ingress.targets.convex.encoding.fast_path import EditedBlock
from destination_ingress.targets.convex.encoding.keys import Key, key_reader, mistaken_identity
from destination_ingress.targets.convex.encoding.locator import Locator
from destination_ingress.targets.convex.encoding.name_notices import NameNotices
from destination_ingress.targets.convex.encoding.places import Place
from destination_ingress.targets.convex.encoding.reference import Reference


class Encoder:
    """A payload's body is its document on one line, with stored names. A delete's has no mark."""

    def __init__(self, plans: Iterable[StreamPlan], report: Report, *, lanes: int) -> None:
        self._tops = {plan.stream: Place(plan, plan.fields) for plan in plans}
        self._key_reader = cache(key_reader)  # Most streams of a catalog have the same key.
        self._report = report
        self._lanes = lanes
        self._run_id = uuid.uuid4().hex
        self._locator = Locator(top.plan for top in self._tops.values())
        self._name_notices = NameNotices(report)
        self._reference = Reference(report, self._name_notices)

    def encode(self, records: list[Record]) -> Encoded:
        if not records:
            return Encoded([], [])
        groups = by_stream(records)
        records, sizes = list(chain(*groups.values())), list(map(len, groups.values()))
        tops = [self._tops[stream] for stream in groups]
        block = EditedBlock(records, (tops, np.arange(len(tops)).repeat(sizes)), self._locator)
        payloads = []
        for top, (start, end) in zip(tops, pairwise(accumulate([0, *sizes])), strict=True):
            payloads += self._payloads(top.plan, block, start, end)
        block.tell(self._report, self._name_notices)
        declined = [records[index] for index in block.declined.nonzero()[0]]
        others = self.encode_by_reference(sorted(declined, key=lambda record: record.position))
        if others.payloads or len(groups) > 1:
            payloads = sorted(payloads + others.payloads, key=position_of)
        return Encoded(payloads, others.rejections)

    def encode_by_reference(self, records: list[Record]) -> Encoded:
        """Gives the same rows and notices as `encode`, only slower."""
        encoded = encode_each(records, self._reference_payload)
        self._name_notices.warn_of_collisions()
        return encoded

    def _payloads(
        self, plan: StreamPlan, block: EditedBlock, start: int, end: int
    ) -> list[Payload]:
        """Of one stream's part of the block. Also declines each record whose key needs work."""
        is_kept = (~block.declined[start:end]).tolist()
        records = compress(block.records[start:end], is_kept)
        documents = list(compress(block.documents[start:end], is_kept))
        if plan.id_field:
            ending = f',"{plan.id_field}":"{self._run_id}-%d"}}'.encode()
            return [
                Payload(record, bytes(document)[:-1] + ending % record.position, None, KEYED_WEIGHT)
                for record, document in zip(records, documents, strict=True)
            ]
        if not plan.key:
            return list(map(Payload, records, documents))
        payloads, keys, report = [], self._key_reader(plan.key)(documents), self._report
        indexes = compress(range(start, end), is_kept)
        for index, record, document, key in zip(indexes, records, documents, keys, strict=True):
            if None in key or (type(key[-1]) is not int and mistaken_identity(key, plan, report)):
                block.declined[index] = True
            else:
                payloads.append(self._keyed(record, document, key, index in block.deletes))
        return payloads

    def _reference_payload(self, record: Record) -> Payload:
        top = self._tops[record.stream]
        document = self._reference.document(record, top, f"{self._run_id}-{record.position}")
        if top.plan.key:
            return self._keyed(record, *document)
        return Payload(record, document.json, None, KEYED_WEIGHT if top.plan.id_field else 1)

    def _keyed(self, record: Record, document: Json, key: Key, deletes: bool) -> Payload:
        try:
            # Python hashes 1 and 1.0 alike, just as Convex takes them for one key.
            lane = hash(key) % self._lanes
        except TypeError:  # The key holds an object or an array.
            lane = 0
        # A delete travels as two messages.
        return Payload(record, document, lane, KEYED_WEIGHT * (1 + deletes), deletes)

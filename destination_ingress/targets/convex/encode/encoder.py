"""Records become payloads: on the fast path if possible, else through the reference."""

import uuid
from collections.abc import Iterable
from functools import cache
from itertools import accumulate, chain, compress, pairwise

import numpy as np

from destination_ingress.records import Encoded, Payload, Record, by_stream, position_of
from destination_ingress.report.report import Report
from destination_ingress.targets.base import encode_each
from destination_ingress.targets.convex.deployment.pacing import KEYED_WEIGHT
from destination_ingress.targets.convex.encode.fast_path import EditedBlock
from destination_ingress.targets.convex.encode.keys import are_doubtful, key_reader, lanes_of
from destination_ingress.targets.convex.encode.locator import Locator
from destination_ingress.targets.convex.encode.name_notices import NameNotices
from destination_ingress.targets.convex.encode.places import Place
from destination_ingress.targets.convex.encode.reference import Reference
from destination_ingress.targets.convex.encode.spans import Coded, where
from destination_ingress.targets.convex.plan.table import TablePlan

_WEIGHTS = (KEYED_WEIGHT, 2 * KEYED_WEIGHT)  # Of an upsert, and of a delete, which is two messages.


class Encoder:
    """A payload's body is its document on one line, with stored names. A delete's has no mark."""

    def __init__(self, plans: Iterable[TablePlan], report: Report, *, lanes: int) -> None:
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
        tops = Coded([self._tops[stream] for stream in groups], np.arange(len(sizes)).repeat(sizes))
        block = EditedBlock(records, tops, self._locator)
        payloads: list[Payload] = []
        for top, (start, end) in zip(tops.values, pairwise(accumulate([0, *sizes])), strict=True):
            payloads += self._payloads(top.plan, block, slice(start, end))
        block.tell(self._report, self._name_notices)
        declined = [records[index] for index in where(block.declined)]
        others = self.encode_by_reference(sorted(declined, key=lambda record: record.position))
        if others.payloads or len(groups) > 1:
            payloads = sorted(payloads + others.payloads, key=position_of)
        return Encoded(payloads, others.rejections)

    def encode_by_reference(self, records: list[Record]) -> Encoded:
        """Gives the same rows and notices as `encode`, only slower."""
        encoded = encode_each(records, self._reference_payload)
        self._name_notices.warn_of_collisions()
        return encoded

    def _payloads(self, plan: TablePlan, block: EditedBlock, part: slice) -> Iterable[Payload]:
        """Of one stream's part of the block. Also declines each record whose key is doubtful."""
        kept = where(~block.declined[part]) + part.start
        records, documents = block.records[part], block.documents[part]
        if len(kept) < len(records):
            records = [block.records[index] for index in kept]
            documents = [block.documents[index] for index in kept]
        if plan.id_field:
            ending = f',"{plan.id_field}":"{self._run_id}-%d"}}'.encode()
            return [
                Payload(record, bytes(document)[:-1] + ending % record.position, None, KEYED_WEIGHT)
                for record, document in zip(records, documents, strict=True)
            ]
        if not plan.key:
            return map(Payload, records, documents)
        keys = list(self._key_reader(plan.key)(documents))
        lanes, deletes = lanes_of(keys, self._lanes), block.deletes[kept].tolist()
        weights = [_WEIGHTS[each] for each in deletes]
        payloads = map(Payload, records, documents, lanes, weights, deletes)
        if not any(doubtful := are_doubtful(keys)):
            return payloads
        block.declined[kept] = doubtful
        return compress(payloads, ~block.declined[kept])

    def _reference_payload(self, record: Record) -> Payload:
        top = self._tops[record.stream]
        record_id = f"{self._run_id}-{record.position}"
        json, key, deletes = self._reference.document(record, top, record_id)
        if top.plan.key:
            (lane,) = lanes_of([key], self._lanes)
            return Payload(record, json, lane, _WEIGHTS[deletes], deletes)
        return Payload(record, json, None, KEYED_WEIGHT if top.plan.id_field else 1)

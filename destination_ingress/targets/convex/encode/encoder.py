"""Records become payloads: on the fast path if possible, else by the walk."""

import uuid
from collections.abc import Iterable
from itertools import accumulate, chain, compress, pairwise, repeat

import numpy as np

from destination_ingress.records import (
    Encoded,
    Json,
    Payload,
    Record,
    Refused,
    Rejection,
    by_stream,
    position_of,
)
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.deployment.pacing import KEYED_WEIGHT
from destination_ingress.targets.convex.encode.fast_path import EditedBlock
from destination_ingress.targets.convex.encode.keys import Key, finds_other_rows, keys_in, lanes_of
from destination_ingress.targets.convex.encode.locator import Locator
from destination_ingress.targets.convex.encode.newest import NewestCursor
from destination_ingress.targets.convex.encode.steps import Room, StreamSteps
from destination_ingress.targets.convex.encode.walk import walk
from destination_ingress.targets.convex.plan.table import TablePlan

_WEIGHTS = (KEYED_WEIGHT, 2 * KEYED_WEIGHT)  # Of an upsert, and of a delete, which is two messages.


class Encoder:
    """A payload's body is its document on one line, with stored names. A delete's has no mark.

    A record that loses to a newer one of its key counts as stored, and has no payload.
    """

    def __init__(
        self, plans: Iterable[TablePlan], report: Report, *, lanes: int = 1, by_cursor: bool = True
    ) -> None:
        """Without `by_cursor`, no record loses, whatever `dedup_winner` says."""
        self._room = Room()
        self._streams = {plan.stream: StreamSteps(plan, report, self._room) for plan in plans}
        self.seen = {stream: steps.seen for stream, steps in self._streams.items()}
        self._lanes = lanes
        self._run_id = uuid.uuid4().hex
        self._locator = Locator(self._streams.values())
        self._newest = NewestCursor(report) if by_cursor else None

    def encode(self, records: list[Record], *, only_by_walk: bool = False) -> Encoded:
        """`only_by_walk` gives the same rows and notices, more slowly."""
        encoded = Encoded([], [])
        if not records:
            return encoded
        self._make_room()
        groups = by_stream(records)
        streams, sizes = [self._streams[stream] for stream in groups], [*map(len, groups.values())]
        records = list(chain(*groups.values()))
        roots = np.array([self._locator.roots[stream] for stream in streams]).repeat(sizes)
        may_be_cdc = any(stream.plan.may_be_cdc for stream in streams)
        block = EditedBlock(records, roots, self._locator, may_be_cdc=may_be_cdc)
        declined, deletes = (block.declined | only_by_walk).tolist(), block.deletes.tolist()
        for stream, (start, end) in zip(streams, pairwise(accumulate([0, *sizes])), strict=True):
            part = slice(start, end)
            rows = _Rows(records[part], block.documents[part], deletes[part], declined[part])
            self._complete(stream, rows, encoded.rejections)
            declined[part] = rows.declined
            encoded.payloads.extend(self._payloads(stream, rows))
        block.tell(declined)
        if len(groups) > 1:
            encoded.payloads.sort(key=position_of)
            encoded.rejections.sort(key=position_of)
        return encoded

    def _make_room(self) -> None:
        if self._room.free <= 0:
            self._room.free = Room().free
            for stream in self._streams.values():
                stream.start_afresh()
            self._locator = Locator(self._streams.values())

    def _complete(self, stream: StreamSteps, rows: "_Rows", rejections: list[Rejection]) -> None:
        """Adds ids and keys, and walks what was declined, with each record of a doubtful key."""
        plan = stream.plan
        if plan.id_field:
            ending = f',"{plan.id_field}":"{self._run_id}-%d"}}'.encode()
            pairs = zip(rows.records, rows.documents, strict=True)
            rows.documents = [bytes(text)[:-1] + ending % each.position for each, text in pairs]
        if plan.key:
            rows.read_keys(plan)
        if not any(rows.declined):
            return
        is_valid = [True] * len(rows.records)
        for index, record in compress(enumerate(rows.records), rows.declined):
            try:
                record_id = f"{self._run_id}-{record.position}"
                rows.documents[index], rows.deletes[index] = walk(record, stream, record_id)
            except Refused as refusal:
                rejections.append(Rejection(record, refusal.cause))
                is_valid[index] = False
            else:
                if plan.key:
                    (rows.keys[index],) = keys_in([rows.documents[index]], plan.key)
        rows.keep(is_valid)

    def _payloads(self, stream: StreamSteps, rows: "_Rows") -> Iterable[Payload]:
        plan = stream.plan
        if not plan.key:
            weight = KEYED_WEIGHT if plan.id_field else 1
            return map(Payload, rows.records, rows.documents, repeat(None), repeat(weight))
        stream.seen.add_keys(rows.keys)
        if self._newest:
            rows.keep(self._newest.winners(plan, rows.records, rows.keys, rows.deletes))
        lanes, weights = lanes_of(rows.keys, self._lanes), [_WEIGHTS[d] for d in rows.deletes]
        return map(Payload, rows.records, rows.documents, lanes, weights, rows.deletes)


class _Rows:
    """One stream's part of a block, as lists with an item for each record."""

    def __init__(
        self,
        records: list[Record],
        documents: list[Json],
        deletes: list[bool],
        declined: list[bool],
    ) -> None:
        self.records, self.documents, self.deletes = records, documents, deletes
        self.declined = declined
        self.keys: list[Key] = []

    def read_keys(self, plan: TablePlan) -> None:
        if any(self.declined):
            found = iter(
                keys_in(list(compress(self.documents, (not d for d in self.declined))), plan.key)
            )
            self.keys = [() if is_declined else next(found) for is_declined in self.declined]
        else:
            self.keys = keys_in(self.documents, plan.key)
        self.declined = [
            not key or None in key or (type(key[-1]) is not float and finds_other_rows(key[-1]))
            for key in self.keys
        ]

    def keep(self, chosen: list[bool]) -> None:
        """`declined` stays as it is."""
        if not all(chosen):
            self.records = list(compress(self.records, chosen))
            self.documents = list(compress(self.documents, chosen))
            self.deletes = list(compress(self.deletes, chosen))
            self.keys = list(compress(self.keys, chosen))

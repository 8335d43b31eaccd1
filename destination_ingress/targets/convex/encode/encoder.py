"""Records become payloads: on the fast path if possible, else by the walk."""

import gc
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate, chain, compress, pairwise, repeat
from operator import not_
from typing import Any

import numpy as np

from connector_kit.catalog import KeyPaths, Stream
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
from destination_ingress.targets.convex.encode.documents import canonical
from destination_ingress.targets.convex.encode.fast_path import EditedBlock
from destination_ingress.targets.convex.encode.keys import Key, finds_other_rows, keys_in, lanes_of
from destination_ingress.targets.convex.encode.locator import Locator
from destination_ingress.targets.convex.encode.newest import NewestCursor
from destination_ingress.targets.convex.encode.steps import Room, StreamSteps
from destination_ingress.targets.convex.encode.walk import walk
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.plan.values import KEYED_WEIGHT

_WEIGHTS = (KEYED_WEIGHT, 2 * KEYED_WEIGHT)  # Of an upsert, and of a delete, which is two messages.
_FEW = 16  # Records of a stream, which are walked sooner than the fast path is tried again.
_TRIES = 6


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
        self._met: set[Stream] = set()
        self._misses = 0  # Blocks since the fast path was last of use.
        self._news: dict[Stream, None] = {}
        self._lanes = lanes
        self._run_id = uuid.uuid4().hex
        self._numbered = 0  # For ids. Positions will not do, as one line can hold many rows.
        self._locator = Locator(self._streams.values())
        self._newest = NewestCursor(report) if by_cursor else None

    def encode(self, records: list[Record], *, only_by_walk: bool = False) -> Encoded:
        """`only_by_walk` gives the same rows and notices, more slowly."""
        groups = by_stream(records)
        if self._met.issuperset(groups):
            return self._encode(groups, only_by_walk)
        # The walk must meet a field before the fast path can, so a stream starts with short steps.
        start = next(n for n, record in enumerate(records) if record.stream not in self._met)
        self._met.update(groups)
        self._misses = 0
        steps = [start + (len(records) - start) // share for share in (64, 8)]
        cuts = pairwise([0, *steps * (len(records) > _FEW * len(groups)), len(records)])
        parts = [self._encode(by_stream(records[a:b]), only_by_walk) for a, b in cuts]
        return Encoded(
            [p for e in parts for p in e.payloads], [r for e in parts for r in e.rejections]
        )

    def take_news(self) -> list[Stream]:
        """The streams of which `seen` or the plan's names may have changed since the last call."""
        news, self._news = list(self._news), {}
        return news

    def _encode(self, groups: dict[Stream, list[Record]], only_by_walk: bool) -> Encoded:
        encoded = Encoded([], [])
        if not groups:
            return encoded
        self._make_room()
        streams, sizes = [self._streams[stream] for stream in groups], [*map(len, groups.values())]
        records = list(chain(*groups.values()))
        block = None if only_by_walk else self._edited(records, streams, sizes)
        if block:
            declined, deletes = block.declined.tolist(), block.deletes.tolist()
            documents, cursors = block.documents, block.cursors.tolist()
        else:
            declined, deletes = [True] * len(records), [False] * len(records)
            documents, cursors = [b""] * len(records), [None] * len(records)
        for stream, (start, end) in zip(streams, pairwise(accumulate([0, *sizes])), strict=True):
            part = slice(start, end)
            rows = _Rows(
                records[part], documents[part], deletes[part], cursors[part], declined[part]
            )
            self._complete(stream, rows, encoded.rejections)
            declined[part] = rows.declined
            encoded.payloads.extend(self._payloads(stream, rows))
        if block:
            block.tell(declined)
        if len(groups) > 1:
            encoded.payloads.sort(key=position_of)
            encoded.rejections.sort(key=position_of)
        return encoded

    def _edited(
        self, records: list[Record], streams: list[StreamSteps], sizes: list[int]
    ) -> EditedBlock | None:
        """While it declines nearly everything, the fast path is tried only now and then."""
        self._misses += 1
        if self._misses > _TRIES and self._misses % _TRIES:
            return None
        roots = np.array([self._locator.roots[stream] for stream in streams]).repeat(sizes)
        may_be_cdc = any(stream.plan.may_be_cdc for stream in streams)
        block = EditedBlock(records, roots, self._locator, may_be_cdc=may_be_cdc)
        self._misses *= bool(block.declined.mean() > 0.75)
        return block

    def _make_room(self) -> None:
        if self._room.free <= 0:
            self._room.free = Room().free
            for stream in self._streams.values():
                stream.start_afresh()
            self._locator = Locator(self._streams.values())
            gc.collect()  # The old steps refer to each other, and collections are otherwise rare.

    def _complete(self, stream: StreamSteps, rows: "_Rows", rejections: list[Rejection]) -> None:
        """Adds ids and keys, and walks what was declined, with each record of a doubtful key."""
        plan = stream.plan
        first = self._numbered + 1
        self._numbered += len(rows.records)
        if plan.id_field:
            ending = f',"{plan.id_field}":"{self._run_id}-%d"}}'.encode()
            pairs = enumerate(rows.documents, first)
            rows.documents = [bytes(text)[:-1] + ending % number for number, text in pairs]
        if plan.key:
            rows.read_keys(plan.key)
        if not any(rows.declined):
            return
        is_valid = [True] * len(rows.records)
        for index, record in compress(enumerate(rows.records), rows.declined):
            rows.cursors[index] = None
            try:
                record_id = f"{self._run_id}-{first + index}"
                rows.documents[index], rows.deletes[index] = walk(record, stream, record_id)
            except Refused as refusal:
                rejections.append(Rejection(record, refusal.cause))
                is_valid[index] = False
            else:
                self._news[plan.stream] = None
                if plan.key:
                    (rows.keys[index],) = keys_in([rows.documents[index]], plan.key)
        rows.keep(is_valid)

    def _payloads(self, stream: StreamSteps, rows: "_Rows") -> Iterable[Payload]:
        plan = stream.plan
        if not plan.key:
            weight = KEYED_WEIGHT if plan.id_field else 1
            return map(Payload, rows.records, rows.documents, repeat(None), repeat(weight))
        if stream.seen.add_keys(rows.keys):
            self._news[plan.stream] = None
        if self._newest:
            rows.keep(
                self._newest.winners(plan, rows.records, rows.keys, rows.deletes, rows.cursors)
            )
        deletes = rows.deletes if plan.deletes_rows else [False] * len(rows.records)
        lanes, weights = lanes_of(rows.keys, self._lanes), [_WEIGHTS[each] for each in deletes]
        return map(Payload, rows.records, rows.documents, lanes, weights, deletes)


@dataclass(slots=True)
class _Rows:
    """One stream's part of a block, as lists with an item for each record."""

    records: list[Record]
    documents: list[Json]
    deletes: list[bool]
    cursors: list[bytes | None]
    declined: list[bool]
    keys: list[Key] = field(default_factory=list)

    def read_keys(self, paths: KeyPaths) -> None:
        """Also declines each record whose key is doubtful."""
        if any(self.declined):
            found = iter(keys_in([*compress(self.documents, map(not_, self.declined))], paths))
            self.keys = [() if is_declined else next(found) for is_declined in self.declined]
        else:
            self.keys = keys_in(self.documents, paths)
        text = canonical(self.keys)  # One look at it usually clears them all.
        if any(sign in text for sign in (b"[]", b"null", b"\\u0000", b"{")):
            self.declined = [not k or None in k or finds_other_rows(k[-1]) for k in self.keys]

    def keep(self, chosen: list[bool]) -> None:
        """`declined` stays as it is."""
        if not all(chosen):
            columns: Any = (self.records, self.documents, self.deletes, self.cursors, self.keys)
            for column in columns:
                column[:] = compress(column, chosen)

"""Rejected records, kept whole in a table of the deployment."""

import itertools
import json
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.own_tables import REJECTED_TABLE
from destination_ingress.records import Rejection
from destination_ingress.report.rejects import RejectedRecords
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.base import OwnTable, Row, TooLargeForProxy
from destination_ingress.targets.convex.own_tables.rejected_streams import (
    RejectedStreams,
    left_out_of,
)
from destination_ingress.targets.convex.plan.table import TablePlan

_KEY = ("rejection_id", "part")  # So that a resend adds no copy.
_PART_CHARACTERS = 200_000  # At four bytes each, a part still fits a document.
_SMALLEST_PART = 1000
_LONGEST_LABEL = 4000


class RejectedTable(RejectedRecords):
    def __init__(self, deployment: Deployment, plans: Mapping[Stream, TablePlan]) -> None:
        self._plans = plans
        self.table = OwnTable(deployment, REJECTED_TABLE, _KEY, version=2)
        self.streams = RejectedStreams(deployment)
        self._noted: set[int] | None = None
        self._part_characters = _PART_CHARACTERS
        self._run_id = uuid.uuid4().hex
        self._numbers = itertools.count(1)  # Records can share a line, so a position is no name.

    def key_of(self, stream: Stream) -> KeyPaths:
        return self._plans[stream].incoming_key or stream.key

    def only_note_positions(self) -> set[int]:
        """For `retry`, whose records are in the table already, and which outdates none."""
        self._noted = set()
        return self._noted

    def begin(self) -> None:
        if self._noted is None:
            self.streams.begin(self._plans.values())

    def note(self, rejections: list[Rejection]) -> None:
        if self._noted is not None:
            self._noted.update(rejection.record.position for rejection in rejections)

    def keep(self, entries: list[dict[str, Any]]) -> bool:
        if self._noted is not None:
            return True
        plans = {stream.id: plan for stream, plan in self._plans.items()}
        named = {(entry["namespace"], entry["stream"]) for entry in entries}
        facts = {stream: self._facts(plans[stream]) for stream in named}
        entries = [
            {"rejection_id": f"{self._run_id}-{next(self._numbers)}"}
            | entry
            | facts[entry["namespace"], entry["stream"]]
            for entry in entries
        ]
        while True:
            try:
                self.table.write(row for entry in entries for row in self._rows(entry))
                return True
            except TooLargeForProxy:
                if self._part_characters <= _SMALLEST_PART:
                    raise
            self._part_characters //= 2  # The smaller parts replace those that were stored.

    def _facts(self, plan: TablePlan) -> Row:
        """What `retry` needs to know of the run."""
        stream = plan.stream
        is_a_snapshot = stream.mode == "overwrite" or stream.sync_mode == "full_refresh"
        may_repeat = stream.origin == "rows" or plan.root.options.dedup_winner == "last"
        return {
            "version": 2,
            "table": plan.table,
            "run": self.streams.number_of_this_run(plan),
            "left_out": left_out_of(plan),
            "replaces_rows": stream.replaces_rows,
            "is_only_version": is_a_snapshot and not may_repeat,
        }

    def _rows(self, entry: dict[str, Any]) -> Iterator[Row]:
        text = entry["record"]
        length = self._part_characters
        starts = range(0, len(text), length)
        # The key goes in as text, since Convex might rename or round what is in it.
        labels = {**entry, "key": entry["key"] and json.dumps(entry["key"]), "record": None}
        for name, value in labels.items():
            if isinstance(value, str):
                labels[name] = value[:_LONGEST_LABEL].encode("utf-8", "replace").decode()
        for part, at in enumerate(starts, 1):
            yield {**labels, "part": part, "parts": len(starts), "record": text[at : at + length]}

"""Rejected records, kept whole in a table of the deployment."""

import json
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

from connector_kit.catalog import KeyPaths, Stream
from destination_ingress.report.rejects import RejectedRecords
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.base import OwnTable, Row, TooLargeForProxy
from destination_ingress.targets.convex.plan.table import REJECTED_TABLE, TablePlan

_KEY = ("rejection_id", "part")  # So that a resend adds no copy.
_PART_CHARACTERS = 200_000  # At four bytes each, a part still fits a document.
_SMALLEST_PART = 1000
_LONGEST_LABEL = 4000


class RejectedTable(RejectedRecords):
    def __init__(self, deployment: Deployment, plans: Mapping[Stream, TablePlan]) -> None:
        self._plans = plans
        self._table = OwnTable(deployment, REJECTED_TABLE, _KEY)
        self._part_characters = _PART_CHARACTERS
        self._run_id = uuid.uuid4().hex

    def key_of(self, stream: Stream) -> KeyPaths:
        return self._plans[stream].incoming_key or stream.key

    def keep(self, entries: list[dict[str, Any]]) -> bool:
        while True:
            try:
                self._table.write(row for entry in entries for row in self._rows(entry))
                return True
            except TooLargeForProxy:
                if self._part_characters <= _SMALLEST_PART:
                    raise
            self._part_characters //= 2  # The smaller parts replace those that were stored.

    def _rows(self, entry: dict[str, Any]) -> Iterator[Row]:
        text = entry["record"]
        length = self._part_characters
        starts = range(0, len(text), length)
        # The key goes in as text, since Convex might rename or round what is in it.
        labels = {**entry, "key": entry["key"] and json.dumps(entry["key"]), "record": None}
        for name, value in labels.items():
            if isinstance(value, str):
                labels[name] = value[:_LONGEST_LABEL].encode("utf-8", "replace").decode()
        labels |= {"rejection_id": f"{self._run_id}-{entry['position']}", "parts": len(starts)}
        for part, at in enumerate(starts, 1):
            yield {**labels, "part": part, "record": text[at : at + length]}

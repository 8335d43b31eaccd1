"""Rejected records, kept whole in a table of the deployment."""

import json
import uuid
from collections.abc import Mapping
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError
from connector_kit.http import HttpError
from destination_ingress.plan.stream import REJECTED_TABLE, StreamPlan
from destination_ingress.reporting.rejects import RejectedRecords
from destination_ingress.targets.base import Limits
from destination_ingress.targets.convex.api.client import ConvexClient, Rows
from destination_ingress.targets.convex.api.pacing import KEYED_WEIGHT

_KEY = (("rejection_id",), ("part",))  # So that a resend adds no copy.
_PART_CHARACTERS = 200_000  # At four bytes each, a part still fits a document.
_LONGEST_LABEL = 4000


class RejectedTable(RejectedRecords):
    def __init__(
        self, client: ConvexClient, limits: Limits, plans: Mapping[Stream, StreamPlan]
    ) -> None:
        self._plans = plans
        self._client = client
        self._limits = limits
        self._run_id = uuid.uuid4().hex
        self._is_ready = False

    def key_of(self, stream: Stream) -> KeyPaths:
        return self._plans[stream].source_key or stream.key

    def keep(self, entries: list[dict[str, Any]]) -> bool:
        try:
            if not self._is_ready:
                self._client.add_indexes({REJECTED_TABLE: _KEY})
                self._is_ready = True
            self._write([row for entry in entries for row in self._rows(entry)])
        except HttpError as error:
            raise ConfigError(
                f'Convex refused to keep rejected records in table "{REJECTED_TABLE}" '
                f"({error.reply.summary}). If schema.ts declares that table, remove it there."
            ) from None
        return True

    def _rows(self, entry: dict[str, Any]) -> list[bytes]:
        text = entry["record"]
        starts = range(0, len(text), _PART_CHARACTERS)
        # The key goes in as text, since Convex might rename or round what is in it.
        labels = {**entry, "key": entry["key"] and json.dumps(entry["key"]), "record": None}
        for name, value in labels.items():
            if isinstance(value, str):
                labels[name] = value[:_LONGEST_LABEL].encode("utf-8", "replace").decode()
        labels |= {"rejection_id": f"{self._run_id}-{entry['position']}", "parts": len(starts)}
        return [
            msgspec.json.encode(
                {**labels, "part": part, "record": text[at : at + _PART_CHARACTERS]}
            )
            for part, at in enumerate(starts, 1)
        ]

    def _write(self, rows: list[bytes]) -> None:
        fits = (
            len(rows) * KEYED_WEIGHT <= self._limits.weight_per_request
            and sum(map(len, rows)) <= self._limits.bytes_per_request
        )
        if fits or len(rows) == 1:
            self._client.write(self._client.build_write([Rows(REJECTED_TABLE, _KEY, rows)]))
        else:
            self._write(rows[: len(rows) // 2])
            self._write(rows[len(rows) // 2 :])

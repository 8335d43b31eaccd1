"""Rejected records, kept whole in a table of the deployment."""

import json
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError
from connector_kit.http import HttpError
from destination_ingress.report.rejects import RejectedRecords
from destination_ingress.targets.convex.deployment.client import ConvexClient
from destination_ingress.targets.convex.plan.table import REJECTED_TABLE, TablePlan

_KEY = (("rejection_id",), ("part",))  # So that a resend adds no copy.
_PART_CHARACTERS = 200_000  # At four bytes each, a part still fits a document.
_SMALLEST_PART = 1000
_LONGEST_LABEL = 4000


class RejectedTable(RejectedRecords):
    def __init__(self, client: ConvexClient, plans: Mapping[Stream, TablePlan]) -> None:
        self._plans = plans
        self._client = client
        self._part_characters = _PART_CHARACTERS
        self._run_id = uuid.uuid4().hex
        self._is_ready = False

    def key_of(self, stream: Stream) -> KeyPaths:
        return self._plans[stream].source_key or stream.key

    def keep(self, entries: list[dict[str, Any]]) -> bool:
        try:
            if not self._is_ready:
                self._client.add_indexes({REJECTED_TABLE: _KEY})
                self._is_ready = True
            self._write(entries)
        except HttpError as error:
            if error.reply.status == 413:
                raise ConfigError(
                    "A proxy in front of Convex refuses even a small part of a rejected record as "
                    "too large (HTTP 413). Raise its limit on the size of a request."
                ) from None
            raise ConfigError(
                f'Convex refused to keep rejected records in table "{REJECTED_TABLE}" '
                f"({error.reply.summary}). If schema.ts declares that table, remove it there."
            ) from None
        return True

    def _rows(self, entry: dict[str, Any]) -> Iterator[bytes]:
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
            yield msgspec.json.encode({**labels, "part": part, "record": text[at : at + length]})

    def _write(self, entries: list[dict[str, Any]]) -> None:
        while True:
            rows = (row for entry in entries for row in self._rows(entry))
            try:
                return self._client.write_in_parts(REJECTED_TABLE, _KEY, rows)
            except HttpError as error:
                if error.reply.status != 413 or self._part_characters <= _SMALLEST_PART:
                    raise
            # A proxy refuses a single part. The smaller parts replace those that were stored.
            self._part_characters //= 2

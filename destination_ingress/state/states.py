"""A source's state, merged from its STATE messages. Every position stays the text that it was."""

import json
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Literal

from connector_kit.catalog import StreamId
from destination_ingress.records.json_text import elements, members
from destination_ingress.records.protocol import described_stream

Kind = Literal["STREAM", "GLOBAL", "LEGACY"]


@dataclass(frozen=True)
class States:
    kind: Kind = "STREAM"
    # Each stream's descriptor and position. STREAM and GLOBAL states give them in one shape.
    entries: dict[StreamId, str] = field(default_factory=dict)
    shared: str | None = None  # A GLOBAL state's shared position, or all of a legacy state.

    def __bool__(self) -> bool:
        return bool(self.entries or self.shared)

    def merged(self, newer: "States") -> "States":
        """An entry beside a shared position is true of that position only, so both go together."""
        if newer.kind != self.kind or self.shared or newer.shared:
            return newer
        return replace(self, entries=self.entries | newer.entries)

    def without(self, streams: Collection[StreamId]) -> "States":
        return replace(self, entries={s: e for s, e in self.entries.items() if s not in streams})

    def has_entry_of(self, stream: StreamId) -> bool:
        return stream in self.entries or (None, stream[1]) in self.entries

    def has_position_of(self, stream: StreamId) -> bool:
        return bool(self._position_of(stream))

    def digest_of(self, stream: StreamId) -> str:
        """Of all that says where the stream goes on. A position can hold a record's value."""
        text = f"{self._position_of(stream)},{self.shared}"
        return sha256("".join(text.split()).encode(errors="replace")).hexdigest()[:16]

    def as_elements(self) -> list[str]:
        """Those of the JSON array that a source's `--state` reads."""
        if not self:
            return []
        if self.kind == "STREAM":
            return [f'{{"type":"STREAM","stream":{entry}}}' for entry in self.entries.values()]
        if self.kind == "LEGACY":
            return [f'{{"type":"LEGACY","data":{self.shared}}}']
        listed = ",".join(self.entries.values())
        body = f'{{"shared_state":{self.shared or "null"},"stream_states":[{listed}]}}'
        return [f'{{"type":"GLOBAL","global":{body}}}']

    def _position_of(self, stream: StreamId) -> str | None:
        entry = self.entries.get(stream) or self.entries.get((None, stream[1]), "{}")
        return _filled(members(entry).get("stream_state"))


def parse_state(text: str) -> States:
    """From a STATE message, or its `state`. Its id and counts are of no use to a source."""
    state = members(text)
    state = _object(state.get("state")) or state
    kind = json.loads(state.get("type", "null"))
    # PyAirbyte writes "global" as "global_".
    shared = _object(state.get("global")) or _object(state.get("global_"))
    data = _filled(state.get("data"))
    if kind == "STREAM" or (kind is None and not data and _object(state.get("stream"))):
        return States("STREAM", _entries([state.get("stream", "")]))
    if kind == "GLOBAL" or (kind is None and not data and shared):
        listed = shared.get("stream_states", "")
        entries = _entries(elements(listed) if listed.startswith("[") else [])
        return States("GLOBAL", entries, _filled(shared.get("shared_state")))
    if kind == "LEGACY" or (kind is None and "data" in state):
        return States("LEGACY", shared=data)
    raise ValueError("not a state")


def _entries(texts: list[str]) -> dict[StreamId, str]:
    entries = {}
    for text in texts:
        if (stream := described_stream(_object(text))) is None:
            raise ValueError("a stream's state names no stream")
        entries[stream] = text
    return entries


def _object(text: str | None) -> dict[str, str]:
    return members(text) if text and text.startswith("{") else {}


def _filled(text: str | None) -> str | None:
    return None if text is None or "".join(text[:100].split()) in ("null", "{}") else text

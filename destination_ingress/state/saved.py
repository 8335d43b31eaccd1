"""What a store holds: Airbyte's own array of states, with a note of ours inside the first.

A source ignores a member that it does not know. The note says what each position is true of, and
which refreshes may have changed a table and died before they saved its state.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import msgspec

from connector_kit.catalog import StreamId
from connector_kit.errors import ConfigError
from destination_ingress.records.json_text import elements, members
from destination_ingress.state.owners import Owner
from destination_ingress.state.states import States, parse_state
from destination_ingress.state.store import Store

_NOTE = "destination_ingress"
_NOTE_VERSION = 2
_VERSION_1_TYPE = '"UNFINISHED_REFRESH"'  # That note was an element of the array.


class _Note(msgspec.Struct, omit_defaults=True):
    version: int
    owners: list[tuple[StreamId, Owner]] = []
    unfinished_refreshes: list[StreamId] = []
    left_behind: list[StreamId] = []
    job: str = ""


@dataclass(frozen=True)
class Saved:
    states: States = field(default_factory=States)
    unfinished_refreshes: frozenset[StreamId] = frozenset()
    owners: Mapping[StreamId, Owner] = field(default_factory=dict)
    # A position that all streams share has moved on without these.
    left_behind: frozenset[StreamId] = frozenset()
    job: str = ""  # The store's first name, by which a file that has moved finds its receipts.

    def text(self) -> str:
        unfinished = sorted(self.unfinished_refreshes, key=str)
        # With no state to carry the note, one that has no position does.
        entries = self.states.as_elements() or list(map(_without_position, unfinished[:1]))
        owners, behind = list(self.owners.items()), sorted(self.left_behind, key=str)
        if entries and (owners or unfinished or behind):
            note = _Note(_NOTE_VERSION, owners, unfinished, behind, self.job)
            entries[0] = f'{entries[0][:-1]},"{_NOTE}":{msgspec.json.encode(note).decode()}}}'
        return "[\n" + ",\n".join(entries) + "\n]\n" if entries else "[]\n"


def load_saved(store: Store) -> Saved:
    try:
        saved = _parse(store.read(), store.place)
        return replace(saved, job=saved.job or store.name)
    except (ValueError, RecursionError, msgspec.DecodeError):
        raise ConfigError(
            f"What is in {store.place} is not a JSON array of Airbyte states, so it was left as it "
            "is. Check that it is the right one, or remove it to read from the start."
        ) from None


def _parse(text: str, place: str) -> Saved:
    """Of two states of one stream, the later counts."""
    states, note = States(), _Note(_NOTE_VERSION)
    if not text.strip():
        return Saved()
    if not isinstance(json.loads(text, parse_int=len, parse_float=len), list):
        raise ValueError("not an array")
    for element in elements(text):
        entry = members(element)
        if entry.get("type") == _VERSION_1_TYPE:
            _require_version(entry, 1, place)
            streams = msgspec.json.decode(entry.get("streams", ""), type=list[StreamId])
            note.unfinished_refreshes += streams
            continue
        states = states.merged(parse_state(element))
        if _NOTE in entry:
            _require_version(members(entry[_NOTE]), _NOTE_VERSION, place)
            note = msgspec.json.decode(entry[_NOTE], type=_Note)
    unfinished, behind = frozenset(note.unfinished_refreshes), frozenset(note.left_behind)
    return Saved(states, unfinished, dict(note.owners), behind, note.job)


def _require_version(note: Mapping[str, str], version: int, place: str) -> None:
    if note.get("version") != str(version):
        raise ConfigError(
            f"The state in {place} was saved by a newer destination-ingress. Upgrade this one."
        )


def _without_position(stream: StreamId) -> str:
    descriptor = {"namespace": stream[0], "name": stream[1]}
    return json.dumps(
        {"type": "STREAM", "stream": {"stream_descriptor": descriptor, "stream_state": {}}}
    )

"""What a store holds: Airbyte's own array of states and, for a moment, a note of ours before them.

A refresh changes a table and then its state, and can die in between. The note covers that gap. No
source can read it, which is as it should be: the positions beside it may not fit their tables.
"""

import json
from dataclasses import dataclass, field

import msgspec

from connector_kit.catalog import StreamId
from connector_kit.errors import ConfigError
from destination_ingress.records.json_text import elements, members
from destination_ingress.state.states import States, parse_state
from destination_ingress.state.store import Store

_NOTE_TYPE = "UNFINISHED_REFRESH"
_NOTE_VERSION = 1


@dataclass(frozen=True)
class Saved:
    states: States = field(default_factory=States)
    unfinished_refreshes: frozenset[StreamId] = frozenset()

    def text(self) -> str:
        entries = self.states.as_elements()
        if self.unfinished_refreshes:
            streams = sorted(self.unfinished_refreshes, key=str)
            note = {"type": _NOTE_TYPE, "version": _NOTE_VERSION, "streams": streams}
            entries.insert(0, json.dumps(note))
        return "[\n" + ",\n".join(entries) + "\n]\n" if entries else "[]\n"


def load_saved(store: Store) -> Saved:
    try:
        return _parse(store.read(), store.place)
    except (ValueError, RecursionError, msgspec.DecodeError):
        raise ConfigError(
            f"What is in {store.place} is not a JSON array of Airbyte states, so it was left as it "
            "is. Check that it is the right one, or remove it to read from the start."
        ) from None


def _parse(text: str, place: str) -> Saved:
    """Of two states of one stream, the later counts."""
    states, unfinished = States(), frozenset[StreamId]()
    if not text.strip():
        return Saved()
    if not isinstance(json.loads(text, parse_int=len, parse_float=len), list):
        raise ValueError("not an array")
    for element in elements(text):
        entry = members(element)
        if entry.get("type") != f'"{_NOTE_TYPE}"':
            states = states.merged(parse_state(element))
        elif entry.get("version") == str(_NOTE_VERSION):
            unfinished |= msgspec.json.decode(entry.get("streams", ""), type=frozenset[StreamId])
        else:
            raise ConfigError(
                f"The state in {place} was saved by a newer destination-ingress. Upgrade this one."
            )
    return Saved(states, unfinished)

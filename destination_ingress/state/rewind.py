"""No state that we echo can make a source send less than the whole of an overwritten stream.

A source that resumed would send only the rest, and the next overwrite would keep only that. The
platform drops such a state before a retry, so one with its `id` is left whole. Anyone else hands
back what we echo, so there the stream's position is emptied.
"""

import json
from collections.abc import Iterable

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from destination_ingress.records import State
from destination_ingress.records.json_text import elements, join_members, members
from destination_ingress.records.protocol import described_stream
from destination_ingress.report.report import Report
from destination_ingress.state.resuming import is_overwritten, labels

_EMPTY = "{}"


class Rewinder:
    """Works on the members' own text, so all that it does not empty stays byte for byte."""

    def __init__(self, streams: Iterable[Stream], report: Report) -> None:
        streams = list(streams)
        self._overwritten = {s.id: s for s in streams if is_overwritten(s)}
        self._overwrites_all = len(self._overwritten) == len(streams)
        # A full refresh takes no notice of a shared position, such as that of a change log.
        self._followers = [s for s in self._overwritten.values() if s.sync_mode == "incremental"]
        self._warn = report.warn_once

    def rewound(self, state: State) -> str:
        concerns_one = state.stream is None or state.stream in self._overwritten
        if state.has_id or not (self._overwritten and concerns_one):
            return state.text
        message = members(state.text)
        body = members(message["state"])
        # PyAirbyte writes "global" as "global_".
        shared = [name for name in ("global", "global_") if body.get(name, "").startswith("{")]
        if state.stream is not None:
            body["stream"] = _emptied(body["stream"])
        elif shared:
            body |= {name: self._rewound_global(body[name]) for name in shared}
        elif _is_filled(body.get("data")):
            if self._followers and not self._overwrites_all:
                raise self._cannot_rewind()
            self._warn_of_legacy_state()
        # Older sources repeat the position in the legacy member of a newer state.
        is_ours = state.stream is not None or self._overwrites_all
        if is_ours and _is_filled(body.get("data")):
            body["data"] = _EMPTY
        return join_members({**message, "state": join_members(body)})

    def _rewound_global(self, text: str) -> str:
        body = members(text)
        listed = body.get("stream_states", "")
        entries = elements(listed) if listed.startswith("[") else []
        is_ours = [
            entry.startswith("{") and described_stream(members(entry)) in self._overwritten
            for entry in entries
        ]
        if any(is_ours):
            kept = (_emptied(e) if ours else e for e, ours in zip(entries, is_ours, strict=True))
            body["stream_states"] = f"[{','.join(kept)}]"
        if self._followers and _is_filled(body.get("shared_state")):
            if not (self._overwrites_all and all(is_ours)):
                raise self._cannot_rewind()
            body["shared_state"] = _EMPTY
        return join_members(body)

    def _cannot_rewind(self) -> ConfigError:
        return ConfigError(
            f"The catalog overwrites {labels(s.id for s in self._followers)} but reads "
            "incrementally, from a position that other streams share. A sync from that state would "
            "keep only the changed rows, so it is not acknowledged and nothing was replaced. Set "
            'sync_mode to "full_refresh" there, or sync overwritten streams by themselves.'
        )

    def _warn_of_legacy_state(self) -> None:
        fate = (
            "It is acknowledged empty, so that the next sync reads everything."
            if self._overwrites_all
            else "Do not hand it back to the source: the next overwrite could keep only the newer "
            "rows. Sync overwritten streams by themselves."
        )
        for stream in self._overwritten.values():
            self._warn(
                stream,
                "it is overwritten, and the source sends a legacy state, in which one stream's "
                f"position cannot be told from another's. {fate}",
            )


def _emptied(entry: str) -> str:
    body = members(entry)
    if not _is_filled(body.get("stream_state")):
        return entry
    return join_members({**body, "stream_state": _EMPTY})


def _is_filled(text: str | None) -> bool:
    return text is not None and bool(json.loads(text, parse_int=len, parse_float=len))

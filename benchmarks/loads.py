"""The loads, and the feeds that are generated for them."""

import json
import random
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

_CITIES = ["Zürich", "São Paulo", "東京", "Kraków", "Lagos", "Montréal", "Austin", "Oslo"]


@dataclass(frozen=True, kw_only=True)
class Load:
    name: str
    title: str
    records: int
    goal: float | None = None  # Times the baseline. With none, the baseline is not run.
    state_every: int = 10_000
    mode: str = "append"
    streams: int = 1
    link: bool = False
    cdc: bool = False
    padding: int = 0
    repeats: int = 1  # How many times the feed is sent.
    stall_seconds: float = 0.0
    is_source: bool = False

    @property
    def messages_expected(self) -> int:
        """A delete reaches the server as two messages."""
        return (self.records + (self.records // 10 if self.cdc else 0)) * self.repeats


_APPEND = Load(name="append", title="No link, appends", records=2_000_000, goal=4)
_SOURCE = Load(name="source", title="Source, snapshot", records=1_000_000, goal=5, is_source=True)
LOADS = [
    _APPEND,
    Load(name="link", title="Link, appends", records=300_000, link=True, goal=4.5),
    Load(
        name="dedup",
        title="Link, deduplicated",
        records=300_000,
        link=True,
        mode="append_dedup",
        goal=4,
    ),
    Load(
        name="states",
        title="Link, a state every 100",
        records=100_000,
        link=True,
        state_every=100,
        goal=10,
    ),
    _SOURCE,
    Load(
        name="cdc", title="No link, CDC", records=1_000_000, mode="append_dedup", cdc=True, goal=2
    ),
    Load(name="streams", title="No link, 500 streams", records=1_000_000, streams=500, goal=2),
    replace(_APPEND, name="append-x10", title="Ten times the appends", repeats=10, goal=None),
    replace(_SOURCE, name="source-x10", title="Ten times the snapshot", repeats=10, goal=None),
    Load(name="large", title="140 KB records", records=1000, repeats=10, padding=140_000),
    Load(name="stalled", title="Server stalled for 10 s", records=1_000_000, stall_seconds=10),
]


def document(number: int, rng: random.Random) -> dict[str, Any]:
    """About 300 bytes of JSON."""
    return {
        "id": number,
        "name": f"Customer {rng.randrange(10**6)}",
        "email": f"user{number}@example.com",
        "city": rng.choice(_CITIES),
        "created_at": f"2026-{number % 12 + 1:02}-{number % 28 + 1:02}T10:{number % 60:02}:00Z",
        "balance": round(rng.uniform(0, 10_000), 2),
        "closed_at": None,
        "tags": ["newsletter", rng.choice(["trial", "paid", "café"])],
        "address": {"street": f"{number % 900} Harbour Road", "zip": f"{number % 99999:05}"},
        "note": "Prefers invoices by email",
    }


def compact(value: Any) -> bytes:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":")).encode()


def catalog(load: Load) -> dict[str, Any]:
    fields: dict[str, Any] = {name: {} for name in _data(load, 0, random.Random(0))}
    return {
        "streams": [
            {
                "stream": {
                    "name": f"stream_{index}",
                    "json_schema": {"type": "object", "properties": fields},
                    "supported_sync_modes": ["full_refresh", "incremental"],
                },
                "sync_mode": "full_refresh" if load.is_source else "incremental",
                "destination_sync_mode": load.mode,
                "primary_key": [["id"]],
            }
            for index in range(load.streams)
        ]
    }


def write_feed(load: Load, path: Path) -> None:
    rng = random.Random(1)
    with path.open("wb") as feed:
        for number in range(1, load.records + 1):
            name = f"stream_{number % load.streams}"
            record = {"stream": name, "data": _data(load, number, rng), "emitted_at": 1767225600000}
            feed.write(compact({"type": "RECORD", "record": record}) + b"\n")
            if number % load.state_every == 0:
                body = {"stream_descriptor": {"name": name}, "stream_state": {"id": number}}
                feed.write(compact({"type": "STATE", "state": {"type": "STREAM", "stream": body}}))
                feed.write(b"\n")


def _data(load: Load, number: int, rng: random.Random) -> dict[str, Any]:
    data = document(number, rng)
    if load.padding:
        data["note"] = "Lorem ipsum, dolor. " * (load.padding // 20)
    if load.cdc:
        data["_ab_cdc_cursor"] = 176_722_560_000_000_000 + number
        data["_ab_cdc_updated_at"] = "2026-01-01T00:00:00Z"
        data["_ab_cdc_deleted_at"] = None if number % 10 else "2026-01-01T00:00:00Z"
    return data

"""A tiny Airbyte source for trials. Its config, such as {"day": 1}, says what the shop holds."""

import argparse
import json
from pathlib import Path
from typing import Any

Row = dict[str, Any]
CHANGES: dict[str, list[Row]] = {
    "users": [
        {"day": 1, "id": 1, "name": "Ada", "plan": "free"},
        {"day": 1, "id": 2, "name": "Bo", "plan": "free"},
        {"day": 1, "id": 3, "name": "Chloé", "plan": "pro"},
        {"day": 2, "id": 1, "name": "Ada", "plan": "pro"},
        {"day": 2, "id": 2, "_ab_cdc_deleted_at": "2026-01-02T00:00:00Z"},
    ],
    "events": [
        {"day": 1, "event_id": 9007199254740993, "kind": "signup"},
        {"day": 2, "event_id": 9007199254740995, "kind": "upgrade"},
    ],
}


def prices(day: int) -> list[Row]:
    return [{"plan": "free", "usd": 0}, {"plan": "pro", "usd": 20 if day == 1 else 24.5}]


def emit(kind: str, body: Row) -> None:
    print(json.dumps({"type": kind, kind.lower(): body}))


def discover() -> None:
    def stream(name: str, key: str | None, /, **types: str) -> Row:
        properties = {field: {"type": kind} for field, kind in types.items()}
        return {
            "name": name,
            "json_schema": {"type": "object", "properties": properties},
            "supported_sync_modes": ["full_refresh", *["incremental"] * (name in CHANGES)],
            "default_cursor_field": ["day"] if name in CHANGES else [],
            "source_defined_primary_key": [[key]] if key else [],
        }

    streams = [
        stream("users", "id", day="integer", id="integer", name="string", plan="string"),
        stream("events", None, day="integer", event_id="integer", kind="string"),
        stream("prices", "plan", plan="string", usd="number"),
    ]
    emit("CATALOG", {"streams": streams})


def read(today: int, catalog: Row, states: list[Row]) -> None:
    entries = [state["stream"] for state in states]
    last_read = {e["stream_descriptor"]["name"]: e["stream_state"]["day"] for e in entries}
    for name in (entry["stream"]["name"] for entry in catalog["streams"]):
        since = last_read.get(name, 0)
        rows = [row for row in CHANGES.get(name, ()) if since < row["day"] <= today]
        for row in rows if name in CHANGES else prices(today):
            emit("RECORD", {"stream": name, "data": row, "emitted_at": 0})
        if name in CHANGES:
            position = {"stream_descriptor": {"name": name}, "stream_state": {"day": today}}
            emit("STATE", {"type": "STREAM", "stream": position})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["discover", "read"])
    for flag in ("--config", "--catalog", "--state"):
        parser.add_argument(flag, type=lambda path: json.loads(Path(path).read_bytes()))
    given = parser.parse_args()
    if given.action == "discover":
        discover()
    else:
        read(given.config["day"], given.catalog, given.state or [])

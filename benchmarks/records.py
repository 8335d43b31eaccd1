"""The tidy record that most loads send, and the messages that carry records."""

import random
from typing import Any

import msgspec

_CITIES = ["Zürich", "São Paulo", "東京", "Kraków", "Lagos", "Montréal", "Austin", "Oslo"]

compact = msgspec.json.encode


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


def record_line(stream: str, data: bytes) -> bytes:
    line = b'{"type":"RECORD","record":{"stream":"%b","data":%b,"emitted_at":1767225600000}}\n'
    return line % (stream.encode(), data)


def state_line(stream: str, number: int) -> bytes:
    body = {"stream_descriptor": {"name": stream}, "stream_state": {"id": number}}
    return compact({"type": "STATE", "state": {"type": "STREAM", "stream": body}}) + b"\n"


def catalog_entry(stream: str, fields: dict[str, Any], mode: str = "append") -> dict[str, Any]:
    """`fields` gives the schema of each field."""
    return {
        "stream": {
            "name": stream,
            "json_schema": {"type": "object", "properties": fields},
            "supported_sync_modes": ["full_refresh", "incremental"],
        },
        "sync_mode": "incremental",
        "destination_sync_mode": mode,
        "primary_key": [["id"]],
        "cursor_field": [name for name in fields if name == "_ab_cdc_cursor"],
    }

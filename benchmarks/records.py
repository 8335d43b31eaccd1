"""The tidy record that most loads send, and the messages that carry records."""

import random
from collections.abc import Callable, Iterator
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


def documents(count: int, **more: Callable[[int], object]) -> Iterator[bytes]:
    """With ids from 1. A thousand are used in turn, so that making one costs little."""
    rng = random.Random(1)
    rests = [compact(document(number, rng)).split(b",", 1)[1] for number in range(1000)]
    for number in range(1, count + 1):
        first = {"id": number} | {name: make(number) for name, make in more.items()}
        yield b"%b,%b" % (compact(first)[:-1], rests[number % len(rests)])


def declared(table: str, **types: str) -> dict[str, Any]:
    """A schema of one table, with an index on `id`. A type that ends in `?` is optional."""
    fields = {
        name: {"fieldType": {"type": kind.rstrip("?")}, "optional": kind.endswith("?")}
        for name, kind in types.items()
    }
    indexes = [{"indexDescriptor": "by_key", "fields": ["id"]}]
    entry = {"indexes": indexes, "documentType": {"type": "object", "value": fields}}
    return {"tables": [{"tableName": table, **entry}], "schemaValidation": True}


def record_line(stream: str, data: bytes) -> bytes:
    line = b'{"type":"RECORD","record":{"stream":"%b","data":%b,"emitted_at":1767225600000}}\n'
    return line % (stream.encode(), data)


def state_line(stream: str, number: int) -> bytes:
    body = {"stream_descriptor": {"name": stream}, "stream_state": {"id": number}}
    return compact({"type": "STATE", "state": {"type": "STREAM", "stream": body}}) + b"\n"


def complete_line(stream: str) -> bytes:
    status = {"stream_descriptor": {"name": stream}, "status": "COMPLETE"}
    trace = {"type": "STREAM_STATUS", "emitted_at": 1, "stream_status": status}
    return compact({"type": "TRACE", "trace": trace}) + b"\n"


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

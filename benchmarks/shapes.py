"""Records as real sources send them, each shape from a seeded generator."""

import json
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Data = dict[str, Any]

_WORDS = ("amber", "birch", "cedar", "delta", "ember", "fjord", "grove", "heron", "inlet", "larch")
_HANZI = [chr(code) for code in range(0x4E00, 0x9FA6, 7)]
_COLUMNS = [f"attribute_{index:03}" for index in range(900)]
_CDC_FIELDS = ("_ab_cdc_updated_at", "_ab_cdc_deleted_at", "_ab_cdc_cursor")


@dataclass(frozen=True, kw_only=True)
class Shape:
    name: str
    title: str
    records: int  # Enough that starting Python is a small part of a run.
    make: Callable[[int, random.Random], Data]
    key: str | None = None  # With one, the stream is deduplicated.
    columns: tuple[str, ...] = ()  # What the schema lists besides the fields of one record.

    def data(self, number: int, rng: random.Random) -> bytes:
        """A record's data as JSON, with all but ASCII escaped, as Python's `json` writes it."""
        return json.dumps(self.make(number, rng), separators=(",", ":")).encode()

    def catalog_entry(self, stream: str) -> Data:
        schema = _schema(dict.fromkeys(self.columns) | self.make(1, random.Random(0)))
        return {
            "stream": {
                "name": stream,
                "json_schema": schema,
                "supported_sync_modes": ["full_refresh", "incremental"],
            },
            "sync_mode": "incremental",
            "destination_sync_mode": "append_dedup" if self.key else "append",
            "primary_key": [[self.key]] if self.key else [],
            "cursor_field": [name for name in schema["properties"] if name == "_ab_cdc_cursor"],
        }


def _schema(value: Any) -> Data:
    if isinstance(value, dict):
        return {"type": "object", "properties": {name: _schema(v) for name, v in value.items()}}
    if isinstance(value, list):
        return {"type": "array", "items": _schema(value[0]) if value else {}}
    return {}


def _words(rng: random.Random, count: int) -> str:
    return " ".join(rng.choices(_WORDS, k=count))


def _timestamp(number: int) -> str:
    return f"2026-{number % 12 + 1:02}-{number % 28 + 1:02}T10:{number % 60:02}:00Z"


def _object_id(rng: random.Random) -> str:
    return f"{rng.getrandbits(96):024x}"


def _cdc_fields(number: int) -> Data:
    values = (_timestamp(number), None, 1_767_225_600_000_000_000 + number)
    return dict(zip(_CDC_FIELDS, values, strict=True))


def _mongo_order(number: int, rng: random.Random) -> Data:
    return {
        "_id": _object_id(rng),
        "number": number,
        "status": rng.choice(["placed", "paid", "shipped"]),
        "customer": {"_id": _object_id(rng), "name": _words(rng, 2), "vip": number % 7 == 0},
        "items": [
            {
                "_id": _object_id(rng),
                "product": _words(rng, 2),
                "quantity": rng.randint(1, 9),
                "price": round(rng.uniform(1, 500), 2),
            }
            for _ in range(3)
        ],
        "createdAt": _timestamp(number),
        "__v": rng.randrange(4),
        **_cdc_fields(number),
    }


def _api_issue(number: int, rng: random.Random) -> Data:
    def links(path: str, *relations: str) -> Data:
        return {name: {"href": f"https://api.example.com/{path}/{name}"} for name in relations}

    def user() -> Data:
        login = f"{rng.choice(_WORDS)}{rng.randrange(10**4)}"
        return {"login": login, "active": True, "_links": links(f"users/{login}", "self")}

    return {
        "id": number,
        "title": _words(rng, 6),
        "body": f'{_words(rng, 20)}\n"{_words(rng, 3)}"',
        "state": rng.choice(["open", "closed"]),
        "created_at": _timestamp(number),
        "closed_at": None,
        "author": user(),
        "assignee": user() if number % 3 else None,
        "project": {"$ref": f"#/projects/{rng.randrange(50)}"},
        "labels": [
            {"name": word, "color": f"{rng.getrandbits(24):06x}", "group": {"$ref": "#/groups/1"}}
            for word in rng.sample(_WORDS, rng.randint(1, 4))
        ],
        # An object that is used as a map, so its names hardly repeat.
        "metadata": {f"custom_{rng.randrange(10**5)}": _words(rng, 1) for _ in range(3)},
        "_links": links(f"issues/{number}", "self", "comments", "events"),
    }


def _measurements(number: int, rng: random.Random) -> Data:
    return {"id": number, **{f"sensor_{index}": rng.uniform(-90, 90) for index in range(20)}}


def _embedding(number: int, rng: random.Random) -> Data:
    vector = [rng.gauss(0, 0.0255) for _ in range(1536)]  # Its length is about 1.
    return {"id": number, "text": _words(rng, 30), "embedding": vector}


def _chinese_review(number: int, rng: random.Random) -> Data:
    def text(length: int) -> str:
        return "".join(rng.choices(_HANZI, k=length))

    return {
        "id": number,
        "author": text(3),
        "city": text(2),
        "title": text(12),
        "body": text(rng.randint(60, 180)),
        "stars": rng.randint(1, 5),
        "created_at": _timestamp(number),
    }


def _sparse_row(number: int, rng: random.Random) -> Data:
    columns = sorted(rng.sample(_COLUMNS, 10))
    cells = {name: rng.choice([rng.randrange(10**6), _words(rng, 1)]) for name in columns}
    return {"id": number, **cells, **_cdc_fields(number)}


SHAPES = [
    Shape(name="mongo", title="MongoDB CDC", records=300_000, make=_mongo_order, key="_id"),
    Shape(name="api", title="API objects with _links and $ref", records=200_000, make=_api_issue),
    Shape(name="floats", title="20 floats of 17 digits", records=300_000, make=_measurements),
    Shape(name="embedding", title="1,536 floats", records=6000, make=_embedding, key="id"),
    Shape(name="chinese", title="Escaped Chinese text", records=300_000, make=_chinese_review),
    Shape(
        name="sparse",
        title="CDC rows with 10 of 900 columns",
        records=400_000,
        make=_sparse_row,
        key="id",
        columns=tuple(_COLUMNS),
    ),
]

"""The loads of the memory benchmark, and how each sync must end."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from benchmarks.records import catalog_entry, compact, record_line

_MIB = 2**20
_TYPES: list[dict[str, Any]] = [
    {"type": ["null", "string"]},
    {"type": ["null", "number"]},
    {"type": ["null", "string"], "format": "date-time", "airbyte_type": "timestamp_with_timezone"},
    {"type": ["null", "number"], "airbyte_type": "integer"},
]


@dataclass(frozen=True, kw_only=True)
class MemoryLoad:
    name: str
    title: str
    streams: Callable[[], list[dict[str, Any]]]
    lines: Callable[[], Iterator[bytes]]
    target: Literal["convex", "semilayer"] = "convex"
    target_options: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    stall_seconds: float = 0.0
    rows: int  # In the table "items" at the end; for SemiLayer, the ids and rebuilds asked for.
    states: int
    error: str = ""  # Part of the message, if the sync must fail.


def _stream(mode: str, name: str = "items", **fields: Any) -> dict[str, Any]:
    return catalog_entry(name, {"id": {"type": "integer"}, **fields}, mode)


def _record(data: bytes, stream: str = "items") -> bytes:
    return record_line(stream, data)


def _state(number: int, size: int = 0, *, is_global: bool = False) -> bytes:
    position = {"id": number, "offsets": "x" * size}
    own = {"stream_descriptor": {"name": "items"}, "stream_state": position}
    state: dict[str, Any] = {"type": "STREAM", "stream": own}
    if is_global:
        state = {"type": "GLOBAL", "global": {"shared_state": position, "stream_states": []}}
    # With the platform's id, so that the state has to come back whole.
    return compact({"type": "STATE", "state": {**state, "id": number}}) + b"\n"


def _many_states(count: int, size: int, *, is_global: bool = False) -> Iterator[bytes]:
    for number in range(1, count + 1):
        yield _record(b'{"id":%d}' % number)
        yield _state(number, size, is_global=is_global)


def _wide_catalog(mode: str, count: int) -> list[dict[str, Any]]:
    names = [*(f"table_{number}" for number in range(1, count)), "items"]
    return [
        _stream(mode, name, **{f"{name}_column_{n}": _TYPES[n % 4] for n in range(1, 40)})
        for name in names
    ]


def _a_record_for_each_stream(count: int) -> Iterator[bytes]:
    for entry in _wide_catalog("append", count):
        data = dict.fromkeys(entry["stream"]["json_schema"]["properties"], None)
        yield _record(compact({**data, "id": 1}), entry["stream"]["name"])
    yield _state(1)


def _between_small_records(data: bytes) -> Iterator[bytes]:
    yield from (_record(b'{"id":1}'), _state(1), _record(data), _record(b'{"id":3}'), _state(2))


def _long_text() -> Iterator[bytes]:
    """One emoji makes Python spend four bytes on every character of the text."""
    return _between_small_records('{"id":2,"text":"😀%b"}'.encode() % (b"x" * 60 * _MIB))


def _geojson() -> Iterator[bytes]:
    points = b",".join(
        b"[-%d.%06d,4%d.%06d]" % (100 + n % 20, n % 10**6, n % 9, n * 7 % 10**6)
        for n in range(29 * _MIB // 24)
    )
    return _between_small_records(
        b'{"id":2,"shape":{"type":"Polygon","coordinates":[[%b]]}}' % points
    )


def _shapes() -> list[dict[str, Any]]:
    coordinates: dict[str, Any] = {"type": "number"}
    for _ in range(3):
        coordinates = {"type": "array", "items": coordinates}
    shape = {"type": "object", "properties": {"coordinates": coordinates}}
    return [_stream("append_dedup", shape=shape)]


_CONTINUE = {"on_invalid_record": "continue"}
_ATOMIC = MemoryLoad(
    name="states-atomic",
    title="15,000 states of 20 KB behind an atomic overwrite",
    streams=lambda: [_stream("overwrite")],
    lines=lambda: _many_states(15_000, 20_000),
    target_options={"overwrite_strategy": "atomic"},
    rows=15_000,
    states=15_000,
)
_LONG_LINE = MemoryLoad(
    name="line-fail",
    title="A line of 60 MiB with an emoji, which fails the sync",
    streams=lambda: [_stream("append_dedup", text={"type": "string"})],
    lines=_long_text,
    rows=1,
    states=1,
    error="1 MiB",
)
_GEOJSON = MemoryLoad(
    name="geojson-semilayer",
    title="A GeoJSON record of 29 MiB to SemiLayer",
    streams=_shapes,
    lines=_geojson,
    target="semilayer",
    rows=3,
    states=2,
)
MEMORY_LOADS = [
    MemoryLoad(
        name="states-stalled",
        title="3,000 GLOBAL states of 200 KB, server stalled for 10 s",
        streams=lambda: [_stream("append")],
        lines=lambda: _many_states(3000, 200_000, is_global=True),
        stall_seconds=10,
        rows=3000,
        states=3000,
    ),
    _ATOMIC,
    replace(
        _ATOMIC,
        name="states-semilayer",
        title="The same behind a SemiLayer overwrite",
        target="semilayer",
        target_options={},
        rows=1,
    ),
    MemoryLoad(
        name="catalog",
        title="A catalog of 5,000 streams with 40 columns",
        streams=lambda: _wide_catalog("append_dedup", 5000),
        lines=lambda: _a_record_for_each_stream(5000),
        rows=1,
        states=1,
    ),
    MemoryLoad(
        name="atomic-streams",
        title="1,500 atomic streams, with 1,024 file handles",
        streams=lambda: _wide_catalog("overwrite", 1500),
        lines=lambda: _a_record_for_each_stream(1500),
        target_options={"overwrite_strategy": "atomic"},
        rows=1,
        states=1,
    ),
    _LONG_LINE,
    replace(
        _LONG_LINE,
        name="line-continue",
        title="The same line, set aside",
        options=_CONTINUE,
        rows=2,
        states=2,
        error="",
    ),
    _GEOJSON,
    replace(
        _GEOJSON,
        name="geojson-validated",
        title="The same with validate_records",
        options={"validate_records": True},
    ),
    replace(
        _GEOJSON,
        name="geojson-convex",
        title="The same to Convex with validate_records, set aside",
        target="convex",
        options={**_CONTINUE, "validate_records": True},
        rows=2,
    ),
]

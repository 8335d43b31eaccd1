"""The loads of `write`: tidy records, servers that set the pace, and records of real shapes."""

import random
from dataclasses import replace
from functools import partial
from typing import Any

from benchmarks.records import catalog_entry, compact, document
from benchmarks.server import BUSY_APPENDING, BUSY_DEDUPLICATING, LINK, Model
from benchmarks.shapes import SHAPES
from benchmarks.write import WriteLoad

_DELETE_EVERY = 10
_TIMESTAMP = {"type": ["null", "string"], "format": "date-time"}
_FIELDS: dict[str, Any] = {name: {} for name in document(0, random.Random(0))}
_CDC_FIELDS: dict[str, Any] = _FIELDS | {
    f"_ab_cdc_{name}": {} for name in ("cursor", "updated_at", "deleted_at")
}
_LABELS = {"name": "Customer Name", "balance": "Open Balance"}
_LABELLED_FIELDS = {_LABELS.get(name, name): schema for name, schema in _FIELDS.items()}


def _tidy(number: int, rng: random.Random) -> bytes:
    return compact(document(number, rng))


def _large(number: int, rng: random.Random) -> bytes:
    return compact(document(number, rng) | {"note": "Lorem ipsum, dolor. " * 7000})


def _change(number: int, rng: random.Random) -> bytes:
    data = document(number, rng)
    data["_ab_cdc_cursor"] = 176_722_560_000_000_000 + number
    data["_ab_cdc_updated_at"] = "2026-01-01T00:00:00Z"
    data["_ab_cdc_deleted_at"] = None if number % _DELETE_EVERY else "2026-01-01T00:00:00Z"
    return compact(data)


def _labelled(number: int, rng: random.Random) -> bytes:
    """Two of its names are not identifiers."""
    return compact({_LABELS.get(name, name): v for name, v in document(number, rng).items()})


_appended = partial(WriteLoad, data=_tidy, catalog_entry=partial(catalog_entry, fields=_FIELDS))
_deduplicated = partial(
    _appended, catalog_entry=partial(catalog_entry, fields=_FIELDS, mode="append_dedup")
)
_APPEND = _appended(name="append", title="Appended", records=2_000_000, times_the_baseline=4)
_TIDY = [
    _APPEND,
    WriteLoad(
        name="cdc",
        title="CDC, one in ten a delete",
        records=1_000_000,
        data=_change,
        catalog_entry=partial(catalog_entry, fields=_CDC_FIELDS, mode="append_dedup"),
        delete_every=_DELETE_EVERY,
        times_the_baseline=2,
    ),
    _appended(
        name="streams",
        title="500 interleaved streams",
        records=1_000_000,
        streams=500,
        times_the_baseline=2,
    ),
    replace(
        _APPEND,
        name="append-x10",
        title="Ten times the appends",
        repeats=10,
        times_the_baseline=None,
    ),
    _appended(name="large", title="Records of 140 KB", records=1000, repeats=10, data=_large),
    _appended(
        name="stalled", title="Server stalled for 10 s", records=1_000_000, server=Model(stall=10)
    ),
]
_SERVERS = [
    _appended(
        name="link", title="Link, appended", records=300_000, server=LINK, times_the_baseline=4.5
    ),
    _deduplicated(
        name="dedup", title="Link, deduplicated", records=300_000, server=LINK, times_the_baseline=4
    ),
    _deduplicated(
        name="dedup-million",
        title="Link, a million deduplicated",
        records=1_000_000,
        server=LINK,
        percent_of_the_limit=80,
    ),
    _appended(
        name="states",
        title="Link, a state every 100",
        records=100_000,
        state_every=100,
        server=LINK,
        times_the_baseline=17,
    ),
]
_SHARED_SERVERS = [
    _appended(
        name="receipts",
        title="Link, appended with receipts",
        records=1_500_000,
        server=LINK,
        has_receipts=True,
        percent_of_the_limit=90,
    ),
    _appended(
        name="busy",
        title="Busy server, appended",
        records=300_000,
        server=BUSY_APPENDING,
        percent_of_the_limit=90,
    ),
    _deduplicated(
        name="busy-dedup",
        title="Busy server, deduplicated",
        records=100_000,
        server=BUSY_DEDUPLICATING,
        percent_of_the_limit=90,
    ),
]
_REAL_SHAPES = [
    WriteLoad(
        name=shape.name,
        title=shape.title,
        records=shape.records,
        data=shape.data,
        catalog_entry=shape.catalog_entry,
        times_the_baseline=3,
        times_the_release=1,
    )
    for shape in SHAPES
]
_MAPPED = WriteLoad(
    name="mapped",
    title="field_names, nulls, timestamps and one hash",
    records=500_000,
    data=_labelled,
    catalog_entry=partial(
        catalog_entry, fields=_LABELLED_FIELDS | {"created_at": _TIMESTAMP, "closed_at": _TIMESTAMP}
    ),
    options={
        "field_names": "identifiers",
        "nulls": "drop",
        "timestamps": "epoch_ms",
        "hash_key": "the benchmark's own hash key, no secret",
        "streams": [{"stream": "stream_0", "fields": [{"source": "email", "as": "hash"}]}],
    },
    times_the_baseline=2.5,
)

REAL_RECORDS = [load.benchmark() for load in [_MAPPED, *_REAL_SHAPES]]
SHARED_SERVERS = [load.benchmark() for load in _SHARED_SERVERS]
TIDY_RECORDS = [load.benchmark() for load in [*_TIDY, *_SERVERS]]

"""The key of a document: how it is read, and which keys Convex would take for one another."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import msgspec
from msgspec.structs import astuple

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Cause, Json
from destination_ingress.records.json_text import key_values
from destination_ingress.records.paths import field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.plan.table import TablePlan

Key = tuple[Any, ...]
_WAY_OUT = 'give the field "as": "json" in the option streams, and refresh the stream'


def key_reader(paths: KeyPaths) -> Callable[[Iterable[Json]], Iterator[Key]]:
    """Parses nothing else of the documents. A part that is absent is None."""
    tops = {f"part{i}": name for i, name in enumerate(dict.fromkeys(path[0] for path in paths))}
    fields = [(part, Any, None) for part in tops]
    decode = msgspec.json.Decoder(msgspec.defstruct("Key", fields, rename=tops, gc=False)).decode

    def read_flat(documents: Iterable[Json]) -> Iterator[Key]:
        return map(astuple, map(decode, documents))

    def read_nested(documents: Iterable[Json]) -> Iterator[Key]:
        for values in read_flat(documents):
            yield tuple(key_values(dict(zip(tops.values(), values, strict=True)), paths))

    return read_flat if all(len(path) == 1 for path in paths) else read_nested


def lanes_of(keys: list[Key], lanes: int) -> list[int]:
    try:
        # Python hashes 1 and 1.0 alike, just as Convex takes them for one key.
        return [hash(key) % lanes for key in keys]
    except TypeError:  # A key holds an object or an array, and so takes the first lane.
        return [lanes_of([key], lanes)[0] for key in keys] if len(keys) > 1 else [0]


def are_doubtful(keys: list[Key]) -> list[bool]:
    """Whether each lacks a part, or is of a kind that `mistaken_identity` speaks of."""
    return [
        None in key
        or (type(last := key[-1]) is str and "\0" in last)
        or (type(last) is dict and (not last or "" in last))
        for key in keys
    ]


def mistaken_identity(key: Key, plan: TablePlan, report: Report) -> Cause | None:
    """In a key's last part, Convex's look-up of "a" finds "a\\0b" too, and {} finds {"": 1}."""
    last = key[-1]
    if type(last) is str and "\0" in last:
        what = "a NUL character"
    elif type(last) is dict and (not last or "" in last):
        what = "an object that is empty or has an empty field name"
    else:
        return None
    field = field_label(plan.incoming_key[-1])
    if type(last) is str and "\0" not in last.rstrip("\0"):
        # A column of fixed width pads every value to one length, so no two of its keys meet.
        report.warn_once(
            plan.stream,
            f"key field {field} has values that end in NUL characters. Convex takes keys that "
            f"differ only in those for one row. If yours can, {_WAY_OUT}.",
        )
        return None
    return Cause(
        "inexact_key",
        f"its key field {field} holds {what}, so Convex could take the row of one key for that of "
        f"another. Change the key at the source, or {_WAY_OUT}",
    )

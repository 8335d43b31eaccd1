"""A record, what a target makes of it, and the ways it can be refused. None changes once made."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import msgspec

from connector_kit.catalog import Stream, StreamId

Json = bytes | msgspec.Raw
Label = TypeVar("Label", bound=Hashable)
Item = TypeVar("Item")


class Record(msgspec.Struct, frozen=True, gc=False, eq=False):
    stream: Stream
    position: int  # Its line in the input, from 1.
    data: Json  # The JSON text as the source sent it.
    strict: bool = True  # False when `data` may hold NaN or half a surrogate pair.


@dataclass(frozen=True, slots=True)
class State:
    position: int
    stream: StreamId | None  # None for a GLOBAL or legacy state, which covers every stream.
    text: str  # The whole STATE message, as it came.
    has_id: bool = False  # Only the Airbyte platform gives a state one.


class Payload(msgspec.Struct, frozen=True, gc=False, eq=False):
    """A record, ready to be sent. A target that needs more subclasses it."""

    record: Record
    body: Json  # The JSON that stands for the record in a request.
    lane: Hashable = None  # Payloads of one lane travel in order. Those of None may overtake.
    weight: int = 1  # Its share of `Limits.weight_per_request`.
    deletes: bool = False


class Note(Payload, frozen=True, gc=False):
    """No record, but something that a target must store before the states after it leave."""


@dataclass(frozen=True)
class Cause:
    """Why one record cannot be stored."""

    reason: str  # For machines. Users filter on it, so a value never changes.
    message: str  # For people, and for logs, so it holds no value of the record.
    retryable: bool = False  # Whether the unchanged record could pass on a later try.
    detail: str = ""  # The service's own words. They can quote values, so they are never logged.
    labels: Mapping[str, str] = field(default_factory=dict)  # The service's names for the record.


class Refused(Exception):
    """The record at hand is invalid."""

    def __init__(self, cause: Cause) -> None:
        super().__init__(cause.message)
        self.cause = cause


class Rejection(NamedTuple):
    record: Record
    cause: Cause


class Encoded(NamedTuple):
    """What became of some records. Each list is in the order of the input."""

    payloads: list[Payload]
    rejections: list[Rejection]


def by_stream(records: list[Record]) -> dict[Stream, list[Record]]:
    return grouped([record.stream for record in records], records)


def payloads_by_stream(payloads: list[Payload]) -> dict[Stream, list[Payload]]:
    return grouped([payload.record.stream for payload in payloads], payloads)


def position_of(item: Payload | Rejection) -> int:
    return item.record.position


def grouped(labels: list[Label], items: list[Item]) -> dict[Label, list[Item]]:
    if labels and labels[0] == labels[-1] and labels.count(labels[0]) == len(labels):
        return {labels[0]: items}  # The usual case, and quicker.
    groups = defaultdict(list)
    for label, item in zip(labels, items, strict=True):
        groups[label].append(item)
    return groups

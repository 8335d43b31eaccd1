"""A record on its way through the pipeline, and the ways it can be refused."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeVar

import msgspec

from connector_kit.catalog import Stream

Json = bytes | msgspec.Raw
Label = TypeVar("Label", bound=Hashable)


@dataclass(frozen=True)
class Fault:
    """Why one record cannot be stored."""

    reason: str  # For machines. Users filter on it, so a value never changes.
    message: str  # For people, and for logs, so it holds no value of the record.
    retryable: bool = False  # Whether the unchanged record could pass on a later try.
    detail: str = ""  # The service's own words. They can quote values, so they are never logged.


class Refused(Exception):
    """A record is invalid, or a batch holds one, and none of it was stored."""

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.message)
        self.fault = fault


class Record(msgspec.Struct, gc=False, eq=False):
    stream: Stream
    position: int  # Its line in the input, from 1.
    data: Json  # The JSON text as the source sent it.
    strict: bool = True  # False when `data` may hold NaN or half a surrogate pair.

    # The target's `encode` fills in the rest.
    body: Json = b""
    lane: Hashable = None  # Records of one lane travel in order. Those of None may overtake.
    weight: int = 1  # Its share of `Limits.weight_per_request`.
    deleted: bool = False
    vetted: bool = False  # The target has already looked at it as the cause of a refusal.
    fault: Fault | None = None


def by_stream(records: list[Record]) -> dict[Stream, list[Record]]:
    return grouped([record.stream for record in records], records)


def grouped(labels: list[Label], records: list[Record]) -> dict[Label, list[Record]]:
    if labels and labels[0] == labels[-1] and labels.count(labels[0]) == len(labels):
        return {labels[0]: records}  # The usual case, and quicker.
    groups = defaultdict(list)
    for label, record in zip(labels, records, strict=True):
        groups[label].append(record)
    return groups

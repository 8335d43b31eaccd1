"""What the option `streams` says about one stream."""

from dataclasses import dataclass

from connector_kit.catalog import KeyPaths, Stream
from destination_ingress.plan.options import PlanOptions
from destination_ingress.records.schemas import alternatives, properties_of


@dataclass(frozen=True)
class Choices:
    table: str | None
    key: KeyPaths


def choices_for(stream: Stream, options: PlanOptions) -> Choices:
    entries = [
        entry
        for entry in options.streams
        if entry.stream == stream.name and entry.namespace in (None, stream.namespace)
    ]
    entries.sort(key=lambda entry: entry.namespace is None)
    names = next((entry.key for entry in entries if entry.key), [])
    listed = properties_of(alternatives([stream.schema])) if names else {}
    key = tuple((n,) if n in listed or not listed else tuple(n.split(".")) for n in names)
    return Choices(next((entry.table for entry in entries if entry.table), None), key)

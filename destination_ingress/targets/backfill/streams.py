"""What the catalog and the option `streams` say about one stream."""

from dataclasses import dataclass
from typing import Any

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records import Cause, Refused
from destination_ingress.records.identity import key_texts
from destination_ingress.records.paths import FieldPath, field_label, spellings
from destination_ingress.records.schemas import alternatives, properties_of
from destination_ingress.report.report import Report
from destination_ingress.targets.backfill.settings import StreamRoute

_DOCUMENT_TYPES = {
    "customers": "customer",
    "invoices": "invoice",
    "vendor_bills": "vendor_bill",
    "bank_accounts": "bank_account",
    "bank_transactions": "bank_transaction",
}


@dataclass(frozen=True)
class Endpoint:
    """Where a stream's records go."""

    resource: str  # The middle of their idempotency keys.
    document_type: str
    label: str


@dataclass(frozen=True)
class Key:
    paths: KeyPaths
    # Those from the config that no schema confirms. A misspelt one would be null in every record.
    unconfirmed: KeyPaths = ()

    def texts(self, data: dict[str, Any]) -> list[str | None]:
        parts = key_texts(data, self.paths)
        for path in self.unconfirmed:
            if parts[self.paths.index(path)] is None:
                message = (
                    f"it has no value for {field_label(path)}, a part of its key that the stream's "
                    "schema does not list; check that name under target.streams"
                )
                raise Refused(Cause("missing_key", message))
        return parts


def entry_for(stream: Stream, entries: list[StreamRoute]) -> StreamRoute:
    named = [e for e in entries if e.stream == stream.name.strip()]  # As the config's names are.
    matching = [e for e in named if e.namespace == stream.namespace]
    matching = matching or [e for e in named if e.namespace is None]
    if len(matching) > 1:
        raise ConfigError(f"target.streams lists stream {stream.label} twice. Keep one entry.")
    return matching[0] if matching else StreamRoute.model_construct(stream=stream.name)


def document_type_of(stream: Stream, entry: StreamRoute) -> str:
    if entry.route and not entry.document_type:
        raise ConfigError(
            f"Stream {stream.label} has a route, which a webhook does not use. Give it a "
            "document_type under target.streams instead."
        )
    if found := entry.document_type or _DOCUMENT_TYPES.get(stream.name):
        return found
    raise ConfigError(
        f"Stream {stream.label} has no Backfill document type. Only {', '.join(_DOCUMENT_TYPES)} "
        "have one built in; give it a document_type under target.streams, or leave the stream out."
    )


def key_of(stream: Stream, entry: StreamRoute, report: Report) -> Key:
    own = stream.key or stream.source_defined_key
    if not (own or entry.key):
        raise ConfigError(
            f"Stream {stream.label} has no primary key, and without one a second sync would book "
            "every record again. Pick a key, or give it one under target.streams."
        )
    if not own:
        is_listed = dict(_key_field(stream, name) for name in entry.key)
        return Key(tuple(is_listed), tuple(path for path in is_listed if not is_listed[path]))
    if entry.key and entry.key != [".".join(path) for path in own]:
        report.warn_once(stream, "it has a primary key, so the one in target.streams is not used.")
    return Key(own)


def renames_of(stream: Stream, entry: StreamRoute, *, updates: bool) -> dict[str, str]:
    for names in ([m.source for m in entry.fields], [m.target for m in entry.fields]):
        if repeated := next((name for name in names if names.count(name) > 1), None):
            raise ConfigError(
                f"The field mappings of stream {stream.label} use {quoted(repeated)} twice. Keep "
                "one of them."
            )
    # REST matches a name exactly: one more mapping would make a 409 of each record already sent.
    known = spellings(properties_of(alternatives([stream.schema]))) if updates else {}
    return {known.get(each.source, each.source): each.target for each in entry.fields}


def _key_field(stream: Stream, text: str) -> tuple[FieldPath, bool]:
    """Its path, and whether the schema lists it. A name with a dot wins over a nested path."""
    path: FieldPath = ()
    schemas, rest = [stream.schema], text
    while listed := properties_of(alternatives(schemas)):
        names = spellings(listed)
        if rest in names:
            return (*path, names[rest]), True
        step, _, rest = rest.partition(".")
        if step not in names:
            # A misspelt part of a composite key is always null, which merges distinct documents.
            fields = ", ".join(field_label((*path, name)) for name in list(listed)[:50])
            raise ConfigError(
                f"target.streams gives stream {stream.label} the key {quoted(text)}, but its "
                f"fields are {fields}. Use a field's name in the source."
            )
        path, schemas = (*path, names[step]), listed[names[step]]
    return ((*path, *rest.split(".")) if path else (text,)), False

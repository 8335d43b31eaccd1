"""What the catalog and the option `streams` say about one stream."""

from dataclasses import dataclass

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records.schemas import alternatives, properties_of
from destination_ingress.reporting.report import Report
from destination_ingress.targets.backfill.settings import StreamRoute

_DOCUMENT_TYPES = {
    "customers": "customer",
    "invoices": "invoice",
    "vendor_bills": "vendor_bill",
    "bank_accounts": "bank_account",
    "bank_transactions": "bank_transaction",
}


@dataclass(frozen=True)
class Place:
    """Where a stream's records go."""

    resource: str  # The middle of their idempotency keys.
    document_type: str
    label: str


def entry_for(stream: Stream, entries: list[StreamRoute]) -> StreamRoute:
    matching = [e for e in entries if e.stream == stream.name and e.namespace == stream.namespace]
    matching = matching or [e for e in entries if e.stream == stream.name and e.namespace is None]
    if len(matching) > 1:
        raise ConfigError(f"target.streams lists stream {stream.label} twice. Keep one entry.")
    return matching[0] if matching else StreamRoute.model_construct(stream=stream.name)


def document_type_of(stream: Stream, entry: StreamRoute) -> str:
    if found := entry.document_type or _DOCUMENT_TYPES.get(stream.name):
        return found
    raise ConfigError(
        f"Stream {stream.label} has no Backfill document type. Only {', '.join(_DOCUMENT_TYPES)} "
        "have one built in; give it a document_type under target.streams, or leave the stream out."
    )


def key_of(stream: Stream, entry: StreamRoute, report: Report) -> KeyPaths:
    own = stream.key or stream.source_defined_key
    if not (own or entry.key):
        raise ConfigError(
            f"Stream {stream.label} has no primary key, and without one a second sync would book "
            "every record again. Pick a key, or give it one under target.streams."
        )
    if not own:
        return tuple(dict.fromkeys(_path(stream, name) for name in entry.key))
    if entry.key and entry.key != [".".join(path) for path in own]:
        report.warn_once(stream, "it has a primary key, so the one in target.streams is not used.")
    return own


def renames_of(stream: Stream, entry: StreamRoute) -> dict[str, str]:
    for names in ([m.source for m in entry.fields], [m.target for m in entry.fields]):
        if repeated := next((name for name in names if names.count(name) > 1), None):
            raise ConfigError(
                f"The field mappings of stream {stream.label} use {quoted(repeated)} twice. Keep "
                "one of them."
            )
    return {mapping.source: mapping.target for mapping in entry.fields}


def _path(stream: Stream, name: str) -> tuple[str, ...]:
    """A column with a dot in its name wins over a nested path."""
    listed = properties_of(alternatives([stream.schema]))
    # A config loses the spaces around its values, and a CSV header can have some.
    columns = {column.strip(): column for column in listed} | {column: column for column in listed}
    if not columns or name in columns:
        return (columns.get(name, name),)
    top, *rest = name.split(".")
    if top in columns:
        return (columns[top], *rest)
    # A misspelt part of a composite key is always null, which would merge distinct documents.
    raise ConfigError(
        f"target.streams gives stream {stream.label} the key {quoted(name)}, but its fields are "
        f"{', '.join(map(quoted, list(listed)[:50]))}. Use a field's name in the source."
    )

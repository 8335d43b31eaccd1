"""The configured catalog, as typed values."""

from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec

from connector_kit.errors import ConfigError, quoted

# A stream's namespace and name. An absent, null or empty namespace is None.
StreamId = tuple[str | None, str]
KeyPaths = tuple[tuple[str, ...], ...]
SyncMode = Literal["full_refresh", "incremental"]
WriteMode = Literal["append", "overwrite", "append_dedup"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Stream:
    """Compared by identity, which makes it a cheap dictionary key on the hot path."""

    name: str
    namespace: str | None = None
    sync_mode: SyncMode = "full_refresh"
    mode: WriteMode = "append"
    key: KeyPaths = ()
    schema: dict[str, Any] = field(default_factory=dict)

    @property
    def id(self) -> StreamId:
        return (self.namespace, self.name)

    @property
    def label(self) -> str:
        return stream_label(self.id)


def stream_label(stream: StreamId) -> str:
    namespace, name = stream
    return f"{quoted(name)} of namespace {quoted(namespace)}" if namespace else quoted(name)


class _Described(msgspec.Struct):
    name: str
    namespace: str | None = None
    json_schema: dict[str, Any] | None = None


class _Configured(msgspec.Struct):
    stream: _Described
    destination_sync_mode: WriteMode
    sync_mode: SyncMode = "full_refresh"
    primary_key: list[list[str]] | None = None


class _Catalog(msgspec.Struct):
    streams: list[_Configured]


def parse_catalog(catalog: Any) -> list[Stream]:
    try:
        configured = msgspec.convert(catalog, _Catalog).streams
    except msgspec.ValidationError as error:
        raise ConfigError(
            f"The catalog is not a valid configured catalog: {error}. `destination-ingress "
            "catalog` makes one from the output of a source's `discover`."
        ) from None
    streams: dict[StreamId, Stream] = {}
    for entry in configured:
        stream = Stream(
            name=entry.stream.name,
            namespace=entry.stream.namespace or None,
            sync_mode=entry.sync_mode,
            mode=entry.destination_sync_mode,
            key=tuple(dict.fromkeys(tuple(path) for path in entry.primary_key or () if path)),
            schema=entry.stream.json_schema or {},
        )
        if streams.setdefault(stream.id, stream) is not stream:
            raise ConfigError(f"The catalog lists stream {stream.label} twice. Remove one entry.")
    return list(streams.values())

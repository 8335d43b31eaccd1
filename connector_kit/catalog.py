"""The configured catalog, as typed values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec

from connector_kit.errors import ConfigError, quoted

# A stream's namespace and name. An absent, null or empty namespace is None.
StreamId = tuple[str | None, str]
KeyPaths = tuple[tuple[str, ...], ...]
SyncMode = Literal["full_refresh", "incremental"]
WriteMode = Literal["append", "overwrite", "append_dedup"]
LINES_PER_FILE = 10**10  # A position is this times the number of its file, plus its line.


@dataclass(frozen=True, eq=False, kw_only=True)
class Stream:
    """Compared by identity, which makes it a cheap dictionary key on the hot path."""

    name: str
    namespace: str | None = None
    sync_mode: SyncMode = "full_refresh"
    mode: WriteMode = "append"
    key: KeyPaths = ()
    source_defined_key: KeyPaths = ()
    cursor: tuple[str, ...] = ()
    schema: dict[str, Any] = field(default_factory=dict)
    generation_id: int | None = None
    minimum_generation_id: int | None = None
    sync_id: int | None = None  # The platform's job, which its retries share.
    # It is read from the start this once, to replace its rows. Later syncs go on from its state.
    is_refreshed: bool = False
    deployment_url: str | None = None  # If it is known to be a table of this Convex deployment.
    # A source lists all its fields and may send a key again. A file has each row once, and both
    # it and a program's rows may hold only some of a table's fields.
    origin: Literal["source", "file", "rows"] = "source"
    is_key_chosen: bool = False  # The user named `key`, and did not just take the catalog's.
    # Whether the source may send the records at its position again, as most do.
    repeats_its_boundary: bool = True
    files: Mapping[int, str] = field(default_factory=dict)  # Labels, where a run reads several.

    def line(self, position: int) -> str:
        """Where one of its records is, for a message."""
        number, line = divmod(position, LINES_PER_FILE)
        return f"line {line} of {self.files[number]}" if self.files else f"line {position}"

    @property
    def replaces_rows(self) -> bool:
        return self.mode == "overwrite" or self.is_refreshed

    @property
    def has_generation(self) -> bool:
        """Whether it is the platform that refreshes it, and so may retry the job."""
        return self.is_refreshed and bool(self.minimum_generation_id)

    @property
    def id(self) -> StreamId:
        return (self.namespace, self.name)

    @property
    def label(self) -> str:
        return stream_label(self.id)

    @property
    def full_name(self) -> str:
        """`name`, or `namespace.name`."""
        return ".".join(filter(None, self.id))


def stream_label(stream: StreamId) -> str:
    namespace, name = stream
    return f"{quoted(name)} of namespace {quoted(namespace)}" if namespace else quoted(name)


class _Described(msgspec.Struct):
    name: str
    namespace: str | None = None
    json_schema: dict[str, Any] | None = None
    source_defined_primary_key: Any = None
    default_cursor_field: Any = None


class _Configured(msgspec.Struct):
    stream: _Described
    destination_sync_mode: WriteMode
    sync_mode: SyncMode = "full_refresh"
    primary_key: list[list[str]] | None = None
    cursor_field: Any = None
    generation_id: int | None = None
    minimum_generation_id: int | None = None
    sync_id: int | None = None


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
            key=_key(entry.primary_key),
            source_defined_key=_key(entry.stream.source_defined_primary_key),
            cursor=_path(entry.cursor_field) or _path(entry.stream.default_cursor_field),
            schema=entry.stream.json_schema or {},
            generation_id=entry.generation_id,
            minimum_generation_id=entry.minimum_generation_id,
            sync_id=entry.sync_id,
        )
        if streams.setdefault(stream.id, stream) is not stream:
            raise ConfigError(f"The catalog lists stream {stream.label} twice. Remove one entry.")
    return list(streams.values())


def _key(paths: Any) -> KeyPaths:
    """Lenient, like `_path`: most syncs do not need these, so a malformed one is no error."""
    key = tuple(dict.fromkeys(_path(path) for path in paths if path)) if type(paths) is list else ()
    return key if all(key) else ()


def _path(names: Any) -> tuple[str, ...]:
    return tuple(names) if type(names) is list and all(type(n) is str for n in names) else ()

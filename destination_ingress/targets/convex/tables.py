"""Where a stream goes: its table, its key there, and the names of its fields."""

from dataclasses import dataclass

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.targets.convex.fields import STRIPPED, Fields
from destination_ingress.targets.convex.naming import table_name

REJECTED_TABLE = "airbyte_rejected_records"
_MAX_KEY_PATHS = 15  # An index takes 16 fields, and the server adds _creationTime.


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    stream: Stream
    name: str
    fields: Fields
    key: KeyPaths  # In stored names. Empty unless the stream is deduplicated.
    id_field: str | None  # Gets a unique id. None if the stream is deduplicated.

    @property
    def index(self) -> KeyPaths:
        """What the server matches rows on. Empty for a plain append."""
        return ((self.id_field,),) if self.id_field else self.key


def plan_tables(streams: list[Stream], record_id_field: str | None) -> dict[Stream, Table]:
    by_name: dict[str, Table] = {}
    for stream in streams:
        table = _plan(stream, record_id_field)
        if table.name == REJECTED_TABLE:
            raise ConfigError(
                f"Stream {stream.label} would be written to {quoted(REJECTED_TABLE)}, which is "
                "kept for rejected records. Give the stream a prefix or a namespace."
            )
        if (other := by_name.setdefault(table.name, table)) is not table:
            raise ConfigError(
                f"Streams {other.stream.label} and {stream.label} would both be written to the "
                f"table {quoted(table.name)}. Rename one, or sync it in a connection with another "
                "prefix or namespace."
            )
    return {table.stream: table for table in by_name.values()}


def _plan(stream: Stream, record_id_field: str | None) -> Table:
    is_deduplicated = stream.mode == "append_dedup"
    key = stream.key if is_deduplicated else ()
    if is_deduplicated and not key:
        raise ConfigError(
            f"Stream {stream.label} is set to deduplicate but has no primary key. Pick one, or "
            "switch the stream to Append."
        )
    if len(key) > _MAX_KEY_PATHS:
        raise ConfigError(
            f"The primary key of stream {stream.label} has {len(key)} fields, and Convex allows "
            f"{_MAX_KEY_PATHS}. Pick a shorter key."
        )
    fields = Fields([stream.schema], key, drops_cdc=is_deduplicated)
    id_field = None if is_deduplicated else record_id_field
    listed = {*fields.children, *fields.listed_names.values()}
    if id_field and (id_field in listed or id_field.startswith(STRIPPED)):
        raise ConfigError(
            f"record_id_field is {quoted(id_field)}, but in stream {stream.label} that name is "
            "taken. Choose a name that no stream uses."
        )
    return Table(
        stream=stream,
        name=table_name(stream.id),
        fields=fields,
        key=tuple(_stored_path(fields, path) for path in key),
        id_field=id_field,
    )


def _stored_path(fields: Fields, path: tuple[str, ...]) -> tuple[str, ...]:
    stored = []
    for name in path:
        stored.append(fields.listed_names.get(name) or name)
        fields = fields.children[name]
    return tuple(stored)

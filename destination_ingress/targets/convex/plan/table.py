"""A stream's plan, worked out once. Encoding, `schema`, `merge` and `verify` all read it."""

from dataclasses import dataclass

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records.paths import FieldPath
from destination_ingress.targets.convex.plan.choices import Choices, Defer, Warn, choices_by_stream
from destination_ingress.targets.convex.plan.fields import STRIPPED, UNLISTED, Fields
from destination_ingress.targets.convex.plan.naming import field_name, table_name
from destination_ingress.targets.convex.plan.old_rows import OldRows, how_old_rows_go
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.shape import Shape
from destination_ingress.targets.convex.plan.shaping import shape_stream

REJECTED_TABLE = "airbyte_rejected_records"
STATE_TABLE = "airbyte_sync_state"
GENERATIONS_TABLE = "airbyte_generations"
TABLES_TABLE = "airbyte_tables"
OWN_TABLES = (REJECTED_TABLE, STATE_TABLE, GENERATIONS_TABLE, TABLES_TABLE)
_MAX_KEY_PATHS = 15  # An index takes 16 fields, and the server adds _creationTime.


@dataclass(frozen=True, eq=False, kw_only=True)
class TablePlan:
    stream: Stream
    table: str
    old_rows: OldRows
    shape: Shape | None  # The user's mapping. None if it changes nothing in this stream.
    fields: Fields  # Of the record that the encoder gets, after any mapping.
    declared_key: KeyPaths  # In the source's names, whether or not rows are matched on it.
    # These are empty unless the table has one row for each key: it is deduplicated or merged.
    incoming_key: KeyPaths  # In the source's names.
    source_key: KeyPaths  # In the names of the record that the encoder gets.
    key: KeyPaths  # In stored names.
    id_field: str | None  # Gets a unique id. None if there is a key.
    deletes_rows: bool  # Whether a CDC delete removes a row. If not, it is stored as any record.
    is_key_chosen: bool  # The user named the key. One that came with the catalog may not be one.

    @property
    def index(self) -> KeyPaths:
        """What the server matches rows on. Empty for a plain append."""
        return ((self.id_field,),) if self.id_field else self.key

    @property
    def stored_declared_key(self) -> KeyPaths:
        """Where a row holds the declared key. Empty if the mapping leaves a part of it out."""
        paths = [self.shape.mapped_path(p) if self.shape else p for p in self.declared_key]
        return tuple(_stored_path(self.fields, p) for p in paths if p) if all(paths) else ()

    def source_path(self, path: FieldPath) -> FieldPath:
        """A path in the record that the encoder gets, as the option streams would name it."""
        return self.shape.source_path(path) if self.shape else path


def plan_tables(
    streams: list[Stream],
    options: PlanOptions,
    warn: Warn = lambda _text: None,
    defer: Defer | None = None,
) -> dict[Stream, TablePlan]:
    choices = choices_by_stream(streams, options.streams, warn, defer)
    by_table: dict[str, TablePlan] = {}
    for stream in streams:
        plan = _plan(stream, choices.get(stream, Choices()), options, warn)
        if plan.table in OWN_TABLES:
            kept_for = "rejected records" if plan.table == REJECTED_TABLE else "the connector"
            raise ConfigError(
                f"Stream {stream.label} would be written to {quoted(plan.table)}, which is "
                f"kept for {kept_for}. Give the stream a prefix or a namespace, or choose "
                "its table in the option streams."
            )
        if (other := by_table.setdefault(plan.table, plan)) is not plan:
            raise ConfigError(
                f"Streams {other.stream.label} and {stream.label} would both be written to the "
                f"table {quoted(plan.table)}. Rename one, or choose another table for it in the "
                "option streams."
            )
    return {plan.stream: plan for plan in by_table.values()}


def _plan(stream: Stream, choices: Choices, options: PlanOptions, warn: Warn) -> TablePlan:
    is_deduplicated = stream.mode == "append_dedup"
    key = declared_key = stream.key or stream.source_defined_key or choices.key
    old_rows = how_old_rows_go(stream, options.overwrite_strategy, has_key=bool(key))
    if not is_deduplicated and old_rows is not OldRows.MERGE:
        key = ()
        if choices.key:
            warn(
                f"Stream {stream.label} is neither deduplicated nor merged, so its rows are not "
                "matched on the key that the option streams gives it."
            )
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
    deletes_rows = bool(key) and options.cdc_deletes == "delete"
    shaped = shape_stream(stream, key, choices, options, warn, deletes_rows=deletes_rows)
    fields = Fields([shaped.schema], shaped.key, drops_cdc=deletes_rows)
    id_field = None if key else options.record_id_field
    listed = {*fields.children, *fields.listed_names.values()}
    if id_field and (id_field in listed or id_field.startswith(STRIPPED)):
        raise ConfigError(
            f"record_id_field is {quoted(id_field)}, but in stream {stream.label} that name is "
            "taken. Choose a name that no stream uses."
        )
    return TablePlan(
        stream=stream,
        table=choices.table or table_name(stream.id),
        old_rows=old_rows,
        shape=shaped.shape,
        fields=fields,
        declared_key=declared_key,
        incoming_key=key,
        source_key=shaped.key,
        key=tuple(_stored_path(fields, path) for path in shaped.key),
        id_field=id_field,
        deletes_rows=deletes_rows,
        is_key_chosen=stream.is_key_chosen or (bool(choices.key) and declared_key == choices.key),
    )


def _stored_path(fields: Fields, path: FieldPath) -> FieldPath:
    stored = []
    for name in path:
        stored.append(fields.listed_names.get(name) or field_name(name))
        fields = fields.children.get(name, UNLISTED)
    return tuple(stored)

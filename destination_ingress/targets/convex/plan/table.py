"""A stream's plan, worked out once. Encoding, `schema`, `merge` and `verify` all read it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError, quoted
from connector_kit.own_tables import OWN_TABLES, REJECTED_TABLE
from destination_ingress.records.cdc import CDC_PREFIX, DELETED_AT
from destination_ingress.records.schemas import alternatives
from destination_ingress.targets.convex.plan import checks, naming
from destination_ingress.targets.convex.plan.choices import Choices, Defer, Warn, choices_by_stream
from destination_ingress.targets.convex.plan.declared import Declared, Validator
from destination_ingress.targets.convex.plan.field import FieldPlan
from destination_ingress.targets.convex.plan.old_rows import OldRows, how_old_rows_go
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.references import Reference
from destination_ingress.targets.convex.plan.stored_names import StoredNames

_MAX_KEY_PATHS = 15  # An index takes 16 fields, and the server adds _creationTime.


@dataclass(frozen=True, eq=False, kw_only=True)
class TablePlan:
    stream: Stream
    table: str
    old_rows: OldRows
    root: FieldPlan  # The name and form of each field.
    declared_key: KeyPaths  # In the source's names, whether or not rows are matched on it.
    # These are empty unless the table has one row for each key: it is deduplicated or merged.
    incoming_key: KeyPaths  # In the source's names.
    key: KeyPaths  # In stored names.
    id_field: str | None  # Gets a unique id. None if there is a key.
    deletes_rows: bool  # Whether a CDC delete removes a row. If not, it is stored as any record.
    is_key_chosen: bool  # The user named the key. One that came with the catalog may not be one.
    # The parts that the table has under a name that Convex cannot index. It is then not merged.
    unindexable_key: KeyPaths
    may_be_cdc: bool  # If not, records are spared the search for Debezium's placeholder.
    # Whether its channel leaves the stored value of a field that holds that placeholder.
    passes_placeholders: bool = False
    unlisted_hiding_rules: frozenset[str]  # The `source` of those that the catalog cannot confirm.
    is_partial: bool = False  # It has a key, and the option partial_records.
    references: tuple[Reference, ...] = ()  # These depend on the deployment, so `Graph` adds them.

    @property
    def is_loaded_over(self) -> bool:
        """Whether files or rows update a table, of whose columns they may have only some."""
        is_loaded = self.old_rows is OldRows.KEEP and self.stream.origin != "source"
        return is_loaded and not self.root.options.takes_over(self.table)

    @property
    def mode_name(self) -> str:
        """As `load --mode` spells it."""
        return "overwrite" if self.stream.replaces_rows else "upsert" if self.key else "append"

    @property
    def names(self) -> StoredNames:
        """It grows as records bring new fields."""
        return self.root.table_names

    @property
    def may_repeat_its_key(self) -> bool:
        """Whether only a catalog says that it has a key, and nobody asked for one row for each."""
        is_asked = self.stream.mode == "append_dedup" or self.root.options.dedup_winner == "last"
        return bool(self.key) and not (is_asked or self.is_key_chosen)

    @property
    def needs_tagged_values(self) -> bool:
        """Whether documents can hold an int64 or bytes, which streaming import cannot write."""
        return self.root.holds_tagged_values

    @property
    def index(self) -> KeyPaths:
        """What the server matches rows on. Empty for a plain append."""
        return ((self.id_field,),) if self.id_field else self.key

    @property
    def stored_declared_key(self) -> KeyPaths:
        """Where a row holds the declared key. Empty if the mapping leaves a part of it out."""
        paths = list(map(self.root.stored_path, self.declared_key))
        return tuple(filter(None, paths)) if all(paths) else ()


def plan_tables(
    streams: list[Stream],
    options: PlanOptions,
    warn: Warn = lambda _text: None,
    defer: Defer | None = None,
    *,
    remembered: Callable[[str], str | None] = lambda _table: None,
    columns: Callable[[str], Collection[str]] = lambda _table: (),
    declared: Callable[[str], Validator | None] = lambda _table: None,
) -> dict[Stream, TablePlan]:
    """For a table's name, `remembered` gives an earlier plan's `names.as_json()`, `columns` the
    fields of rows that no such plan wrote, and `declared` its validator in the app's schema.

    `defer` gets the errors that only a record would prove.
    """
    choices = choices_by_stream(streams, options.streams, warn, defer)
    by_table: dict[str, TablePlan] = {}
    for stream in streams:
        chosen = choices.get(stream, Choices())
        table = chosen.table or naming.table_name(stream.id)
        names = StoredNames(remembered(table))
        _fit_names(names, stream, chosen, options, partial(columns, table))
        plan = _plan(stream, table, chosen, options, warn, names, declared(table))
        if plan.unindexable_key and stream.mode != "append_dedup":
            swapping = options.model_copy(update={"overwrite_strategy": "atomic"})
            swapped = _plan(stream, table, chosen, swapping, warn, names, declared(table))
            plan = replace(swapped, unindexable_key=plan.unindexable_key)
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
    if error := checks.undeclared_fields((p.stream, p.table, p.root) for p in by_table.values()):
        if not defer:
            raise error
        defer(error)
    return {plan.stream: plan for plan in by_table.values()}


def table_names(streams: list[Stream], options: PlanOptions) -> list[str]:
    """As `plan_tables` will choose them."""
    choices = choices_by_stream(streams, options.streams, lambda _text: None, lambda _error: None)
    return [choices.get(s, Choices()).table or naming.table_name(s.id) for s in streams]


def _fit_names(
    names: StoredNames,
    stream: Stream,
    choices: Choices,
    options: PlanOptions,
    columns: Callable[[], Collection[str]],
) -> None:
    key_names = {path[0] for path in stream.key or stream.source_defined_key or choices.key}
    if stream.replaces_rows and options.field_names == "identifiers":
        names.forget_unchanged(but=key_names)  # No old row stays, so the option can take effect.
    # Such a field is stored as it is, or as an identifier where rows are matched on it.
    for name in sorted(n for n in key_names if naming.is_plain(n) and not naming.is_identifier(n)):
        if len(found := {name, naming.identifier(name)}.intersection(columns())) == 1:
            names.keep((), name, found.pop())


def _plan(
    stream: Stream,
    table: str,
    choices: Choices,
    options: PlanOptions,
    warn: Warn,
    names: StoredNames,
    validator: Validator | None,
) -> TablePlan:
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
    rules = dict(choices.rules)
    if deletes_rows and DELETED_AT in rules:
        del rules[DELETED_AT]
        warn(
            f"In stream {stream.label}, {DELETED_AT} deletes rows and is never stored, so its "
            'entry in streams has no effect. To keep deleted rows, set cdc_deletes to "flag".'
        )
    root = FieldPlan(
        options=options,
        table_names=names,
        schemas=list(alternatives([stream.schema])),
        declared=Declared([validator] if validator else []),
        rules=rules,
        key=key,
        deletes_rows=deletes_rows,
    )
    checks.refuse_shared_names(stream, root)
    root.settle_listed_names()
    stored_key = tuple(checks.stored_key_path(stream, root, path) for path in key)
    id_field = None if key else options.record_id_field
    if id_field and (
        id_field in root.stored_names(root.listed).values() or id_field.startswith(naming.STRIPPED)
    ):
        raise ConfigError(
            f"record_id_field is {quoted(id_field)}, but in stream {stream.label} that name is "
            "taken. Choose a name that no stream uses."
        )
    return TablePlan(
        stream=stream,
        table=table,
        old_rows=old_rows,
        root=root.without_caches(),
        declared_key=declared_key,
        incoming_key=key,
        key=stored_key,
        unindexable_key=tuple(p for p in stored_key if not all(map(naming.is_identifier, p))),
        id_field=id_field,
        deletes_rows=deletes_rows,
        is_partial=bool(key) and choices.is_partial,
        is_key_chosen=stream.is_key_chosen or (bool(choices.key) and declared_key == choices.key),
        may_be_cdc=bool(key) or not root.listed or any(CDC_PREFIX in n for n in root.listed),
        unlisted_hiding_rules=frozenset(
            rule.source for path, rule in rules.items() if rule.hides and path in choices.unlisted
        ),
    )

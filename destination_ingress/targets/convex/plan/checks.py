"""Mappings that cannot work, found before any record is read."""

from collections.abc import Iterable, Iterator

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records.paths import ITEMS, FieldPath, field_label
from destination_ingress.records.schemas import advice_to_init, items_of
from destination_ingress.targets.convex.plan.field import FieldPlan


def stored_key_path(stream: Stream, root: FieldPlan, path: FieldPath) -> FieldPath:
    stored = root.stored_path(path)
    if not stored or any(r.conversion == "omit" for r in root.along(path)[-1].rules.values()):
        raise ConfigError(
            f"Field {field_label(path)} is in the primary key of stream {stream.label}, so it "
            'cannot be omitted, or lie in a field that is converted. To hide it, use "as": "hash" '
            "on the field itself."
        )
    return stored


def refuse_shared_names(stream: Stream, parent: FieldPlan) -> None:
    """A slug gives way to a target, but a second target or a field's own name does not."""
    if not parent.rules:
        return
    owners: dict[str, str] = {}
    ruled = [path for path in parent.rules if "." not in path]
    for name in dict.fromkeys([*parent.listed, *parent.key_names, *ruled]):
        new, rule = parent.wanted_name(name), parent.rules.get(name)
        is_slug = new != name and not (rule and rule.target)
        if new and not is_slug and (other := owners.setdefault(new, name)) != name:
            raise ConfigError(
                f"In stream {stream.label}, fields {field_label((*parent.path, other))} and "
                f"{field_label((*parent.path, name))} would both be stored as {quoted(new)}. Give "
                "one of them another target, or omit it."
            )
    heads = (path.partition(".")[0] for path in parent.rules if "." in path)
    for name in dict.fromkeys([*parent.listed, *heads]):
        refuse_shared_names(stream, parent.child(name))
    if items_of(parent.schemas):
        refuse_shared_names(stream, parent.items)


def _undeclared(root: FieldPlan) -> Iterator[FieldPath]:
    """Those that the catalog lists, and that the app's schema.ts has no room for."""
    for parent in root.containers() if root.declared else ():
        if parent.declared.is_strict and parent.declared_kinds:
            for name, stored in parent.stored_names(parent.listed).items():
                if stored is not None and stored not in parent.declared.fields:
                    yield (*parent.path, name)


def undeclared_fields(tables: Iterable[tuple[Stream, str, FieldPlan]]) -> ConfigError | None:
    """One error for all of them."""
    found = [(s, table, paths) for s, table, root in tables if (paths := [*_undeclared(root)])]
    if not found:
        return None
    findings = [
        f"Table {quoted(table)} in the app's schema.ts does not declare these fields of stream "
        f"{stream.label}: {', '.join(map(field_label, paths))}."
        for stream, table, paths in found
    ]
    stream, _, (path, *_) = found[0]
    source = ".".join(step for step in path if step != ITEMS)
    rule = f'{{"source": {quoted(source)}, "as": "omit"}}'
    return ConfigError(
        f"{' '.join(findings)} Declare them, give each the declared name as its target, or omit "
        f'each, as in "streams": [{{"stream": {quoted(stream.name)}, "fields": [{rule}]}}].'
        + advice_to_init(stream.schema)
    )

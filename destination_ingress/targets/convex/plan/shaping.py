"""A stream's schema and key as they are after the user's mapping, which is checked on the way."""

from typing import Any, NamedTuple

from connector_kit.catalog import KeyPaths, Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.records.schemas import (
    UNIONS,
    alternatives,
    items_of,
    kinds_of,
    properties_of,
)
from destination_ingress.targets.convex.plan.choices import Choices, Warn
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.convex.plan.shape import Shape

# A keyword of our own. Any other number is stored as a string when a float64 cannot hold it.
ALWAYS_FLOAT = "x-always-float64"


class Shaped(NamedTuple):
    shape: Shape | None  # None if the mapping changes nothing in this stream.
    schema: Any
    key: KeyPaths


def shape_stream(
    stream: Stream,
    key: KeyPaths,
    choices: Choices,
    options: PlanOptions,
    warn: Warn,
    *,
    deletes_rows: bool,
) -> Shaped:
    if not (choices.rules or options.reshapes_every_stream):
        return Shaped(None, stream.schema, key)
    rules = dict(choices.rules)
    if deletes_rows and DELETED_AT in rules:
        del rules[DELETED_AT]
        warn(
            f"In stream {stream.label}, {DELETED_AT} deletes rows and is never stored, so its "
            'entry in streams has no effect. To keep deleted rows, set cdc_deletes to "flag".'
        )
    schemas = list(alternatives([stream.schema]))
    shape = Shape(options=options, schemas=schemas, rules=rules, key=key, deletes_rows=deletes_rows)
    if not shape.changes_contents:
        return Shaped(None, stream.schema, key)
    _refuse_shared_names(stream, shape)
    schema = _schema(stream.schema, shape)
    mark = shape.names.get(DELETED_AT)  # The shape may list it where the catalog does not.
    if mark and DELETED_AT not in properties_of(schemas):
        schema["properties"] = _listed(schema) | {mark: _schema({}, shape.child(DELETED_AT))}
    return Shaped(shape, schema, tuple(_key_path(stream, shape, path) for path in key))


def _listed(schema: dict[str, Any]) -> dict[str, Any]:
    properties = schema.get("properties")
    return properties if isinstance(properties, dict) else {}


def _schema(schema: Any, shape: Shape) -> Any:
    if conversion := shape.conversion:
        null = ["null"] * ("null" in kinds_of(shape.schemas))
        if conversion in ("number", "epoch_ms"):
            return {"type": ["number", *null], ALWAYS_FLOAT: True}
        return {"type": ["string", *null]}
    if not isinstance(schema, dict):
        return schema
    changes: dict[str, Any] = {
        keyword: [_schema(member, shape) for member in schema[keyword]]
        for keyword in UNIONS
        if isinstance(schema.get(keyword), list)
    }
    if listed := _listed(schema):
        changes["properties"] = {
            new: _schema(child, shape.child(name))
            for name, child in listed.items()
            if (new := shape.names[name]) is not None
        }
    if items := items_of([schema]):
        changes["items"] = [_schema(item, shape.items) for item in items]
    if shape.listed and shape.options.unlisted_fields == "drop":
        changes["additionalProperties"] = not shape.drops_unlisted
    return schema | changes if changes else schema


def _key_path(stream: Stream, shape: Shape, path: FieldPath) -> FieldPath:
    mapped = shape.mapped_path(path)
    if not mapped or any(r.conversion == "omit" for r in shape.along(path)[-1].rules.values()):
        raise ConfigError(
            f"Field {field_label(path)} is in the primary key of stream {stream.label}, so it "
            'cannot be omitted, or lie in a field that is converted. To hide it, use "as": "hash" '
            "on the field itself."
        )
    return mapped


def _refuse_shared_names(stream: Stream, shape: Shape) -> None:
    """A slug gives way to a target, but a second target or a field's own name does not."""
    if not shape.rules:
        return
    owners: dict[str, str] = {}
    ruled = [path for path in shape.rules if "." not in path]
    for name in dict.fromkeys([*shape.listed, *shape.key_names, *ruled]):
        new, rule = shape.wanted_name(name), shape.rules.get(name)
        is_slug = new != name and not (rule and rule.target)
        if new and not is_slug and (other := owners.setdefault(new, name)) != name:
            raise ConfigError(
                f"In stream {stream.label}, fields {field_label((*shape.path, other))} and "
                f"{field_label((*shape.path, name))} would both be stored as {quoted(new)}. Give "
                "one of them another target, or omit it."
            )
    heads = (path.partition(".")[0] for path in shape.rules if "." in path)
    for name in dict.fromkeys([*shape.listed, *heads]):
        _refuse_shared_names(stream, shape.child(name))
    if items_of(shape.schemas):
        _refuse_shared_names(stream, shape.items)

"""Describes tables for export: JSON Schemas and column names."""

from collections.abc import Mapping
from typing import Any

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError
from local_convex.storage.formats import Format
from local_convex.storage.schema import Schema, Validator, children, literal_of, spelt
from local_convex.storage.shapes import Shape
from local_convex.values import SYSTEM_FIELDS

JsonSchema = dict[str, Any]
_LITERAL_TYPES = {bool: "boolean", str: "string", int: "bigint"}


def by_component(
    deployment: Deployment, format: Format, *, extra_properties: Mapping[str, JsonSchema]
) -> dict[str, dict[str, JsonSchema]]:
    """One table that cannot be described fails the whole call, as it does in Convex."""
    result: dict[str, dict[str, JsonSchema]] = {"": {}}
    with deployment.transaction(read_only=True) as tx:
        tablets = sorted(tx.tablets(), key=lambda tablet: (tablet.component, tablet.name))
        tables = {tablet.number: tablet.name for tablet in tablets}
        for tablet in tablets:
            shape = tx.shape(tablet)
            if shape.record_like:
                schema = _declared(None if tablet.component else tx.schema, tablet.name, format)
            else:
                schema = _inferred_object(shape, format, tables)
            schema["properties"] |= {"_creationTime": {"type": "number"}, "_id": _id(tablet.name)}
            schema["properties"] |= extra_properties
            schema["required"] = sorted({*schema["required"], *SYSTEM_FIELDS})
            schema["$schema"] = "http://json-schema.org/draft-07/schema#"
            result.setdefault(tablet.component, {})[tablet.name] = schema
    return result


def column_names(deployment: Deployment) -> dict[str, list[dict[str, Any]]]:
    result: dict[str, list[dict[str, Any]]] = {}
    with deployment.transaction(read_only=True) as tx:
        for tablet in sorted(tx.tablets(), key=lambda tablet: tablet.name):
            shape = tx.shape(tablet)
            columns = sorted({*SYSTEM_FIELDS, *shape.fields})
            entry = {"name": tablet.name, "columns": columns}
            result.setdefault(tablet.component, []).append(entry)
    return result


def _inferred(shape: Shape, format: Format, tables: Mapping[int, str]) -> JsonSchema:
    variants = []
    for kind in sorted(shape.kinds):
        if kind == "object":
            variants.append({} if shape.record_like else _inferred_object(shape, format, tables))
        elif kind == "array":
            inner = shape.elements
            items = _inferred(inner, format, tables) if inner and inner.kinds else False
            variants.append({"type": "array", "items": items})
        elif kind == "string":
            names = sorted({tables.get(number or 0, "") for number in shape.id_tables()})
            variants += [_id(name) if name else {"type": "string"} for name in names]
        else:
            variants.append(_plain(kind, format, special_floats=shape.special_floats > 0))
    return variants[0] if len(variants) == 1 else {"anyOf": variants}


def _inferred_object(shape: Shape, format: Format, tables: Mapping[int, str]) -> JsonSchema:
    return _object(
        {name: _inferred(field, format, tables) for name, field in sorted(shape.fields.items())},
        list(filter(shape.is_required, shape.fields)),
    )


def _declared(schema: Schema | None, table: str, format: Format) -> JsonSchema:
    problem = f'The documents of "{table}" have no single object shape'
    if schema is None:
        raise ConvexError("NoSchemaForExport", f"{problem}, and no schema is declared.")
    match schema.document_type(table):
        case None:
            raise ConvexError("NoTableDefinitionForExport", f"{problem}, nor a declared type.")
        case {"type": "any"}:
            return _object({}, [])
        case {"type": "object"} as validator if not _has_union_of_objects(validator):
            return _validated(validator, format)
    raise ConvexError("UnsupportedSchemaForExport", f"{problem}, nor has its declared type.")


def _has_union_of_objects(validator: Validator) -> bool:
    inner = [] if validator["type"] == "record" else children(validator)
    objects = sum(child["type"] == "object" for child in inner)
    return (validator["type"] == "union" and objects > 1) or any(map(_has_union_of_objects, inner))


def _validated(validator: Validator, format: Format) -> JsonSchema:
    match validator["type"]:
        case "any":
            return {}
        case "record":
            keys, values = children(validator)
            return {
                "type": "object",
                "$description": f"Record with keys of type {spelt(keys)}",
                # No valid JSON Schema has a schema as its `type`, but this is what Convex sends.
                "additionalProperties": {"type": _validated(values, format)},
            }
        case "id":
            return _id(validator["tableName"])
        case "literal":
            kind = _LITERAL_TYPES.get(type(literal_of(validator)), "number")
            return _plain(kind, format, special_floats=True)
        case "array":
            return {"type": "array", "items": _validated(validator["value"], format)}
        case "union":
            return {"anyOf": [_validated(variant, format) for variant in validator["value"]]}
        case "object":
            fields = validator["value"]
            return _object(
                {name: _validated(field["fieldType"], format) for name, field in fields.items()},
                [name for name, field in fields.items() if not field.get("optional")],
            )
        case kind:
            return _plain(kind, format, special_floats=True)


def _plain(kind: str, format: Format, *, special_floats: bool = False) -> JsonSchema:
    clean = format is Format.CLEAN
    match kind:
        case "bigint" | "commitTs":
            if clean:
                return {"$description": "int64 represented as base10 string", "type": "string"}
            tag = format.integer_tag
            return {"$description": "int64"} | (
                _packed(tag, "int64") if tag else {"type": "number"}
            )
        case "bytes":
            encoding = {"type": "string"} if clean else _tagged("$bytes", {"type": "string"})
            return {"$description": "base64 bytes"} | encoding
        case "number" if special_floats:
            special = {"type": "string"} if clean else _packed("$float", "float64")
            zero = "-0, " if format.integer_tag else ""
            described = special | {"$description": f"{zero}-inf, inf, or NaN"}
            return {"$description": "float64", "anyOf": [{"type": "number"}, described]}
        case "set" | "map":
            return {"$description": kind.title()} | _tagged(f"${kind}", {"type": "array"})
    return {"type": kind}


def _packed(tag: str, number: str) -> JsonSchema:
    return _tagged(tag, {"$description": f"{number} -> little-endian -> base64", "type": "string"})


def _tagged(tag: str, content: JsonSchema) -> JsonSchema:
    return {"type": "object", "properties": {tag: content}}


def _id(table: str) -> JsonSchema:
    return {"$description": f"Id({table})", "type": "string"}


def _object(properties: dict[str, JsonSchema], required: list[str]) -> JsonSchema:
    return {
        "type": "object",
        "properties": properties,
        "additionalProperties": False,
        "required": sorted(required),
    }

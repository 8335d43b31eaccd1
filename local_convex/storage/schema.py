"""The app's declared schema, in the shape that `get_schema` returns."""

import base64
import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from local_convex.errors import ConvexError
from local_convex.values import Document, to_text, user_fields

Validator = dict[str, Any]
TableOfId = Callable[[str], str | None]

_SCALARS: dict[str, type] = {
    "null": type(None),
    "number": float,
    "bigint": int,
    "commitTs": int,
    "boolean": bool,
    "string": str,
    "bytes": bytes,
}
_STAGED = ("stagedDbIndexes", "stagedSearchIndexes", "stagedVectorIndexes")
_INDEX_LISTS = ("indexes", "searchIndexes", "vectorIndexes", *_STAGED)


class _Mismatch(NamedTuple):
    path: str
    value: Any
    validator: Validator


class Schema:
    def __init__(self, declared: Any) -> None:
        """Raises ValueError if `declared` is not a schema."""
        try:
            self.tables = {table["tableName"]: _completed(table) for table in declared["tables"]}
        except KeyError as error:
            raise ValueError(f"the schema lacks the key {error}") from None
        except (TypeError, AttributeError):
            raise ValueError('a schema looks like {"tables": [{"tableName": ...}]}') from None
        self.declared: dict[str, Any] = declared
        self._enforced = bool(declared.get("schemaValidation", True))

    def as_served(self) -> dict[str, Any]:
        tables = [self.tables[name] for name in sorted(self.tables)]
        return {"tables": tables, "schemaValidation": self._enforced}

    def document_type(self, table: str) -> Validator | None:
        return self.tables[table]["documentType"] if table in self.tables else None

    def tables_with_ids_of(self, table: str) -> list[str]:
        def refers(validator: Validator) -> bool:
            is_its_id = validator["type"] == "id" and validator["tableName"] == table
            return is_its_id or any(map(refers, children(validator)))

        return [name for name in self.tables if (v := self.document_type(name)) and refers(v)]

    def optional_fields(self, table: str) -> set[str]:
        """At the top level, in any variant of the table's documents."""
        validator = self.document_type(table) or {"type": "any"}
        variants = children(validator) if validator["type"] == "union" else [validator]
        objects = [variant["value"] for variant in variants if variant["type"] == "object"]
        return {name for fields in objects for name in fields if fields[name]["optional"]}

    def staged_indexes(self, table: str) -> list[str]:
        lists = self.tables.get(table, {})
        return sorted(_index_name(index) for kind in _STAGED for index in lists.get(kind, ()))

    def enforce(self, table: str, document: Document, table_of_id: TableOfId) -> None:
        validator = self.document_type(table)
        if not self._enforced or validator is None:
            return
        if fault := _mismatch(user_fields(document), validator, table_of_id, ""):
            # Convex quotes the value too, and a client has to keep it out of its logs.
            place = f"Path: {fault.path}\n" if fault.path else ""
            raise ConvexError(
                "SchemaEnforcementError",
                f'The schema of table "{table}" does not admit this document.\n'
                f"{place}Value: {to_text(fault.value)}\nValidator: {spelt(fault.validator)}",
            )


def spelt(validator: Validator) -> str:
    """As `schema.ts` would have it."""
    kind = validator["type"]
    match kind:
        case "id":
            inside = to_text(validator["tableName"])
        case "literal":
            inside = to_text(validator["value"])
        case "object":
            fields = validator["value"].items()
            inside = "{" + ", ".join(f"{n}: {spelt(f['fieldType'])}" for n, f in fields) + "}"
        case _:
            inside = ", ".join(map(spelt, children(validator)))
    name = {"number": "float64", "bigint": "int64"}.get(kind, kind)
    return f"v.{name}({inside})"


def literal_of(validator: Validator) -> Any:
    match validator["value"]:
        case {"$integer": str(encoded)}:
            return int.from_bytes(base64.b64decode(encoded), "little", signed=True)
        case literal:
            return literal


def _completed(table: dict[str, Any]) -> dict[str, Any]:
    """A table's definition with what Convex adds to it when the schema is deployed."""
    result: dict[str, Any] = {"tableName": table["tableName"], "documentType": None}
    # Indexes are only handed back, so one that is incomplete is no reason to refuse a schema.
    for kind in _INDEX_LISTS:
        indexes = [dict(index) for index in table.get(kind) or () if isinstance(index, dict)]
        result[kind] = sorted(indexes, key=_index_name)
    for index in (*result["indexes"], *result["stagedDbIndexes"]):
        fields = [field for field in index.get("fields") or () if field != "_creationTime"]
        index["fields"] = [*fields, "_creationTime"]
    if table.get("documentType"):
        validator = copy.deepcopy(table["documentType"])
        _complete_validator(validator)
        result["documentType"] = _for_documents(validator)
    return result


def _index_name(index: dict[str, Any]) -> str:
    return str(index.get("indexDescriptor"))


def _for_documents(validator: Validator) -> Validator:
    match validator:
        case {"type": "union", "value": [only]}:
            return _for_documents(only)
        case {"type": "union", "value": variants}:
            return {"type": "union", "value": list(map(_for_documents, variants))}
        case {"type": "object", "value": fields}:
            return {"type": "object", "value": user_fields(fields)}
    return validator


def children(validator: Validator) -> list[Validator]:
    match validator:
        case {"type": "array", "value": element}:
            return [element]
        case {"type": "union", "value": list(variants)}:
            return variants
        case {"type": "object", "value": dict(fields)}:
            return [field["fieldType"] for field in fields.values()]
        case {"type": "record", "keys": keys, "values": values}:
            return [keys, values["fieldType"]]
        case {"type": "literal", "value": _} | {"type": "id", "tableName": str()}:
            return []
        case {"type": str(kind)} if kind == "any" or kind in _SCALARS:
            return []
    raise ValueError(f"{to_text(validator)} is not a validator")


def _complete_validator(validator: Validator) -> None:
    """Raises ValueError for what is not one."""
    for child in children(validator):
        _complete_validator(child)
    if validator["type"] == "literal" and type(validator["value"]) is int:
        validator["value"] = float(validator["value"])
    elif validator["type"] == "object":
        for field in validator["value"].values():
            field.setdefault("optional", False)


def _mismatch(
    value: Any, validator: Validator, table_of_id: TableOfId, path: str
) -> _Mismatch | None:
    """The first part of the value that its validator does not admit."""
    parts: list[tuple[str, Any, Validator]] = []
    match validator["type"]:
        case "any":
            fits = True
        case "literal":
            fits = to_text(value) == to_text(literal_of(validator))
        case "id":
            fits = isinstance(value, str) and table_of_id(value) == validator["tableName"]
        case "union":
            fits = not all(_mismatch(value, v, table_of_id, path) for v in validator["value"])
        case "array":
            if fits := isinstance(value, list):
                parts = [(f"[{n}]", item, validator["value"]) for n, item in enumerate(value)]
        case "record":
            if fits := isinstance(value, dict):
                keys, values = children(validator)
                parts = [(".keys()", name, keys) for name in value]
                parts += [(".values()", item, values) for item in value.values()]
        case "object":
            fields = validator["value"]
            required = {name for name, field in fields.items() if not field.get("optional")}
            if fits := isinstance(value, dict) and required <= value.keys() <= fields.keys():
                parts = [(f".{n}", value[n], fields[n]["fieldType"]) for n in sorted(value)]
        case kind:
            fits = type(value) is _SCALARS[kind]
    if not fits:
        return _Mismatch(path, value, validator)
    faults = (_mismatch(part, inner, table_of_id, path + step) for step, part, inner in parts)
    return next(filter(None, faults), None)

"""The app's schema.ts, as `get_schema` describes it, applied to a document ahead of the server.

In doubt it accepts, and leaves the verdict to the server.
"""

import re
from typing import Any

import msgspec

from connector_kit.catalog import KeyPaths
from connector_kit.errors import quoted
from destination_ingress.records import Cause, Payload, Rejection
from destination_ingress.records.cdc import PLACEHOLDER
from destination_ingress.records.paths import ITEMS, FieldPath, field_label

SCHEMA_MISMATCH = "schema_mismatch"
# An int64 and bytes are each an object with one member, whose name is a tag.
_TAGS: dict[str, type] = {"$integer": type("Int64", (), {}), "$bytes": bytes}
_TYPES: dict[str, tuple[type, ...]] = {
    "null": (type(None),),
    "number": (int, float),
    "boolean": (bool,),
    "string": (str,),
    "id": (str,),
    "array": (list,),
    "object": (dict,),
    "record": (dict,),
    "bigint": (_TAGS["$integer"],),
    "bytes": (_TAGS["$bytes"],),
    "commitTs": (),
}
# From crates/value/src/id_v6.rs in Convex's source: 19 to 23 bytes in Crockford's base 32.
ID = re.compile("[0-9a-hjkmnp-tv-z]{31,37}")


class DeclaredSchema:
    def __init__(self, schema: dict[str, Any]) -> None:
        self._tables = {table["tableName"]: table for table in schema.get("tables", [])}
        enforced = self._tables if schema.get("schemaValidation") else {}
        self._validators = {
            name: table["documentType"]
            for name, table in enforced.items()
            if table.get("documentType")
        }
        self._for_patches: dict[str, dict[str, Any]] = {}

    def validator(self, table: str) -> dict[str, Any] | None:
        """What Convex holds the table's documents to. None if it takes any."""
        return self._validators.get(table)

    def fields(self, table: str) -> set[str] | None:
        """The only top-level fields that a row can have. None if it can have others."""
        validator = self._validators.get(table, {"type": "any"})
        members = validator["value"] if validator["type"] == "union" else [validator]
        if any(member["type"] != "object" for member in members):
            return None
        return {name for member in members for name in member["value"]}

    def referrers(self, table: str) -> list[str]:
        """The other tables that declare a `v.id` of it, whether or not that is enforced."""
        return [
            name
            for name, other in self._tables.items()
            if name != table and _refers_to(other.get("documentType"), table)
        ]

    def staged_indexes(self, table: str) -> list[str]:
        kinds = ("stagedDbIndexes", "stagedSearchIndexes", "stagedVectorIndexes")
        declared = self._tables.get(table, {})
        return [index["indexDescriptor"] for kind in kinds for index in declared.get(kind) or ()]

    def declares(self, table: str) -> bool:
        return table in self._validators

    @property
    def tables(self) -> list[str]:
        return list(self._tables)

    def document_type(self, table: str) -> dict[str, Any] | None:
        """Whether or not it is enforced."""
        document: dict[str, Any] | None = self._tables.get(table, {}).get("documentType")
        return document

    def indexes(self, table: str) -> dict[str, KeyPaths]:
        return {
            index["indexDescriptor"]: tuple(
                tuple(name.split(".")) for name in index["fields"] if name != "_creationTime"
            )
            for index in self._tables.get(table, {}).get("indexes") or ()
        }

    def index_on(self, table: str, key: KeyPaths) -> str | None:
        """One that begins with the key."""
        indexes = self.indexes(table).items()
        return next((name for name, paths in indexes if key and paths[: len(key)] == key), None)

    def rejections(
        self, table: str, payloads: list[Payload], *, is_patch: bool = False
    ) -> list[Rejection]:
        if not self.declares(table):
            return []
        documents = (msgspec.json.decode(payload.body) for payload in payloads)
        causes = (self.cause(table, document, is_patch=is_patch) for document in documents)
        return [Rejection(p.record, f) for p, f in zip(payloads, causes, strict=True) if f]

    def cause(self, table: str, document: Any, *, is_patch: bool = False) -> Cause | None:
        """A patch may lack any field, since the stored row may have it."""
        validator = self._validators[table]
        if is_patch:
            if table not in self._for_patches:
                self._for_patches[table] = _all_optional(validator)
            validator = self._for_patches[table]
            document = {name: value for name, value in document.items() if value != PLACEHOLDER}
        if problem := _problem(document, validator, ()):
            return schema_cause(
                f"table {quoted(table)} in the app's schema.ts refuses it: {problem}"
            )
        return None


def _all_optional(validator: dict[str, Any]) -> dict[str, Any]:
    if validator["type"] == "union":
        return validator | {"value": list(map(_all_optional, validator["value"]))}
    if validator["type"] != "object":
        return validator
    fields = validator["value"].items()
    return validator | {"value": {name: field | {"optional": True} for name, field in fields}}


def schema_cause(message: str, detail: str = "") -> Cause:
    """Retryable, since the same record passes once the app's schema allows it."""
    return Cause(SCHEMA_MISMATCH, message, retryable=True, detail=detail)


def _refers_to(part: Any, table: str) -> bool:
    if isinstance(part, dict):
        is_id = part.get("type") == "id" and part.get("tableName") == table
        return is_id or _refers_to(list(part.values()), table)
    return isinstance(part, list) and any(_refers_to(each, table) for each in part)


def _problem(value: Any, validator: dict[str, Any], path: FieldPath) -> str | None:
    kind = validator["type"]
    if kind in _TYPES and _type_of(value) not in _TYPES[kind]:
        return f"{_subject(path)} must be of type {kind}"
    match kind:
        case "literal" if not _may_equal(value, validator["value"]):
            return f"{_subject(path)} must be the declared literal"
        case "id" if not ID.fullmatch(value):
            return f"{_subject(path)} must be the _id of a row in {quoted(validator['tableName'])}"
        case "union":
            return _union_problem(value, validator["value"], path)
        case "array":
            return _first_problem(value, validator["value"], (*path, ITEMS))
        case "record":
            return _first_problem(value.values(), validator["values"]["fieldType"], (*path, "*"))
        case "object":
            return _object_problem(value, validator["value"], path)
    return None


def _union_problem(value: Any, options: list[dict[str, Any]], path: FieldPath) -> str | None:
    """The problem lies within the member that the value comes closest to."""
    problems = []
    for option in options:
        if not (problem := _problem(value, option, path)):
            return None
        if _type_of(value) in _TYPES.get(option["type"], ()) or option["type"] == "union":
            problems.append((_distance(value, option), problem))
    if problems:
        return min(problems, key=lambda pair: pair[0])[1]
    kinds = " or ".join(dict.fromkeys(option["type"] for option in options))
    return f"{_subject(path)} matches no member of the declared union ({kinds})"


def _distance(value: Any, validator: dict[str, Any]) -> tuple[int, int]:
    """A literal field is how an app tells the objects of a union apart, so it counts first."""
    if validator["type"] != "object":
        return (0, 0)
    fields = validator["value"]
    wrong = [
        name
        for name, field in fields.items()
        if field["fieldType"]["type"] == "literal"
        and name in value
        and _problem(value[name], field["fieldType"], ())
    ]
    return (len(wrong), len(value.keys() ^ fields.keys()))


def _object_problem(value: dict[str, Any], fields: dict[str, Any], path: FieldPath) -> str | None:
    for name, field in fields.items():
        if name in value:
            if problem := _problem(value[name], field["fieldType"], (*path, name)):
                return problem
        elif not field.get("optional") and (path or not name.startswith("_")):
            return f"{_subject((*path, name))} is required"
    if undeclared := value.keys() - fields.keys():
        return f"{_subject((*path, min(undeclared)))} is not declared"
    return None


def _first_problem(items: Any, validator: dict[str, Any], path: FieldPath) -> str | None:
    return next(filter(None, (_problem(item, validator, path) for item in items)), None)


def _may_equal(value: Any, literal: Any) -> bool:
    if isinstance(literal, dict):  # An int64, or a float that JSON cannot write, such as -0.0.
        return value == literal or ("$float" in literal and type(value) in _TYPES["number"])
    return bool(value == literal) and isinstance(value, bool) == isinstance(literal, bool)


def _type_of(value: Any) -> type:
    is_single = type(value) is dict and len(value) == 1
    return _TAGS.get(next(iter(value)), dict) if is_single else type(value)


def _subject(path: FieldPath) -> str:
    return f"field {field_label(path)}" if path else "the document"

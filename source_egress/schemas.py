"""A stream's JSON Schema, from the server's schema of a table or from its documents."""

from collections.abc import Mapping
from typing import Any

Schema = dict[str, Any]

_SYSTEM_FIELDS: Schema = {
    "_id": {"type": "string"},
    "_creationTime": {"type": "number"},
    "_ts": {"type": "integer"},
    "_deleted": {"type": "boolean"},
    "_table": {"type": "string"},
    "_component": {"type": "string"},
    "_ab_cdc_lsn": {"type": "number"},
    "_ab_cdc_updated_at": {"type": "string"},
    "_ab_cdc_deleted_at": {"anyOf": [{"type": "string"}, {"type": "null"}]},
}
# What each encoding of `convex_json` is, once `values.plain` has decoded it.
_DECODED: dict[str, Schema] = {
    "$int": {"type": "string"},
    "$integer": {"type": "string"},
    "$bytes": {"type": "string"},
    "$id": {"type": "string"},
    "$float": {"type": ["number", "string"]},
    "$set": {"type": "array"},
    "$map": {"type": "array"},
}
_JSON_TYPES = {
    bool: "boolean",
    int: "number",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}


def stream_schema(fields: Mapping[str, Schema]) -> Schema:
    """Nothing is required, since a delete holds none of the document's fields."""
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "type": "object",
        "additionalProperties": True,
        "properties": {**_SYSTEM_FIELDS, **fields},
    }


def described_fields(
    table_schema: object, *, nulls_special_floats: bool = False
) -> dict[str, Schema]:
    fields: dict[str, Schema] = _loosened(table_schema, nulls_special_floats).get("properties", {})
    fields.pop("_creationTime", None)  # Which is never special.
    return fields


def _loosened(schema: object, nulls_special_floats: bool) -> Schema:
    """The server describes the documents of today, and the next one may differ.

    So no object is closed and no field is required. "Never" (`false`) becomes "anything", and so
    does "only null".
    """
    if not isinstance(schema, dict) or schema.get("type") == "null":
        return {}
    properties = schema.get("properties")
    properties = properties if isinstance(properties, dict) else {}
    is_float = schema.get("type") == "number" or schema.get("$description") == "float64"
    if nulls_special_floats and (is_float or "$float" in properties):
        return {"type": ["null", "number"]}
    if encoding := next((name for name in properties if name in _DECODED), None):
        return dict(_DECODED[encoding])
    loose = {keyword: value for keyword, value in schema.items() if keyword != "required"}
    if "properties" in loose:
        loose["properties"] = {
            name: _loosened(field, nulls_special_floats) for name, field in properties.items()
        }
    if "additionalProperties" in loose:
        loose["additionalProperties"] = True
    if "items" in loose:
        loose["items"] = _loosened(loose["items"], nulls_special_floats)
    if "anyOf" in loose:
        loose["anyOf"] = [
            option if option == {"type": "null"} else _loosened(option, nulls_special_floats)
            for option in loose["anyOf"]
        ]
    return loose


class Sample:
    """The top-level fields of some documents, and the types seen in each."""

    def __init__(self, known_fields: list[str]) -> None:
        self._types: dict[str, set[type]] = {name: set() for name in known_fields}

    def add(self, document: Mapping[str, object]) -> None:
        for name, value in document.items():
            self._types.setdefault(name, set()).add(type(value))

    def fields(self) -> dict[str, Schema]:
        return {
            name: _nullable({_JSON_TYPES[kind] for kind in kinds if kind in _JSON_TYPES})
            for name, kinds in sorted(self._types.items())
            if name not in _SYSTEM_FIELDS
        }


def _nullable(types: set[str]) -> Schema:
    return {"type": ["null", *sorted(types)]} if types else {}

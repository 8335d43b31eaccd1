"""The app's declared schema, in the shape that `get_schema` returns."""

from collections.abc import Callable
from typing import Any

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


class Schema:
    def __init__(self, declared: Any) -> None:
        """Raises ValueError if `declared` is not a schema."""
        try:
            self.document_types: dict[str, Validator] = {
                table["tableName"]: table.get("documentType") or {"type": "any"}
                for table in declared["tables"]
            }
            for validator in self.document_types.values():
                _check_validator(validator)
        except KeyError as error:
            raise ValueError(f"the schema lacks the key {error}") from None
        except (TypeError, AttributeError):
            raise ValueError('a schema looks like {"tables": [{"tableName": ...}]}') from None
        self.declared: dict[str, Any] = declared
        self._enforced = declared.get("schemaValidation", True)

    def enforce(self, table: str, document: Document, table_of_id: TableOfId) -> None:
        validator = self.document_types.get(table)
        if not self._enforced or validator is None:
            return
        fields = user_fields(document)
        if not _matches(fields, validator, table_of_id):
            # Convex quotes the value too, and a client has to keep it out of its logs.
            raise ConvexError(
                "SchemaEnforcementError",
                f'The schema of table "{table}" does not admit this document.\n'
                f"Value: {to_text(fields)}\nValidator: {to_text(validator)}",
            )


def _check_validator(validator: Validator) -> None:
    children: list[Validator] = []
    match validator:
        case {"type": "array", "value": element}:
            children = [element]
        case {"type": "union", "value": list(variants)}:
            children = variants
        case {"type": "object", "value": dict(fields)}:
            children = [field["fieldType"] for field in fields.values()]
        case {"type": "record", "keys": keys, "values": values}:
            children = [keys, values["fieldType"]]
        case {"type": "literal", "value": _} | {"type": "id", "tableName": str()}:
            pass
        case {"type": str(kind)} if kind == "any" or kind in _SCALARS:
            pass
        case _:
            raise ValueError(f"{to_text(validator)} is not a validator")
    for child in children:
        _check_validator(child)


def _matches(value: Any, validator: Validator, table_of_id: TableOfId) -> bool:
    def matches(item: Any, inner: Validator) -> bool:
        return _matches(item, inner, table_of_id)

    match validator["type"]:
        case "any":
            return True
        case "literal":
            literal = validator["value"]
            return to_text(value) == to_text(float(literal) if type(literal) is int else literal)
        case "id":
            return isinstance(value, str) and table_of_id(value) == validator["tableName"]
        case "array":
            return isinstance(value, list) and all(matches(v, validator["value"]) for v in value)
        case "union":
            return any(matches(value, variant) for variant in validator["value"])
        case "record":
            return isinstance(value, dict) and all(
                matches(name, validator["keys"]) and matches(item, validator["values"]["fieldType"])
                for name, item in value.items()
            )
        case "object":
            fields = validator["value"]
            return (
                isinstance(value, dict)
                and value.keys() <= fields.keys()
                and all(
                    matches(value[name], field["fieldType"])
                    if name in value
                    else field.get("optional", False)
                    for name, field in fields.items()
                )
            )
        case kind:
            return type(value) is _SCALARS[kind]

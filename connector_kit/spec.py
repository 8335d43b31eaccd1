"""A connector's spec, from its pydantic config, in the subset that Airbyte's form understands."""

from collections.abc import Mapping
from typing import Any

from connector_kit.settings import Settings


def connection_specification(model: type[Settings]) -> dict[str, Any]:
    schema = model.model_json_schema()
    form = _for_the_form(schema, schema.pop("$defs", {}))
    return {"$schema": "http://json-schema.org/draft-07/schema#", **form}


def _for_the_form(schema: Mapping[str, Any], definitions: Mapping[str, Any]) -> dict[str, Any]:
    """The form knows no `$ref`, `anyOf` or null, and needs `type: object` beside a `oneOf`."""
    form = dict(schema)
    if "$ref" in form:
        form = {**definitions[form.pop("$ref").rpartition("/")[2]], **form}
    if "anyOf" in form:
        (only,) = (option for option in form.pop("anyOf") if option != {"type": "null"})
        return _for_the_form({**only, **form}, definitions)
    if form.get("default", ...) is None:
        del form["default"]
    if form.pop("writeOnly", False):
        del form["format"]
        form["airbyte_secret"] = True
    if "oneOf" in form:
        del form["discriminator"]
        form["type"] = "object"
        form["oneOf"] = [_for_the_form(option, definitions) for option in form["oneOf"]]
    if "items" in form:
        form["items"] = _for_the_form(form["items"], definitions)
    if "properties" in form:
        form["properties"] = {
            name: {**_for_the_form(child, definitions), "order": order}
            for order, (name, child) in enumerate(form["properties"].items())
        }
        for name in form["properties"].keys() - form.get("required", []):
            _let_it_be_erased(form["properties"][name])
    return form


def _let_it_be_erased(field: dict[str, Any]) -> None:
    """The form saves an erased input as "", which `Settings` takes for the default."""
    field.pop("minLength", None)
    if "pattern" in field:
        field["pattern"] = f"^$|{field['pattern']}"

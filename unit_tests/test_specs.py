"""Both specs against the rules of Airbyte's form, which does not build if one is broken."""

import json
import re

import pytest
from airbyte_cdk.utils.airbyte_secrets_utils import get_secrets
from jsonschema import Draft7Validator

from destination_ingress.airbyte import form as destination
from destination_ingress.runs.config import migrate
from scripts.generate import ROOT, generated_files
from source_egress import config as source

DESTINATION = destination.specification()["connectionSpecification"]
SOURCE = source.specification()["connectionSpecification"]
FLAT = {"deployment_url": "http://127.0.0.1:3210", "access_key": "the-secret"}
TARGETS = [
    {"type": "convex", **FLAT},
    {"type": "semilayer", "api_key": "the-secret"},
    {"type": "backfill", "api_token": "the-secret", "source_system": "shop"},
    {
        "type": "backfill",
        "webhook_url": "http://127.0.0.1:1/a?b=c",
        "webhook_secret": "the-secret",
        "source_system": "shop",
    },
]
PLAIN_TYPES = ("string", "integer", "number", "boolean", "object", "array")


@pytest.fixture(params=[DESTINATION, SOURCE], ids=["destination", "source"])
def form(request):
    return request.param


def nodes(schema):
    yield schema
    items = [schema["items"]] if "items" in schema else []
    for child in [*schema.get("properties", {}).values(), *schema.get("oneOf", []), *items]:
        yield from nodes(child)


def inputs(form):
    """What a person fills in: every property but a choice's hidden constant."""
    properties = (item for node in nodes(form) for item in node.get("properties", {}).items())
    return [(name, field) for name, field in properties if "const" not in field]


@pytest.mark.parametrize("name", ["spec.json", "source_egress/spec.json"])
def test_the_saved_spec_is_the_generated_one(name):
    assert (ROOT / name).read_text() == generated_files()[ROOT / name], "Run `make generate`."


def test_the_form_is_a_json_schema_with_nothing_that_airbyte_cannot_render(form):
    Draft7Validator.check_schema(form)
    assert not re.search(r'"(\$ref|\$defs|anyOf|allOf|not|discriminator)":', json.dumps(form))
    for node in nodes(form):
        assert node["type"] in PLAIN_TYPES, node
        if node["type"] == "object":
            assert node.get("properties") or node.get("oneOf"), "A free-form map does not render."
        if node["type"] == "array":
            assert node["items"]["type"] in ("string", "object")


def test_every_part_has_a_title_and_help(form):
    for node in nodes(form):
        assert node["title"], node
        assert "const" in node or re.fullmatch(r"[^\n]+\.", node["description"]), node


def test_the_inputs_of_an_object_have_an_order(form):
    for node in nodes(form):
        orders = [field["order"] for field in node.get("properties", {}).values()]
        assert len(set(orders)) == len(orders)


def test_defaults_and_examples_are_valid_values(form):
    for name, field in inputs(form):
        for value in field.get("examples", []) + ([field["default"]] if "default" in field else []):
            assert Draft7Validator(field).is_valid(value), name


def test_a_pattern_is_explained_in_words(form):
    assert all("pattern_descriptor" in field for _, field in inputs(form) if "pattern" in field)


def test_an_optional_text_can_be_erased(form):
    for node in nodes(form):
        for name, field in node.get("properties", {}).items():
            is_typed = field["type"] == "string" and not field.keys() & {"enum", "const"}
            if is_typed and name not in node.get("required", []):
                assert Draft7Validator(field).is_valid(""), name


def test_no_address_is_filled_in_that_could_follow_a_switch_of_target():
    addresses = [field for name, field in inputs(DESTINATION) if name.endswith("_url")]
    assert addresses
    assert not any("default" in field for field in addresses)


def test_the_flat_keys_are_hidden_and_the_cdk_finds_their_secret():
    assert all(DESTINATION["properties"][name]["airbyte_hidden"] for name in FLAT)
    assert get_secrets(DESTINATION, FLAT) == ["the-secret"]


def test_a_config_with_keys_of_another_version_stays_valid(form):
    assert all(node.get("additionalProperties", True) is True for node in nodes(form))


def test_exactly_the_secrets_are_marked(form):
    for name, field in inputs(form):
        is_secret = name not in ("idempotency_key", "key") and re.search(
            "key|token|secret|password", name
        )
        assert field.get("airbyte_secret", False) is bool(is_secret), name


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target["type"])
def test_each_target_is_valid_and_the_cdk_finds_its_secret(target):
    Draft7Validator(DESTINATION).validate({"target": target})
    assert set(get_secrets(DESTINATION, {"target": target})) == {"the-secret"}


def test_the_target_is_a_choice_with_convex_first():
    choice = DESTINATION["properties"]["target"]
    assert choice["type"] == "object"
    constants = [branch["properties"]["type"]["const"] for branch in choice["oneOf"]]
    assert constants == ["convex", "semilayer", "backfill"]
    assert all("type" in branch["required"] for branch in choice["oneOf"])
    assert [node for node in nodes(DESTINATION) if "oneOf" in node] == [choice]


def test_every_group_is_declared_and_used(form):
    used = {field["group"] for _, field in inputs(form) if "group" in field}
    assert used == {group["id"] for group in form.get("groups", []) if group["title"]}


def test_only_the_target_is_outside_the_advanced_group():
    groups = {name: field["group"] for name, field in DESTINATION["properties"].items()}
    assert [name for name, group in groups.items() if group != "advanced"] == ["target"]
    assert DESTINATION["properties"]["target"]["always_show"] is True


def test_a_saved_flat_config_is_valid_before_and_after_its_migration(form):
    Draft7Validator(form).validate(FLAT)
    Draft7Validator(DESTINATION).validate(migrate(FLAT))


def test_a_target_without_its_key_is_not_valid():
    target = {"type": "convex", "deployment_url": FLAT["deployment_url"]}
    assert not Draft7Validator(DESTINATION).is_valid({"target": target})


def test_the_ui_is_offered_the_three_modes():
    modes = destination.specification()["supported_destination_sync_modes"]
    assert sorted(modes) == ["append", "append_dedup", "overwrite"]


def test_every_convex_option_is_in_a_group_and_only_the_url_and_key_show_at_first():
    convex = DESTINATION["properties"]["target"]["oneOf"][0]
    groups = [group["id"] for group in DESTINATION["groups"]]
    options = sorted(convex["properties"].values(), key=lambda field: field["order"])
    places = [groups.index(field["group"]) for field in options]
    assert places == sorted(places)
    assert sorted(convex["required"]) == ["access_key", "deployment_url", "type"]
    assert not any(field.get("always_show") for field in options)

from xml.etree import ElementTree

import pytest
import yaml

from connector_kit.version import VERSION
from scripts.generate import ROOT, with_version

FOLDERS = {"destination": ROOT, "source": ROOT / "source_egress"}
pytestmark = pytest.mark.parametrize("kind", FOLDERS)


def text(kind):
    return (FOLDERS[kind] / "metadata.yaml").read_text()


def data(kind):
    return yaml.safe_load(text(kind))["data"]


def test_airbytes_own_model_accepts_the_metadata(kind):
    models = pytest.importorskip(
        "airbyte_connector_models.metadata.v0.connector_metadata_definition_v0",
        reason="airbyte-connector-models does not install on Python 3.13",
    )
    models.ConnectorMetadataDefinitionV0.model_validate(yaml.safe_load(text(kind)))
    assert data(kind)["connectorType"] == kind


def test_the_image_tag_is_the_packages_version(kind):
    assert data(kind)["dockerImageTag"] == VERSION, "Run `make generate`."


def test_a_new_version_changes_the_tag_and_nothing_else(kind):
    changed = yaml.safe_load(with_version(text(kind), "9.8.7"))["data"]
    assert changed == {**data(kind), "dockerImageTag": "9.8.7"}


def test_no_other_connector_has_the_same_id(kind):
    assert [data(each)["definitionId"] for each in FOLDERS].count(data(kind)["definitionId"]) == 1


def test_the_destination_declares_refreshes(kind):
    assert data(kind).get("supportsRefreshes", False) is (kind == "destination")


def test_the_base_image_is_the_dockerfiles_default(kind):
    base = data(kind)["connectorBuildOptions"]["baseImage"]
    assert f"ARG BASE_IMAGE={base}\n" in (ROOT / "Dockerfile").read_text()


def test_the_icon_is_an_svg(kind):
    assert ElementTree.parse(FOLDERS[kind] / data(kind)["icon"]).getroot().tag.endswith("}svg")

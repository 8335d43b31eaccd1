"""The CDK's standard suites, with scenarios against a local deployment."""

import json
from pathlib import Path

import pytest
from airbyte_cdk.test import standard_tests
from airbyte_cdk.test.models import ConnectorTestScenario
from airbyte_cdk.test.standard_tests._job_runner import run_test_job
from airbyte_cdk.test.standard_tests.pytest_hooks import pytest_generate_tests  # noqa: F401

from destination_ingress import DestinationIngress
from source_egress import SourceEgress


def scenarios(**statuses):
    """These name no section of an acceptance-test-config.yml, so each runs every command."""
    return [
        ConnectorTestScenario(config_path=Path(f"{name}.json"), status=status)
        for name, status in statuses.items()
    ]


class OnALocalDeployment:
    """The port is known only at run time, so each test writes its own config files."""

    root = None

    # These download a Dockerfile and a published spec. test_image.py covers our image instead.
    test_docker_image_build_and_spec = None
    test_docker_image_spec_backward_compatibility = None
    test_docker_image_build_and_check = None
    test_docker_image_build_and_config_matches_spec = None
    test_docker_image_build_and_discover = None
    test_docker_image_build_and_read = None

    @classmethod
    def get_connector_root_dir(cls):
        return cls.root

    @pytest.fixture(autouse=True)
    def _configs(self, convex, tmp_path, monkeypatch):
        root = tmp_path / self.name
        root.mkdir()
        monkeypatch.setattr(type(self), "root", root)
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path))  # The suites leave files there.
        for name, config in self.prepare(convex).items():
            (root / f"{name}.json").write_text(json.dumps(config))


class TestDestination(OnALocalDeployment, standard_tests.DestinationTestSuiteBase):
    name = "destination-ingress"
    connector = DestinationIngress
    test_spec = standard_tests.SourceTestSuiteBase.test_spec  # The lint fits either kind.

    @classmethod
    def get_scenarios(cls):
        return scenarios(config="succeed", flat="succeed", wrong_key="failed", flat_wrong="failed")

    def prepare(self, convex):
        wrong = {"access_key": "not-the-deploy-key"}
        return {
            "config": convex.config(),
            "flat": convex.access,
            "wrong_key": convex.config(wrong),
            "flat_wrong": {**convex.access, **wrong},
        }


class TestSource(OnALocalDeployment, standard_tests.SourceTestSuiteBase):
    name = "source-egress"
    connector = SourceEgress

    @classmethod
    def get_scenarios(cls):
        return scenarios(config="succeed", wrong_key="failed")

    def prepare(self, convex):
        insert = convex.deployment.insert
        ada = insert("users", {"name": "Ada", "tags": ["a"], "address": {"city": "London"}})
        insert("users", {"name": None, "visits": 2**60, "photo": b"\x00\xff"})
        insert("orders", {"user": ada, "total": 9.5, "paid": True})
        return {
            "config": convex.access,
            "wrong_key": {**convex.access, "access_key": "not-the-deploy-key"},
        }

    def test_discover(self, scenario):
        if scenario.status == "succeed":
            super().test_discover(scenario)
        else:  # The CDK skips this case, because some sources discover without connecting.
            job = run_test_job(
                SourceEgress, "discover", connector_root=self.root, test_scenario=scenario
            )
            assert [m.trace.error.failure_type.value for m in job.errors] == ["config_error"]

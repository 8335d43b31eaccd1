"""Only configs are made here. Nothing connects."""

import os

import pytest

from connector_kit.errors import ConfigError
from connector_kit.output import Output
from destination_ingress.runs.environment import describe_target, read_env_file, resolve_config

URL, KEY = "http://127.0.0.1:1", "prod:otter-1|secret-part"
HOSTED = {"CONVEX_URL": URL, "CONVEX_DEPLOY_KEY": KEY}
SELF_HOSTED = {"CONVEX_SELF_HOSTED_URL": URL, "CONVEX_SELF_HOSTED_ADMIN_KEY": KEY}


@pytest.fixture
def resolve(monkeypatch):
    def resolve(variables, values=None, **options):
        monkeypatch.setattr(os, "environ", variables)
        return resolve_config(values or {}, Output(resolve.said.append), **options)

    resolve.said = []
    return resolve


def access(config):
    return config.target.deployment_url, config.target.access_key.get_secret_value()


@pytest.mark.parametrize(
    "variables",
    [
        HOSTED,
        {"VITE_CONVEX_URL": URL, "CONVEX_DEPLOYMENT_TOKEN": KEY},
        {**SELF_HOSTED, "CONVEX_URL": "http://127.0.0.1:2", "CONVEX_DEPLOY_KEY": ""},
        {**SELF_HOSTED, "CONVEX_DEPLOY_KEY": "<ignore_deploy_key>"},
        {**HOSTED, **dict.fromkeys(SELF_HOSTED, "http://127.0.0.1:2")},
    ],
)
def test_the_url_and_the_key_come_from_one_pair(resolve, variables):
    config = resolve(variables)
    assert access(config) == (URL, KEY)
    assert describe_target(config) == f"the prod deployment at {URL}"


@pytest.mark.parametrize(
    ("variables", "advice"),
    [
        ({}, "Set CONVEX_URL and CONVEX_DEPLOY_KEY"),
        ({"CONVEX_URL": URL}, "Also set CONVEX_DEPLOY_KEY"),
        ({**SELF_HOSTED, "CONVEX_DEPLOY_KEY": KEY}, "Also set CONVEX_URL"),
        ({"CONVEX_SELF_HOSTED_URL": URL}, "Also set CONVEX_SELF_HOSTED_ADMIN_KEY"),
        ({**HOSTED, "CONVEX_DEPLOY_KEY": "prod:otter-1"}, "single quotes"),
        ({**HOSTED, "CONVEX_URL": "otter-1"}, "CONVEX_URL must be a full URL"),
    ],
)
def test_what_is_missing_is_named(resolve, variables, advice):
    with pytest.raises(ConfigError, match=advice) as caught:
        resolve(variables)
    assert "secret-part" not in caught.value.message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_env_file_outranks_the_environment(resolve, tmp_path, encoding):
    text = f"# Made by hand\r\nexport CONVEX_URL = {URL} # dev\r\nCONVEX_DEPLOY_KEY='{KEY}'\r\n"
    (path := tmp_path / ".env").write_bytes(text.encode(encoding))
    other = dict.fromkeys(HOSTED, "http://127.0.0.1:2")
    assert access(resolve(other, added_variables=read_env_file(str(path)))) == (URL, KEY)


def test_a_config_may_hold_only_options(resolve):
    config = resolve(HOSTED, {"target": {"record_id_field": "rid"}}, dry_run=True)
    assert (access(config), config.target.record_id_field, config.dry_run) == (
        (URL, KEY),
        "rid",
        True,
    )


def test_only_a_config_can_ask_to_clear(resolve):
    flat = {"deployment_url": URL, "access_key": KEY}
    assert resolve({}, flat).target.overwrite_strategy == "auto"
    assert resolve({}, {**flat, "overwrite_strategy": "clear"}).target.overwrite_strategy == "clear"


def test_another_deployments_key_is_pointed_out(resolve):
    resolve({**HOSTED, "CONVEX_URL": "https://otter-1.eu-west-1.convex.cloud"})
    assert resolve.said == []
    resolve({**HOSTED, "CONVEX_URL": "https://badger-2.convex.cloud"})
    assert b"The key is for the deployment" in resolve.said[0]


def test_a_webhook_is_named_by_its_host_alone(resolve):
    target = {"type": "backfill", "base_url": "http://127.0.0.1:2", "source_system": "shop"}
    target |= {"webhook_url": f"{URL}/hook?connection=7", "webhook_secret": "secret-part"}
    assert describe_target(resolve({}, {"target": target})) == f"Backfill at {URL}"

import json
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

from connector_kit.errors import ConfigError
from connector_kit.output import Output
from destination_ingress.airbyte.form import specification
from destination_ingress.airbyte.protocol import load_config

CONVEX = {"type": "convex", "deployment_url": "http://127.0.0.1:1", "access_key": "hunter2"}
SEMILAYER = {"type": "semilayer", "api_key": "hunter2"}
BACKFILL = {"type": "backfill", "api_token": "hunter2", "source_system": "shop"}
WEBHOOK = {**BACKFILL, "webhook_url": "http://127.0.0.1:1/a?b=c", "webhook_secret": "hunter2"}
# Each has the defaults of version 1's form, or comes from its migration, beside what it meant then.
VERSION_1 = json.loads((Path(__file__).parent / "saved_configs" / "version_1.json").read_text())


def load(config):
    lines = []
    return load_config(config, Output(lines.append)), [json.loads(line) for line in lines]


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        (None, "target"),
        ({"type": "hunter2"}, "target.type must be one of 'convex', 'semilayer', 'backfill'"),
        ({"access_key": "hunter2"}, "target.type is missing"),
        ({"type": "convex", "access_key": "hunter2"}, "deployment_url is missing"),
        ({**CONVEX, "deployment_url": "hunter2"}, "starts with https://"),
        ({**CONVEX, "deployment_url": "https://me:hunter2@127.0.0.1"}, "no user name"),
        ({**CONVEX, "deployment_url": "https://otter.convex.site"}, "ends in .convex.cloud"),
        ({**CONVEX, "access_key": "hunter2\r\nX-Other: 1"}, "line break"),
        ({**CONVEX, "access_key": " "}, "must not be empty"),
        ({**CONVEX, "max_concurrent_requests": 0}, "max_concurrent_requests"),
        ({**CONVEX, "record_id_field": "_id"}, "record_id_field"),
        ({**BACKFILL, "api_token": ""}, "api_token is missing"),
        ({**WEBHOOK, "webhook_secret": " "}, "webhook_secret is missing"),
        ({**WEBHOOK, "webhook_url": None}, "webhook_url is missing"),
        ({**WEBHOOK, "webhook_url": "/hunter2"}, "webhook_url must be a full URL"),
        ({**WEBHOOK, "webhook_url": "http://me:hunter2@127.0.0.1/a"}, "no user name"),
        ({**WEBHOOK, "webhook_url": "http://127.0.0.1/a?b=<hunter2>"}, "placeholder"),
        ({**WEBHOOK, "webhook_url": "http://127.0.0.1/a?b=c\nhunter2"}, "no space"),
        ({**WEBHOOK, "idempotency_key": "content"}, 'set it to "identity"'),
        ({**BACKFILL, "base_url": "https://api.semilayer.com"}, "the address of SemiLayer"),
        ({**SEMILAYER, "base_url": "https://API.backfill.io.:443/"}, "the address of Backfill"),
    ],
)
def test_a_bad_config_names_the_key_and_quotes_no_value(target, cause):
    with pytest.raises(ConfigError) as caught:
        load({"target": target})
    assert cause in caught.value.message
    assert "hunter2" not in caught.value.message


def test_blank_options_from_a_form_mean_their_defaults():
    blank = {"record_id_field": "", "max_write_mib_per_second": None, "api": " ingress "}
    config, messages = load({"target": {**CONVEX, **blank}, "rejected_records_file": ""})
    assert (config.target.record_id_field, config.rejected_records_file) == (None, None)
    assert (config.target.api, messages) == ("ingress", [])


def test_a_misspelt_key_is_pointed_out():
    _, (message,) = load({"target": {**CONVEX, "max_requests": 1}})
    assert '"max_requests" is unknown' in message["log"]["message"]


@pytest.mark.parametrize(
    "config",
    [
        {"target": {**CONVEX, "dry_run": True}},
        {"target": CONVEX, "overwrite_strategy": "atomic"},
    ],
)
def test_an_option_at_the_wrong_level_is_refused_since_ignoring_it_could_cost_data(config):
    with pytest.raises(ConfigError, match="belongs"):
        load(config)


def test_a_flat_config_may_carry_the_targets_options():
    config, _ = load({**CONVEX, "overwrite_strategy": "atomic", "dry_run": True})
    assert (config.target.overwrite_strategy, config.dry_run) == ("atomic", True)


def test_another_spelling_of_an_option_is_refused():
    with pytest.raises(ConfigError, match='"dryRun" as "dry_run"'):
        load({"target": CONVEX, "dryRun": True})


@pytest.mark.parametrize("how", ["omit", "hash"])
def test_a_rule_that_hides_a_field_is_refused_where_it_would_be_ignored(how):
    rules = [{"stream": "t", "fields": [{"source": "email", "target": "email", "as": how}]}]
    for config in (
        {"target": CONVEX, "stream": rules},
        {"target": {**SEMILAYER, "streams": rules}},
        {"target": {**BACKFILL, "streams": rules}},
    ):
        with pytest.raises(ConfigError, match="omits or hashes a field"):
            load(config)


def test_an_erased_address_means_the_targets_own():
    config, _ = load({"target": {**BACKFILL, "base_url": ""}})
    assert config.target.base_url == "https://api.backfill.io"


@pytest.mark.parametrize(
    ("env", "is_sent"),
    [
        ({"CI": "true"}, False),
        ({"WORKER_JOB_ID": "7"}, True),
        ({"WORKLOAD_ID": "w", "OPERATION_TYPE": "check"}, True),
    ],
)
def test_only_the_platform_gets_the_migration_with_its_key(monkeypatch, env, is_sent):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    _, messages = load(CONVEX)
    assert ("hunter2" in json.dumps(messages)) == is_sent


def test_flat_keys_that_the_form_hides_linger_without_a_warning(monkeypatch):
    monkeypatch.setenv("WORKER_JOB_ID", "7")
    assert load({"target": SEMILAYER, "deployment_url": "x", "access_key": "y"})[1] == []


def as_far_as(new, old):
    """`new` without the options that `old` did not have."""
    if isinstance(old, dict):
        return {name: as_far_as(new[name], value) for name, value in old.items()}
    if isinstance(old, list):
        return [as_far_as(*pair) for pair in zip(new, old, strict=True)]
    return new


@pytest.mark.parametrize("name", VERSION_1)
def test_a_config_saved_for_version_1_still_means_the_same(name):
    saved, meant = VERSION_1[name]["saved"], VERSION_1[name]["meant"]
    if meant["target"]["type"] == "convex" and "max_concurrent_requests" not in json.dumps(saved):
        # It is an upper limit on a window that sizes itself, and its default is higher than 0.1's.
        meant = {**meant, "target": {**meant["target"], "max_concurrent_requests": 8}}
    Draft7Validator(specification()["connectionSpecification"]).validate(saved)
    config, messages = load(saved)
    assert (as_far_as(config.model_dump(mode="json"), meant), messages) == (meant, [])

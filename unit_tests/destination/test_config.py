import json

import pytest

from connector_kit.errors import ConfigError
from connector_kit.output import Output
from destination_ingress.commands import load_config

CONVEX = {"type": "convex", "deployment_url": "http://127.0.0.1:1", "access_key": "hunter2"}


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

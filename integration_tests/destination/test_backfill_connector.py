"""The command `backfill-connector`, and the route that it writes."""

import json

import pytest

from integration_tests.harness.messages import record, stream
from integration_tests.harness.process import DESTINATION, arguments, run

SECRET = {"X-Webhook-Secret": "a-long-shared-secret"}
ENTRY = {"sourceId": "1", "idempotencyKey": "shop:customer:1", "payload": {"name": "Ada"}}
BATCH = {"version": 1, "action": "ingest", "stream": "customers", "documentType": "customer"}


def generate(folder, streams, **config):
    files = arguments(folder, catalog={"streams": streams}, **config)
    return run([*DESTINATION, "backfill-connector", *files, "--out", str(folder / "out")])


def texts(folder):
    return {path.name: path.read_text() for path in (folder / "out").rglob("*.*")}


def post(webhook, headers, **changes):
    body = json.dumps({**BATCH, "records": [ENTRY], **changes})
    return webhook.service.call("/webhooks/airbyte", body, headers)


def test_the_manifest_has_a_webhook_stream_for_each_and_asks_for_no_more_than_it_needs(webhook):
    manifest = webhook.service.manifest
    assert manifest["streams"] == [{"key": k, "mode": "webhook"} for k in ("customers", "invoices")]
    assert manifest["permissions"] == {
        "entities": {"Customer": ["write"], "Invoice": ["write"]},
        "secrets": {"webhook_secret": ["read"]},
    }
    assert manifest["connection"]["settingsSchema"]["properties"]["webhook_secret"]["x-secret"]


def test_the_route_answers_with_the_batch_result_in_any_case_of_its_header(webhook):
    ((name, secret),) = SECRET.items()
    for spelling in (name, name.lower(), name.upper()):
        result, status = post(webhook, {spelling: secret})
        assert (status, result["status"], result["imported"]) == (200, "ingested", 1)
        assert result["results"][0]["documentId"] == webhook.service.documents("customer")[0]["id"]


def test_the_route_refuses_any_request_without_the_secret(webhook):
    wrong = ["", webhook.secret[:-1], webhook.secret + "x", webhook.secret.upper()]
    for headers in [{}, *({"X-Webhook-Secret": each} for each in wrong)]:
        for action in ("ingest", "describe"):
            assert post(webhook, headers, action=action) == ({"code": "wrong_secret"}, 401)
    assert webhook.ids("customers") == []


def test_the_route_refuses_every_request_while_no_secret_is_set(webhook):
    for unset in (None, "", " "):
        webhook.service.set(secrets={"webhook_secret": unset})
        for headers in [{}, SECRET, *({"X-Webhook-Secret": each} for each in ("", " ", "null"))]:
            assert post(webhook, headers) == ({"code": "secret_not_set"}, 401)
    assert webhook.ids("customers") == []


def test_the_route_takes_only_what_it_was_written_for(webhook):
    for changes, code in [
        ({"version": 2}, "unknown_version"),
        ({"stream": "constructor"}, "unknown_stream"),
        ({"documentType": "invoice"}, "unknown_stream"),
        ({"records": None}, "malformed_batch"),
        ({"records": [ENTRY, {**ENTRY, "idempotencyKey": ""}]}, "malformed_batch"),
    ]:
        assert post(webhook, SECRET, **changes) == ({"code": code}, 400)
    assert webhook.ids("customers") == webhook.ids("invoices") == []


def test_backfills_button_to_test_the_connection_judges_the_secret(webhook):
    route = webhook.service.manifest["connection"]["testConnection"]["route"]
    assert webhook.service.call(route, "{}", {})[1] == 200
    assert webhook.service.call(route, '{"webhook_secret": "short"}', {})[1] == 400


def test_stream_names_stay_text_and_each_has_a_pinned_key_of_its_own(webhook):
    names = ['x" }]; throw 1; /*', "`${x}`\u2028\\\n*/ y", "/* ENTITIES */", "日本😀", "A", "a"]
    streams = [
        stream(name, key="id", namespace=each) for name in names for each in (None, names[0])
    ]
    target = {"streams": [{"stream": name, "document_type": "vendor"} for name in names]}
    webhook.deploy(streams, target)
    described = post(webhook, SECRET, action="describe")[0]["streams"]
    ids = [(each["stream"]["name"], each["stream"]["namespace"]) for each in streams]
    assert [(each["name"], each["namespace"]) for each in described] == ids
    keys = [each["key"] for each in webhook.service.manifest["streams"]]
    assert keys[-4:] == ["a_c34101257af9", "x_throw_a_cd08c8c68977", "a", "x_throw_a_7421b7d6bd18"]

    feed = [record(name, {"id": n}, namespace) for n, (name, namespace) in enumerate(ids)]
    for half in (slice(0, None, 2), slice(1, None, 2)):  # Namesakes are synced apart.
        webhook.write(streams[half], feed[half], target).ok()
    found = {int(each["sourceId"]): each["stream"] for each in webhook.service.documents("vendor")}
    assert found == dict(enumerate(keys))


def test_the_config_needs_no_url_yet_and_its_secrets_stay_out(tmp_path):
    entry = {"stream": "suppliers", "document_type": "vendor_credit"}
    target = {"type": "backfill", "webhook_secret": "hunter2", "streams": [entry]}
    result = generate(tmp_path, [stream("suppliers")], config={"target": target}).ok()
    assert 'VendorCredit: ["write"]' in texts(tmp_path)["backfill.config.ts"]
    assert "hunter2" not in str(texts(tmp_path)) + result.stdout.decode()


def test_a_second_run_changes_nothing_and_a_new_stream_raises_the_version(tmp_path):
    generate(tmp_path, [stream("customers")]).ok()
    (tmp_path / "out" / "package.json").write_text("{}")
    first = texts(tmp_path)
    assert b"up to date" in generate(tmp_path, [stream("customers")]).ok().stdout
    assert texts(tmp_path) == first
    for _ in range(2):
        generate(tmp_path, [stream("customers"), stream("invoices")]).ok()
        assert 'version: "1.0.1"' in texts(tmp_path)["backfill.config.ts"]
    assert texts(tmp_path)["package.json"] == "{}"


def test_somebody_elses_connector_is_left_alone(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "backfill.config.ts").write_text("// Mine")
    assert b"left alone" in generate(tmp_path, [stream("customers")]).stderr
    assert texts(tmp_path) == {"backfill.config.ts": "// Mine"}


@pytest.mark.parametrize(
    ("names", "target", "cause"),
    [
        ([], {}, "has no streams"),
        (["suppliers"], {}, "give it a document_type"),
        (["customers"], {"streams": [{"stream": "customers", "route": "/v1/x"}]}, "has a route"),
        (["customers"], {"type": "convex"}, '"type" is "backfill"'),
        (["x"], {"streams": [{"stream": "x", "document_type": 'a"; b'}]}, "0.document_type"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, names, target, cause):
    config = {"target": {"type": "backfill", **target}}
    result = generate(tmp_path, list(map(stream, names)), config=config)
    assert (result.code, cause in result.stderr.decode()) == (1, True)
    assert not (tmp_path / "out").exists()


def test_an_out_that_is_a_file_is_named(tmp_path):
    (tmp_path / "out").write_text("")
    assert generate(tmp_path, [stream("customers")]).stderr.startswith(b"Error: Cannot write")

import pytest
from werkzeug import Response

from connector_kit.convex import ConvexAccess, connect, explain_refusal, not_convex
from connector_kit.errors import ConfigError
from connector_kit.http import HttpError, Reply
from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from integration_tests.harness.server import Server, answer

SECRET = "s3cr3t-part"


def call(path, *faults):
    with Server(Response(b"{}")) as server:
        server.fail("/", *faults)
        access = ConvexAccess(deployment_url=server.url, access_key=f"prod:otter|{SECRET}")
        policy = RetryPolicy(first_wait_seconds=0.001)
        http = connect(access, client="test-1", output=Output(lambda _line: None), policy=policy)
        try:
            return http.request("POST", path)
        except HttpError as error:
            return explain_refusal(error, http.host)


def refusal(code, message):
    return answer(400, {"code": code, "message": message})


def test_a_key_cut_at_its_bar_is_named():
    error = call("/api/json_schemas", refusal("HeaderParseFailure", "Malformed header."))
    assert isinstance(error, ConfigError)
    assert 'cut at its "|"' in error.message


def test_the_address_of_http_actions_is_known_by_its_words_or_its_port():
    by_words = call("/api/json_schemas", answer(404, b"No matching routes found"))
    for error in (by_words, not_convex("backend:3211", Reply(404, b""))):
        assert "address of the deployment's HTTP actions" in error.message
        assert "port 3210" in error.message
    assert "self-hosted" in not_convex("backend", Reply(404, b"")).message


@pytest.mark.parametrize(
    ("path", "is_shown"),
    [
        ("/api/streaming_import/clear_tables", True),
        ("/api/streaming_import/add_primary_key_indexes", True),
        ("/api/document_deltas", True),
        ("/api/streaming_import/import_airbyte_records", False),
        ("/api/ingress/airbyte_ingress", False),
        ("/api/import", False),
        ("/api/query", False),
    ],
)
def test_convexs_message_is_shown_where_it_cannot_quote_a_record(path, is_shown):
    assert ("Some detail" in call(path, refusal("New", "Some detail")).message) == is_shown


def test_a_shown_message_is_masked_before_it_is_cut_and_cannot_steer_a_terminal():
    text = "\x1b[2J\n" + "x" * 490 + SECRET * 9
    shown = call("/api/json_schemas", refusal("New", text)).message
    assert shown.isprintable()
    assert "x****" in shown
    assert SECRET[:3] not in shown


@pytest.mark.parametrize(
    "deploy",
    [
        refusal("ImportSchemaChanged", "The schema changed."),
        refusal("ImportFailed", "Could not complete import because schema changed."),
    ],
)
def test_a_schema_deploy_in_between_is_retried(deploy):
    assert call("/api/import", deploy).status == 200


def test_a_refused_row_that_holds_those_words_is_not_retried():
    bad_row = refusal("ImportFailed", 'Row 1 is invalid: {note: "schema changed"}')
    assert isinstance(call("/api/import", bad_row), HttpError)

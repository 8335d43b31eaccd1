import json
import socket

import pytest

from integration_tests.harness.convex import KEY, Convex
from integration_tests.harness.messages import record, status, stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.harness.server import Server, answer


def failure(result):
    assert result.ok().status["status"] == "FAILED"
    return result.status["message"]


def test_check_writes_nothing_and_prints_no_key(either_convex):
    result = either_convex.check().ok()
    assert result.status["status"] == "SUCCEEDED"
    assert {r.path for r in either_convex.server.requests if r.method != "GET"} <= {"/api/query"}
    assert KEY.encode() not in result.stdout


def test_a_wrong_key_is_named_and_not_quoted(either_convex):
    result = either_convex.check({"access_key": "not-the-right-key"})
    assert "did not accept the access_key" in failure(result)
    assert b"not-the-right-key" not in result.stdout


def test_a_url_with_a_wrong_path_is_named(convex):
    result = convex.check({"deployment_url": f"{convex.server.url}/dashboard"})
    assert "Check deployment_url" in failure(result)


def test_a_website_that_answers_everything_is_not_taken_for_convex(convex):
    convex.server.fail("/", answer(200, b"<html>Welcome</html>"))
    assert "not as a Convex deployment" in failure(convex.check())


@pytest.mark.parametrize(
    ("status", "body", "blames_the_url"),
    [
        (400, {"code": "SomethingNew", "message": "Ask your admin."}, False),
        (403, {"code": "SomethingNew", "message": "Ask your admin."}, False),
        (402, b"Ask your admin.", True),
        (404, b"Ask your admin.", True),
    ],
)
def test_an_unknown_refusal_comes_with_the_servers_message(convex, status, body, blames_the_url):
    convex.server.fail("/", *[answer(status, body)] * 2)  # A 404 has both dialects tried.
    message = failure(convex.check())
    assert 'It said: "Ask your admin."' in message
    assert ("deployment_url" in message) is blames_the_url


def test_an_unreachable_host_is_named(convex):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{reserved.getsockname()[1]}"
        assert "Cannot reach Convex at 127.0.0.1" in failure(convex.check({"deployment_url": url}))


def test_https_to_a_plain_server_is_named(convex):
    url = convex.server.url.replace("http:", "https:")
    assert "TLS" in failure(convex.check({"deployment_url": url}))


def test_a_redirect_is_not_followed(convex):
    with Server(convex.server.app) as elsewhere:
        convex.server.fail("/", answer(307, headers={"Location": elsewhere.url}))
        assert "redirect" in failure(convex.check())
        assert elsewhere.requests == []


def test_a_chosen_api_that_the_server_lacks_is_named(convex):
    assert 'set api to "auto"' in failure(convex.check({"api": "ingress"}))


def test_the_2023_dialect_gets_its_own_routes_bodies_and_header(tmp_path):
    with Convex(tmp_path, "ingress") as convex:
        streams = [stream("a", "append_dedup", "id"), stream("b", "overwrite")]
        messages = [record("a", {"id": 1}), status("a", "COMPLETE"), status("b", "COMPLETE")]
        convex.write(streams, messages, {"api": "ingress"}).ok()
        probe = {"tables": []}  # It only tries the key, or times the way there.
        ours = [r for r in convex.server.received("/api/ingress/") if r.body]
        sent = {r.path: r.json() for r in ours if r.json() != probe}
        assert all(
            r.headers["Convex-Client"].startswith("ingress-") for r in convex.server.requests
        )
    assert sent == {
        "/api/ingress/add_primary_key_indexes": {"indexes": {"a": [["id"]]}},
        "/api/ingress/primary_key_indexes_ready": {"tables": ["a"]},
        "/api/ingress/clear_tables": {"table_names": ["b"]},
        "/api/ingress/airbyte_ingress": {
            "streams": {"a": {"json_schema": {}, "primary_key": [["id"]]}},
            "messages": [{"stream": "a", "data": {"id": 1}}],
        },
    }


def test_a_flat_config_works_and_is_migrated_whole(convex, tmp_path):
    flat = {**convex.access, "on_invalid_record": "continue"}
    files = arguments(tmp_path, config=flat, catalog={"streams": [stream("a")]})
    result = run(
        [*DESTINATION, "write", *files], [record("a", {"id": 1})], {"WORKER_JOB_ID": "7"}
    ).ok()
    assert convex.rows("a") == [{"id": 1}]
    (control,) = result.of("control")
    assert control["connectorConfig"]["config"] == convex.config(on_invalid_record="continue")
    assert KEY not in result.logs


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_as_windows_saves_it_works(convex, tmp_path, encoding):
    config = convex.config({"deployment_url": f" {convex.server.url}/ ", "access_key": f"{KEY}\n"})
    content = json.dumps(config, indent=2).replace("\n", "\r\n").encode(encoding)
    result = run([*DESTINATION, "check", *arguments(tmp_path, config=content)])
    assert result.ok().status["status"] == "SUCCEEDED"

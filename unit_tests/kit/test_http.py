import contextlib
import io
import os
import socket
import threading
import time

import pytest
from werkzeug import Response

from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.http import HttpClient, HttpError
from connector_kit.output import Output
from connector_kit.retry import RetriesExhausted, RetryPolicy
from integration_tests.harness.server import (
    CONFLICT,
    Server,
    answer,
    drop_connection,
    stall,
    unused_url,
)

QUICK = RetryPolicy(first_wait_seconds=0.001)
ONCE = RetryPolicy(deadline_seconds=0, timeout_seconds=0.3)


@pytest.fixture
def server():
    with Server(Response(b'{"page":1}')) as server:
        yield server


def client(url, policy=QUICK, lines=None):
    output = Output(([] if lines is None else lines).append)
    return HttpClient("Service", url, {}, output=output, policy=policy)


def last_failure(http):
    with pytest.raises(RetriesExhausted) as raised:
        http.request("GET", "/x")
    return raised.value.last


def test_a_sink_ends_with_the_good_reply_alone(server):
    server.fail("/x", answer(503, b"a long page about maintenance"))
    sink = io.BytesIO(b"what an earlier, longer page left")
    reply = client(server.url).request("GET", "/x", sink=sink)
    assert (reply.body, sink.read()) == (b"", b'{"page":1}')


def test_a_refusal_keeps_its_body_despite_a_sink(server):
    server.fail("/x", answer(400, {"code": "Bad"}))
    with pytest.raises(HttpError) as raised:
        client(server.url).request("GET", "/x", sink=io.BytesIO())
    assert raised.value.reply.code == "Bad"


@pytest.mark.parametrize("fault", [answer(502), answer(504), drop_connection, stall(1)])
def test_a_request_with_no_word_from_the_service_may_still_run(server, fault):
    server.fail("/x", fault)
    assert last_failure(client(server.url, ONCE)).may_still_run


def test_a_request_that_was_answered_or_never_sent_is_over(server):
    server.fail("/x", CONFLICT)
    answered = last_failure(client(server.url, RetryPolicy(deadline_seconds=0)))
    assert (answered.code, answered.may_still_run) == ("OptimisticConcurrencyControlFailure", False)
    assert not last_failure(client(unused_url(), ONCE)).may_still_run


def test_a_callback_can_end_the_retries(server):
    def refuse(failure):
        raise LookupError(failure.status)

    lines = []
    server.fail("/x", answer(502))
    with pytest.raises(LookupError, match="502"):
        client(server.url, lines=lines).request("GET", "/x", on_retry=refuse)
    assert (len(server.requests), lines) == (1, [])


@pytest.mark.parametrize(
    "body",
    [{"code": "New", "message": "No room"}, {"error": {"message": "No room"}}, b"No room\n"],
)
@pytest.mark.parametrize("status", [400, 503])
def test_an_unknown_error_shows_the_services_message(server, status, body):
    server.fail("/x", answer(status, body))
    with pytest.raises(ConnectorError, match='It said: "No room"'):
        client(server.url, ONCE).request("GET", "/x")


@pytest.mark.parametrize("status", [400, 503])
@pytest.mark.parametrize(("method", "options"), [("POST", {}), ("GET", {"quotes_records": True})])
def test_a_message_that_can_quote_a_record_is_held_back(server, status, method, options):
    server.fail("/x", answer(status, {"message": "Bad value hunter2"}))
    with pytest.raises(ConnectorError, match="left out") as raised:
        client(server.url, ONCE).request(method, "/x", **options)
    assert "hunter2" not in raised.value.message


@contextlib.contextmanager
def raw_server(converse):
    """The URL of a server that hands its first connection to `converse`."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)

        def serve():
            with contextlib.suppress(OSError), listener.accept()[0] as connection:
                converse(connection)

        threading.Thread(target=serve, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"


def test_a_pause_in_an_upload_may_outlast_the_time_for_connecting(monkeypatch):
    body = bytes(2**24) + b"end"

    def pause_then_read(connection):
        time.sleep(0.5)
        tail = b""
        while not tail.endswith(b"end") and (more := connection.recv(2**20)):
            tail = tail[-3:] + more
        connection.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")

    monkeypatch.setattr("connector_kit.connections.CONNECT_SECONDS", 0.2)
    with raw_server(pause_then_read) as url:
        http = client(url, RetryPolicy(deadline_seconds=0))
        assert http.request("POST", "/x", body=body).status == 204


@pytest.mark.parametrize("start", [b"X-Padding: ", b"Content-Length: 9999\r\n\r\n"])
def test_a_reply_that_trickles_ends_at_the_deadline(start):
    def trickle(connection):
        connection.recv(9999)
        connection.sendall(b"HTTP/1.1 200 OK\r\n" + start)
        for _ in range(1000):
            connection.sendall(b"x")
            time.sleep(0.01)

    with raw_server(trickle) as url:
        failure = last_failure(client(url, RetryPolicy(timeout_seconds=0.5, deadline_seconds=0)))
    assert "unfinished after 0.5 s" in failure.reason
    assert failure.may_still_run


@pytest.fixture
def use_proxy(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return lambda url: monkeypatch.setenv("ALL_PROXY", url.replace("//", "//me:hunter2@"))


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_dead_proxy_is_blamed_without_its_password(server, use_proxy, scheme):
    use_proxy(proxy := unused_url())
    with pytest.raises(RetriesExhausted, match="HTTPS_PROXY") as raised:
        client(server.url.replace("http", scheme)).request("GET", "/x")
    assert f"through the proxy {proxy.removeprefix('http://')}," in raised.value.message
    assert "hunter2" not in raised.value.message
    assert not raised.value.last.may_still_run


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_proxy_that_wants_a_password_is_not_asked_again(server, use_proxy, scheme):
    def refuse(connection):
        connection.recv(9999)
        connection.sendall(b"HTTP/1.1 407 Who\r\nContent-Length: 0\r\n\r\n")

    with raw_server(refuse) as proxy:
        use_proxy(proxy)
        with pytest.raises(ConfigError, match=r"refused by the proxy .*407"):
            client(server.url.replace("http", scheme)).request("GET", "/x")


@pytest.mark.parametrize(
    ("scheme", "words"), [("socks5", "SOCKS"), ("htp", "URL of the proxy 127")]
)
def test_a_proxy_of_a_kind_that_cannot_be_used_is_named(server, use_proxy, scheme, words):
    use_proxy(unused_url().replace("http", scheme))
    with pytest.raises(ConfigError, match=words):
        client(server.url).request("GET", "/x")


def test_tls_to_a_plain_server_is_a_config_error():
    def answer_plainly(connection):
        connection.recv(9999)
        connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    with raw_server(answer_plainly) as url, pytest.raises(ConfigError, match="Cannot set up TLS"):
        client(url.replace("http", "https")).request("GET", "/x")


def test_requests_share_a_connection():
    def answer_twice(connection):
        for _ in range(2):
            connection.recv(9999)
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}")

    with raw_server(answer_twice) as url:
        http = client(url, RetryPolicy(deadline_seconds=0, timeout_seconds=10))
        assert [http.request("GET", "/x").body for _ in range(2)] == [b"{}", b"{}"]

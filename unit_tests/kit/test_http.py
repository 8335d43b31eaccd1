import io
import socket

import pytest
from werkzeug import Response

from connector_kit.http import HttpClient, HttpError
from connector_kit.output import Output
from connector_kit.retry import RetriesExhausted, RetryPolicy
from integration_tests.harness.server import CONFLICT, Server, answer, drop_connection, stall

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


def unused_url():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"http://127.0.0.1:{probe.getsockname()[1]}"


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

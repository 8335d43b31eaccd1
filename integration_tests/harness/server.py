"""A loopback HTTP server in front of a WSGI app, which fails on cue."""

import contextlib
import json
import socket
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from werkzeug.test import EnvironBuilder, run_wsgi_app

# Every run writes these. A test that aims at a route means the requests for its own tables.
BOOKKEEPING = {
    "airbyte_rejected_streams",
    "airbyte_tables",
    "airbyte_runs",
    "airbyte_locks",
    "airbyte_receipts",
}


def unused_url():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"http://127.0.0.1:{probe.getsockname()[1]}"


@dataclass
class Request:
    method: str
    path: str
    query: str
    headers: dict
    body: bytes
    time: float

    def json(self):
        return json.loads(self.body)

    @property
    def is_bookkeeping(self):
        if len(self.body) > 2**20 or b'"airbyte_' not in self.body[:200]:
            return False
        body = self.json()
        arguments = body.get("args") or {}
        named = body.get("tables") or body.get("indexes") or body.get("streams")
        return set(named or [arguments.get("table") or arguments.get("tableName")]) <= BOOKKEEPING


# A fault is called with the request and with `forward`, which hands the request to the app. It
# returns (status, headers, body), or None to close the connection without a reply.


def answer(status, body=b"", headers=None):
    """Reply without the app seeing the request."""
    content = body if isinstance(body, bytes) else json.dumps(body).encode()
    return lambda request, forward: (status, headers or {}, content)


def drop_connection(request, forward):
    return None


def lose_reply(request, forward):
    forward()


def stall(seconds):
    """Say nothing for a while, then hang up."""
    return lambda request, forward: time.sleep(seconds)


def delay(seconds):
    def fault(request, forward):
        time.sleep(seconds)
        return forward()

    return fault


CONFLICT = answer(503, {"code": "OptimisticConcurrencyControlFailure", "message": "Conflict"})
GATEWAY_PAGE = answer(502, b"<html><body>Bad gateway</body></html>", {"Content-Type": "text/html"})


class Server:
    def __init__(self, app):
        self.app = app
        self.requests = []
        self._faults = []
        self._lock = threading.Lock()
        self._httpd = _Httpd(("127.0.0.1", 0), _Handler)
        self._httpd.owner = self
        self.url = f"http://127.0.0.1:{self._httpd.server_port}"
        threading.Thread(target=self._httpd.serve_forever, args=[0.01], daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._httpd.shutdown()
        self._httpd.server_close()

    def fail(self, route, *faults):
        """Meet the next requests whose path holds `route` with these faults, one each.

        None lets a request through.
        """
        self.fail_with(route, iter(faults))

    def fail_with(self, route, faults):
        """As `fail`, from an iterator, which may be endless."""
        with self._lock:
            self._faults.append((route, faults))

    def heal(self):
        with self._lock:
            self._faults.clear()

    def received(self, route):
        return [request for request in self.requests if _is_for(route, request)]

    def handle(self, request):
        with self._lock:
            self.requests.append(request)
            due = (f for route, faults in self._faults if _is_for(route, request) for f in faults)
            fault = next(due, None)
        return fault(request, lambda: self._forward(request)) if fault else self._forward(request)

    def _forward(self, request):
        environ = EnvironBuilder(
            path=request.path,
            query_string=request.query,
            method=request.method,
            headers=request.headers,
            data=request.body,
        ).get_environ()
        body, status, headers = run_wsgi_app(self.app, environ, buffered=True)
        return int(status.split()[0]), dict(headers), b"".join(body)


def _is_for(route, request):
    """The route "/api/" is every request."""
    return route in request.path and (route == "/api/" or not request.is_bookkeeping)


class _Httpd(ThreadingHTTPServer):
    request_queue_size = 64
    block_on_close = False


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError):  # Tests kill their clients.
            super().handle()

    def serve(self):
        url = urlsplit(self.path)
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        request = Request(
            self.command, url.path, url.query, dict(self.headers), body, time.monotonic()
        )
        reply = self.server.owner.handle(request) if len(body) == length else None
        if reply is None:
            self.close_connection = True
            with contextlib.suppress(OSError):
                self.connection.shutdown(socket.SHUT_RDWR)
            return
        status, headers, content = reply
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(content)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = serve

    def log_message(self, *_):
        pass

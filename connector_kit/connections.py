"""Connections whose timeouts mean what our settings say.

On its own, urllib3 sends a body under the timeout for connecting, and times each read alone, so
that a reply may trickle for ever.
"""

import http.client
import io
import time
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

from requests.adapters import HTTPAdapter

CONNECT_SECONDS = 10.0
_SLICE_BYTES = 2**18


@dataclass
class Exchange:
    """One request and its reply. The connection fills in how far it came."""

    reply_seconds: float  # For the whole reply.
    failed_to_connect: bool = False
    trickled: bool = False


# Set by the sending thread, since requests and urllib3 pass nothing of ours to a connection.
current_exchange: ContextVar[Exchange] = ContextVar("current_exchange")


class Adapter(HTTPAdapter):
    """Takes one timeout, for silence, and needs `current_exchange` to be set."""

    def get_connection_with_tls_context(self, *arguments: Any, **options: Any) -> Any:
        pool: Any = super().get_connection_with_tls_context(*arguments, **options)
        pool.ConnectionCls = _with_our_timeouts(type(pool).ConnectionCls)
        return pool


class _Reply(http.client.HTTPResponse):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.fp = io.BufferedReader(_UntilDeadline(self.fp.detach(), current_exchange.get()))


class _UntilDeadline(io.RawIOBase):
    def __init__(self, socket_file: Any, exchange: Exchange) -> None:
        self._socket_file = socket_file
        self._exchange = exchange
        self._deadline = time.monotonic() + exchange.reply_seconds

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> Any:
        if time.monotonic() > self._deadline:
            self._exchange.trickled = True
            raise TimeoutError
        return self._socket_file.readinto(buffer)

    def close(self) -> None:
        self._socket_file.close()
        super().close()


class _OurTimeouts(http.client.HTTPConnection):
    response_class = _Reply

    def send(self, data: Any) -> None:
        # A socket's timeout covers a whole `sendall`, however steadily it gets on.
        view = memoryview(data)
        for start in range(0, len(view), _SLICE_BYTES):
            super().send(view[start : start + _SLICE_BYTES])


@cache
def _with_our_timeouts(plain: Any) -> Any:
    """urllib3 has a class for each kind of connection: plain, TLS, and each of them by SOCKS."""

    class Connection(plain, _OurTimeouts):  # type: ignore[misc]
        def connect(self) -> None:
            silence = self.timeout or CONNECT_SECONDS
            self.timeout = min(silence, CONNECT_SECONDS)
            try:
                super().connect()
            except Exception:
                current_exchange.get().failed_to_connect = True
                raise
            self.timeout = silence
            self.sock.settimeout(silence)

    return Connection

"""HTTP to one service: kept-alive connections, no redirects, and every failure classified."""

import ipaddress
import json
import math
import os
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import MAXYEAR
from email.utils import mktime_tz, parsedate_tz
from functools import cached_property
from typing import IO, Any
from urllib.parse import urlsplit

import requests

from connector_kit.errors import ConfigError, ConnectorError, printable
from connector_kit.output import Output
from connector_kit.pool import ConnectionPool
from connector_kit.retry import CHECK_THE_WAY, FEW_ATTEMPTS, AttemptFailed, Retry, RetryPolicy
from connector_kit.version import VERSION

# A gateway gave up on the service, which may be working on the request even now. The last two are
# Cloudflare's words for the first two.
_GATEWAY_GAVE_UP = frozenset({502, 504, 520, 524})
_CODE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_LONGEST_MESSAGE = 500


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The body's members; none when it is no JSON object, such as a gateway's page."""
        try:
            parsed = json.loads(self.body)
        except (ValueError, RecursionError):
            return {}
        return parsed if isinstance(parsed, dict) else {}

    @property
    def code(self) -> str:
        """The service's error code. Unlike its message, which can quote values, safe to log."""
        for code in (self.fields.get("code"), self.fields.get("error")):
            if isinstance(code, str) and _CODE.fullmatch(code):
                return code
        return ""

    @property
    def message(self) -> str:
        """The service's own words, from JSON or plain text. They can quote a record or the key."""
        if not self.fields:
            text = self.body[: 8 * _LONGEST_MESSAGE].decode(errors="replace").strip()
            return "" if text.startswith(("<", "{", "[")) else text
        error = self.fields.get("error")
        fields = error if isinstance(error, dict) else self.fields
        texts = (fields.get(name) for name in ("message", "errorMessage", "detail", "error"))
        return next((text for text in texts if isinstance(text, str) and text != self.code), "")

    @property
    def is_empty_or_json(self) -> bool:
        """A login or maintenance page can come with a 200 too, and is no receipt."""
        try:
            json.loads(self.body.strip() or b"null")
        except (ValueError, RecursionError):
            return False
        return True

    @property
    def summary(self) -> str:
        return f"HTTP {self.status} {self.code}".rstrip()


class HttpError(ConnectorError):
    """A refusal that no retry can mend. `words` is a safe sentence on the service's own message."""

    def __init__(self, service: str, reply: Reply, words: str = "") -> None:
        super().__init__(f"{service} refused the request with {reply.summary}. {words}".rstrip())
        self.reply = reply
        self.words = words


def classify_status(reply: Reply) -> Retry:
    if reply.status in (421, 425, 429):
        return Retry.SAFE
    if reply.status == 408 or reply.status >= 500:
        return Retry.UNKNOWN_OUTCOME
    return Retry.NEVER


def _sends_records(method: str, _path: str) -> bool:
    return method != "GET"


class HttpClient:
    """Safe to share between threads."""

    def __init__(
        self,
        service: str,
        base_url: str,
        headers: Mapping[str, str],
        *,
        output: Output,
        policy: RetryPolicy,
        classify: Callable[[Reply], Retry] = classify_status,
        quotes_records: Callable[[str, str], bool] = _sends_records,
    ) -> None:
        """`quotes_records` tells, by method and path, whether an error there can quote a record."""
        self.policy = policy
        # Gets the path of each request that succeeds, and the bytes sent and received.
        self.on_reply: Callable[[str, int, int], None] = lambda _path, _sent, _received: None
        self.host = urlsplit(base_url).netloc
        self._service = service
        self._base_url = base_url
        self._headers = {
            "User-Agent": f"destination-ingress/{VERSION}",
            "Accept-Encoding": "gzip",
            "Content-Type": "application/json",
            **headers,
        }
        self._output = output
        self._classify = classify
        self._quotes_records = quotes_records
        self._pool = ConnectionPool(service, base_url)
        if _is_cleartext(base_url):
            output.warn(
                f"The key will travel unencrypted to {self.host}, because the URL uses plain "
                "HTTP. Use https:// unless you trust the whole network."
            )

    def request(
        self,
        method: str,
        path: str,
        *,
        body: bytes | IO[bytes] | Callable[[], bytes] | None = None,
        params: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        sink: IO[bytes] | None = None,
        quotes_records: bool | None = None,
        policy: RetryPolicy | None = None,
        before_attempt: Callable[[], None] | None = None,
        on_retry: Callable[[AttemptFailed], None] | None = None,
    ) -> Reply:
        """A 2xx reply. Raises `HttpError` on a refusal, and `RetriesExhausted` in the end.

        With `sink`, a seekable file, the reply's body replaces what the file held, and the file is
        left at its start. A `body` that is a function gives that of each attempt.
        `on_retry` may raise, which ends the retries with its error.
        A failure shows the service's message, unless the route `quotes_records`.
        """
        if quotes_records is None:
            quotes_records = self._quotes_records(method, path)
        rules = policy or self.policy
        request = requests.Request(
            method, self._base_url + path, {**self._headers, **(headers or {})}, None, body, params
        )

        def attempt() -> Reply:
            if before_attempt:
                before_attempt()
            if callable(body):
                request.data = body()
            elif body is not None and not isinstance(body, bytes):
                body.seek(0)
            status, content, retry_after = self._pool.send(request, rules, sink)
            reply = Reply(status, content)
            if status >= 300:
                raise self._failure(reply, retry_after, self._words(reply, quotes_records))
            sent = len(body) if isinstance(body, bytes) else 0
            self.on_reply(path, sent, len(content) if sink is None else _size_of(sink))
            return reply

        def announce(failure: AttemptFailed, wait: float) -> None:
            if on_retry:
                on_retry(failure)
            self._output.info(f"{failure.reason}. Trying again in {wait:.1f} s.")

        return rules.run(attempt, announce)

    def _words(self, reply: Reply, quotes_records: bool) -> str:
        if not reply.message:
            return ""
        if quotes_records:
            return "Its message is left out, as it can quote a record."
        return f'It said: "{printable(self._output.mask(reply.message), _LONGEST_MESSAGE)}"'

    def _failure(self, reply: Reply, retry_after: str, words: str) -> Exception:
        if reply.status < 400:
            return ConfigError(
                f"{self.host} answered with a redirect (HTTP {reply.status}), which is never "
                f"followed, as it could leak the key. Put the final URL of {self._service} in "
                "the config."
            )
        retry = self._classify(reply)
        if retry is Retry.NEVER:
            return HttpError(self._service, reply, words)
        # With a code, the service itself has answered, so the URL and the network are fine.
        advice = "Try again later." if reply.code else CHECK_THE_WAY
        return AttemptFailed(
            f"{self._service} answered {reply.summary}",
            retry,
            status=reply.status,
            code=reply.code,
            may_still_run=reply.status in _GATEWAY_GAVE_UP,
            retry_after=parse_retry_after(retry_after, time.time()),
            max_attempts=FEW_ATTEMPTS if reply.status == 500 else math.inf,
            words=words,
            advice=advice,
        )


def _size_of(file: IO[bytes]) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size


def parse_retry_after(header: str, now: float) -> float:
    """Seconds to wait, from a number or an HTTP date; 0 when the header says neither."""
    try:
        seconds = float(header)
    except ValueError:
        date = parsedate_tz(header)
        seconds = mktime_tz(date) - now if date and date[0] <= MAXYEAR else 0.0
    return seconds if 0 < seconds < math.inf else 0.0


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _is_cleartext(url: str) -> bool:
    return urlsplit(url).scheme == "http" and not is_loopback(url)

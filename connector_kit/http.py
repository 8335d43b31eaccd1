"""HTTP to one service: kept-alive connections, no redirects, and every failure classified."""

import io
import ipaddress
import json
import math
import re
import ssl
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import MAXYEAR
from email.utils import mktime_tz, parsedate_tz
from functools import cached_property
from typing import IO, Any
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3.exceptions import ConnectTimeoutError

from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.output import Output
from connector_kit.retry import AttemptFailed, Retry, RetryPolicy
from connector_kit.version import VERSION

MAX_CONNECTIONS = 32
_CONNECT_TIMEOUT_SECONDS = 10.0
# A 500 may be permanent, and so may a host that has never answered in this run.
_FEW_ATTEMPTS = 6
# A gateway gave up on the service, which may be working on the request even now. The last two are
# Cloudflare's words for the first two.
_GATEWAY_GAVE_UP = frozenset({502, 504, 520, 524})
_CODE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")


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
    """A refusal that no retry can mend."""

    def __init__(self, service: str, reply: Reply) -> None:
        super().__init__(f"{service} refused the request with {reply.summary}.")
        self.reply = reply


def classify_status(reply: Reply) -> Retry:
    if reply.status in (421, 425, 429):
        return Retry.SAFE
    if reply.status == 408 or reply.status >= 500:
        return Retry.UNKNOWN_OUTCOME
    return Retry.NEVER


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
    ) -> None:
        self.policy = policy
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
        self._has_answered = False
        # A bare adapter, as a session would follow redirects and let .netrc replace our key.
        self._adapter = HTTPAdapter(pool_maxsize=MAX_CONNECTIONS)
        self._environment: dict[str, Any] = dict(
            requests.Session().merge_environment_settings(base_url, {}, None, None, None)
        )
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
        body: bytes | IO[bytes] | None = None,
        params: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        sink: IO[bytes] | None = None,
        policy: RetryPolicy | None = None,
        before_attempt: Callable[[], None] | None = None,
        on_retry: Callable[[AttemptFailed], None] | None = None,
    ) -> Reply:
        """A 2xx reply. Raises `HttpError` on a refusal, and `RetriesExhausted` in the end.

        With `sink`, a seekable file, the reply's body replaces what the file held, and the file is
        left at its start. `on_retry` may raise, which ends the retries with its error.
        """
        rules = policy or self.policy
        request = requests.Request(
            method, self._base_url + path, {**self._headers, **(headers or {})}, None, body, params
        )

        def attempt() -> Reply:
            if before_attempt:
                before_attempt()
            if body is not None and not isinstance(body, bytes):
                body.seek(0)
            return self._send(request, rules.timeout_seconds, sink)

        def announce(failure: AttemptFailed, wait: float) -> None:
            if on_retry:
                on_retry(failure)
            self._output.info(f"{failure.reason}. Trying again in {wait:.1f} s.")

        return rules.run(attempt, announce)

    def _send(self, request: requests.Request, timeout: float, sink: IO[bytes] | None) -> Reply:
        try:
            response = self._adapter.send(
                request.prepare(),
                timeout=(min(_CONNECT_TIMEOUT_SECONDS, timeout), timeout),
                **self._environment,
            )
            content = io.BytesIO()  # Joining the chunks would hold a large page twice.
            file = content if sink is None or response.status_code >= 300 else sink
            file.seek(0)
            file.truncate()
            file.writelines(response.iter_content(2**20))
            file.seek(0)
            reply = Reply(response.status_code, content.getvalue())
        except requests.RequestException as error:
            raise self._network_failure(error, timeout) from None
        self._has_answered = True
        if reply.status < 300:
            return reply
        if reply.status < 400:
            raise ConfigError(
                f"{self.host} answered with a redirect (HTTP {reply.status}), which is never "
                f"followed, as it could leak the key. Put the final URL of {self._service} in "
                "the config."
            )
        retry = self._classify(reply)
        if retry is Retry.NEVER:
            raise HttpError(self._service, reply)
        raise AttemptFailed(
            f"{self._service} answered {reply.summary}",
            retry,
            status=reply.status,
            code=reply.code,
            may_still_run=reply.status in _GATEWAY_GAVE_UP,
            retry_after=parse_retry_after(response.headers.get("Retry-After", ""), time.time()),
            max_attempts=_FEW_ATTEMPTS if reply.status == 500 else math.inf,
        )

    def _network_failure(self, error: requests.RequestException, timeout: float) -> Exception:
        where = f"{self._service} at {self.host}"
        cause = getattr(error.args[0], "reason", None) if error.args else None
        if isinstance(error, ValueError):
            return ConfigError(f"The URL of {self._service} is not valid. Check the config.")
        if isinstance(error, requests.exceptions.SSLError) and not self._has_answered:
            hung_up = cause is not None and isinstance(cause.args[0], ssl.SSLEOFError)
            if not hung_up:
                return ConfigError(
                    f"Cannot set up TLS with {where}. Check that the URL should start with "
                    "https://. For a private certificate authority, set REQUESTS_CA_BUNDLE."
                )
        # urllib3 files refused connections and failed look-ups under this class too.
        if isinstance(cause, ConnectTimeoutError):
            attempts = math.inf if self._has_answered else _FEW_ATTEMPTS
            return AttemptFailed(f"Cannot reach {where}", Retry.SAFE, max_attempts=attempts)
        if isinstance(error, requests.Timeout):
            return AttemptFailed(
                f"No answer came from {where} within {timeout:g} s",
                Retry.UNKNOWN_OUTCOME,
                may_still_run=True,
            )
        return AttemptFailed(
            f"The connection to {where} was lost", Retry.UNKNOWN_OUTCOME, may_still_run=True
        )


def parse_retry_after(header: str, now: float) -> float:
    """Seconds to wait, from a number or an HTTP date; 0 when the header says neither."""
    try:
        seconds = float(header)
    except ValueError:
        date = parsedate_tz(header)
        seconds = mktime_tz(date) - now if date and date[0] <= MAXYEAR else 0.0
    return seconds if 0 < seconds < math.inf else 0.0


def _is_cleartext(url: str) -> bool:
    parts = urlsplit(url)
    if parts.scheme != "http" or parts.hostname == "localhost":
        return False
    try:
        return not ipaddress.ip_address(parts.hostname or "").is_loopback
    except ValueError:
        return True

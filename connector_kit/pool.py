"""One attempt at a request, and who is to blame when no reply comes."""

import io
import math
import re
import ssl
from collections.abc import Iterator
from typing import IO, Any, NamedTuple
from urllib.parse import urlsplit

import requests
from requests.utils import select_proxy

from connector_kit.connections import Adapter, Exchange, current_exchange
from connector_kit.errors import ConfigError, printable
from connector_kit.retry import FEW_ATTEMPTS, AttemptFailed, Retry, RetryPolicy

MAX_CONNECTIONS = 32
_PROXY_VARIABLES = "the environment variables HTTPS_PROXY, HTTP_PROXY, ALL_PROXY and NO_PROXY"
_TUNNEL_REFUSED = re.compile(r"Tunnel connection failed: (\d{3})")  # As http.client words it.


class Received(NamedTuple):
    status: int
    body: bytes
    retry_after: str


class ConnectionPool:
    """Safe to share between threads."""

    def __init__(self, service: str, base_url: str) -> None:
        self._where = f"{service} at {urlsplit(base_url).netloc}"
        self._service = service
        self._has_answered = False
        # A bare adapter, as a session would follow redirects and let .netrc replace our key.
        self._adapter = Adapter(pool_maxsize=MAX_CONNECTIONS)
        self._environment: dict[str, Any] = dict(
            requests.Session().merge_environment_settings(base_url, {}, None, None, None)
        )
        self._proxy_url = select_proxy(base_url, self._environment["proxies"])

    def send(
        self, request: requests.Request, policy: RetryPolicy, sink: IO[bytes] | None
    ) -> Received:
        """Raises `AttemptFailed` or `ConfigError` when the service gave no whole reply."""
        try:
            prepared = request.prepare()
        except ValueError:
            raise self._invalid_url() from None
        exchange = Exchange(max(policy.timeout_seconds, policy.deadline_seconds))
        current_exchange.set(exchange)
        try:
            response = self._adapter.send(
                prepared, timeout=policy.timeout_seconds, **self._environment
            )
        except ValueError:
            raise (self._unusable_proxy() if self._proxy_url else self._invalid_url()) from None
        except requests.RequestException as error:
            raise self._no_reply(error, exchange, policy) from None
        content = io.BytesIO()  # Joining the chunks would hold a large page twice.
        file = content if sink is None or response.status_code >= 300 else sink
        try:
            with response:
                file.seek(0)
                file.truncate()
                file.writelines(response.iter_content(2**20))
                file.seek(0)
        except requests.RequestException as error:
            raise self._no_reply(error, exchange, policy) from None
        if response.status_code == 407 and self._proxy_url:
            raise self._proxy_refuses(407)
        self._has_answered = True
        retry_after = response.headers.get("Retry-After", "")
        return Received(response.status_code, content.getvalue(), retry_after)

    def _no_reply(self, error: Exception, exchange: Exchange, policy: RetryPolicy) -> Exception:
        causes = list(_causes(error))
        if exchange.failed_to_connect:
            return self._not_connected(causes)
        where = self._where + (f", through {self._proxy}," if self._proxy_url else "")
        if exchange.trickled:
            reason = f"The reply of {where} was unfinished after {exchange.reply_seconds:g} s"
        elif any(isinstance(cause, TimeoutError) for cause in causes):
            reason = f"No answer came from {where} within {policy.timeout_seconds:g} s"
        else:
            reason = f"The connection to {where} was lost"
        return AttemptFailed(reason, Retry.UNKNOWN_OUTCOME, may_still_run=True)

    def _not_connected(self, causes: list[BaseException]) -> Exception:
        tls_errors = [cause for cause in causes if isinstance(cause, ssl.SSLError)]
        hung_up = any(isinstance(cause, ssl.SSLEOFError) for cause in tls_errors)
        if tls_errors and not hung_up and not self._has_answered:
            through = f", through {self._proxy}" if self._proxy_url else ""
            return ConfigError(
                f"Cannot set up TLS with {self._where}{through}. Check that the URL should start "
                "with https://. For a private certificate authority, set REQUESTS_CA_BUNDLE."
            )
        attempts = math.inf if self._has_answered else FEW_ATTEMPTS
        if not self._proxy_url:
            return AttemptFailed(f"Cannot reach {self._where}", Retry.SAFE, max_attempts=attempts)
        reason = f"Cannot connect through {self._proxy}, so {self._service} was not reached"
        if refusal := _TUNNEL_REFUSED.search(" ".join(map(str, causes))):
            if refusal[1] in ("403", "407"):
                return self._proxy_refuses(int(refusal[1]))
            reason = f"{self._where} cannot be reached by {self._proxy} (HTTP {refusal[1]})"
        advice = f"Check the proxy, and {_PROXY_VARIABLES}."
        return AttemptFailed(reason, Retry.SAFE, max_attempts=attempts, advice=advice)

    @property
    def _proxy(self) -> str:
        address = (self._proxy_url or "").rpartition("@")[2]  # Without its password.
        return f"the proxy {printable(address.rpartition('//')[2].rstrip('/'))}"

    def _proxy_refuses(self, status: int) -> ConfigError:
        return ConfigError(
            f"A request for {self._where} was refused by {self._proxy} (HTTP {status}). Check its "
            f"rules, and the user name and password in {_PROXY_VARIABLES}."
        )

    def _unusable_proxy(self) -> ConfigError:
        if (self._proxy_url or "").lower().startswith("socks"):
            return ConfigError(
                f"Cannot use {self._proxy}, because SOCKS needs the package PySocks. Install "
                f"that beside the connector, or change {_PROXY_VARIABLES}."
            )
        return ConfigError(f"The URL of {self._proxy} is not valid. Check {_PROXY_VARIABLES}.")

    def _invalid_url(self) -> ConfigError:
        return ConfigError(f"The URL of {self._service} is not valid. Check the config.")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__

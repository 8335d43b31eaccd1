"""HTTP to a service that takes a bearer token and has its routes under /v1."""

from pydantic import SecretStr

from connector_kit.errors import ConfigError
from connector_kit.http import HttpClient, Reply
from connector_kit.output import Output
from connector_kit.retry import RetryPolicy


class BearerClient(HttpClient):
    def __init__(
        self, service: str, base_url: str, token: SecretStr, output: Output, policy: RetryPolicy
    ) -> None:
        headers = {"Authorization": f"Bearer {token.get_secret_value()}"}
        super().__init__(service, base_url, headers, output=output, policy=policy)

    def wrong_url(self, reply: Reply) -> ConfigError:
        return ConfigError(
            f"{self.host} answered, but not as {self._service} does (HTTP {reply.status}). Check "
            "base_url, which has no /v1 at its end."
        )

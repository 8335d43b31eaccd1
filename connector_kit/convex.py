"""Access to a Convex deployment: its two config keys, and what its refusals mean."""

import re

from pydantic import Field, field_validator

from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.http import HttpClient, HttpError, Reply, classify_status
from connector_kit.output import Output
from connector_kit.retry import Retry, RetryPolicy
from connector_kit.settings import BaseUrl, Secret, Settings

# Convex raises these before it commits, and they pass by themselves.
_NOTHING_WRITTEN = frozenset(
    {
        "OptimisticConcurrencyControlFailure",
        "CommitterFullError",
        "TextIndexTooLarge",
        "VectorIndexTooLarge",
        "TableSummariesUnavailable",
        "ImportSchemaChanged",
    }
)
# The second is how clearing or replacing a table says that one of its indexes is being built.
_BACKFILLING = frozenset({"IndexBackfillingError", "InvalidImport"})
# Writes, imports and functions. Every other route's errors speak of tables and positions alone.
_QUOTES_RECORDS = re.compile(
    r"/(import_airbyte_records|airbyte_ingress|list_snapshot)$|^/api/(import|query|mutation|function|run)"
)
_BAD_KEY = frozenset({"BadAdminKey", "BadDeployKey", "InvalidAdminKey", "InvalidHeaderFailure"})
_HTTP_ACTIONS_PORT = ":3211"
_HTTP_ACTIONS_WORDS = ("HTTP actions", "No matching routes")


class ConvexAccess(Settings):
    deployment_url: BaseUrl = Field(
        title="Deployment URL",
        description="The deployment's URL, from Settings in the Convex dashboard. For a "
        "self-hosted deployment, the address of its backend.",
        examples=["https://happy-otter-123.convex.cloud"],
    )
    access_key: Secret = Field(
        title="Deploy key",
        description="A deploy key of this deployment, from Settings in the Convex dashboard. "
        "For a self-hosted deployment, its admin key.",
    )

    @field_validator("deployment_url")
    @classmethod
    def _not_a_neighbour(cls, url: str) -> str:
        if url.endswith(".convex.site") or "//dashboard.convex.dev" in url:
            raise ValueError(
                "must be the deployment's URL, which ends in .convex.cloud, and not that of its "
                "HTTP actions or its dashboard"
            )
        return url


def classify(reply: Reply) -> Retry:
    if reply.code == "ImportFailed":
        # /api/import gives every failure this code, so only the message tells them apart. A row
        # that it quotes may hold any words.
        own_words = reply.message.partition("{")[0]
        if "still backfilling" in own_words:
            return Retry.NOT_READY
        if "schema changed" in own_words:
            return Retry.SAFE
    if reply.code in _BACKFILLING:
        return Retry.NOT_READY
    return Retry.SAFE if reply.code in _NOTHING_WRITTEN else classify_status(reply)


def connect(
    access: ConvexAccess, *, client: str, output: Output, policy: RetryPolicy
) -> HttpClient:
    """`client` is the value of the Convex-Client header."""
    key = access.access_key.get_secret_value()
    output.hide([key, key.rpartition("|")[2]])  # A server could repeat the secret part alone.
    headers = {"Authorization": f"Convex {key}", "Convex-Client": client}
    return HttpClient(
        "Convex",
        access.deployment_url,
        headers,
        output=output,
        policy=policy,
        classify=classify,
        quotes_records=lambda _method, path: bool(_QUOTES_RECORDS.search(path)),
    )


def explain_refusal(error: HttpError, host: str) -> ConnectorError:
    """A refusal of the key, the plan or the URL in the user's terms; any other as it is."""
    reply = error.reply
    if reply.code == "StreamingExportNotEnabled":
        return ConfigError(
            f"The Convex plan of {host} does not include streaming export. Upgrade to a paid "
            "plan, or use a self-hosted deployment."
        )
    if reply.code == "OperationNotPermitted":
        return ConfigError(
            f"The access_key is valid for {host} but lacks a permission. Writing needs "
            "deployment:backups:import and reading needs deployment:data:view. Create a deploy "
            "key that has it."
        )
    if reply.code == "HeaderParseFailure":
        return ConfigError(
            f"Convex at {host} could not read the access_key ({reply.summary}). Most likely it "
            'was cut at its "|", as a shell does to a key with no quotes. Copy the whole key, '
            "and put it in single quotes."
        )
    if reply.status in (401, 403) or reply.code in _BAD_KEY:
        words = "" if reply.code in _BAD_KEY else error.words  # A gateway may have another reason.
        return ConfigError(
            f"Convex at {host} did not accept the access_key ({reply.summary}). It is wrong, "
            'revoked, belongs to another deployment, or was cut at its "|" by a shell. Create a '
            "deploy key under Settings in the Convex dashboard; when self-hosted, use the admin "
            f"key that generate_admin_key.sh prints. {words}".rstrip()
        )
    if reply.status in (404, 405):
        return not_convex(host, reply, error.words)
    return error


def not_convex(host: str, reply: Reply, words: str = "") -> ConfigError:
    answered = f"{host} answered, but not as a Convex deployment does (HTTP {reply.status})."
    if host.endswith(_HTTP_ACTIONS_PORT) or any(w in reply.message for w in _HTTP_ACTIONS_WORDS):
        return ConfigError(
            f"{answered} This seems to be the address of the deployment's HTTP actions. Set "
            "deployment_url to the backend's own: when self-hosted, port 3210 by default and not "
            "3211; when hosted, the one that ends in .convex.cloud."
        )
    return ConfigError(
        f"{answered} Check deployment_url: it looks like https://happy-otter-123.convex.cloud, "
        "with no path. When self-hosted, it is the backend's address (port 3210 by default), not "
        f"that of its HTTP actions (3211) or its dashboard (6791). {words}".rstrip()
    )

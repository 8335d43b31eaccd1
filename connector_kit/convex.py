"""Access to a Convex deployment: its two config keys, and what its refusals mean."""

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
    }
)
# The second is how clearing or replacing a table says that one of its indexes is being built.
_BACKFILLING = frozenset({"IndexBackfillingError", "InvalidImport"})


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
    # /api/import gives every failure the same code, so only its message tells this one apart.
    if reply.code in _BACKFILLING or (
        reply.code == "ImportFailed" and "still backfilling" in str(reply.fields)
    ):
        return Retry.NOT_READY
    return Retry.SAFE if reply.code in _NOTHING_WRITTEN else classify_status(reply)


def connect(
    access: ConvexAccess, *, client: str, output: Output, policy: RetryPolicy
) -> HttpClient:
    """`client` is the value of the Convex-Client header."""
    headers = {
        "Authorization": f"Convex {access.access_key.get_secret_value()}",
        "Convex-Client": client,
    }
    return HttpClient(
        "Convex", access.deployment_url, headers, output=output, policy=policy, classify=classify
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
    if reply.status in (401, 403) or reply.code in ("InvalidHeaderFailure", "InvalidAdminKey"):
        return ConfigError(
            f"Convex at {host} did not accept the access_key ({reply.summary}). It is wrong, "
            "revoked, or belongs to another deployment. Create a deploy key under Settings in "
            "the Convex dashboard."
        )
    if reply.status in (404, 405):
        return not_convex(host, reply)
    return error


def not_convex(host: str, reply: Reply) -> ConfigError:
    return ConfigError(
        f"{host} answered, but not as a Convex deployment does (HTTP {reply.status}). Check "
        "deployment_url: it looks like https://happy-otter-123.convex.cloud, with no path."
    )

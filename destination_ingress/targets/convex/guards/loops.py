"""The guard against a sync that reads the very table that it writes."""

from collections.abc import Iterable
from urllib.parse import urlsplit

from connector_kit.errors import ConfigError
from destination_ingress.targets.convex.plan.table import TablePlan

_THIS_MACHINE = ("localhost", "127.0.0.1", "::1", "0.0.0.0")


def refuse_writing_what_is_read(plans: Iterable[TablePlan], deployment_url: str) -> None:
    """Not even take_over allows it. A namespace is a component, whose tables are its own."""
    for plan in plans:
        url = plan.stream.deployment_url
        if url and plan.stream.id == (None, plan.table) and _server(url) == _server(deployment_url):
            raise ConfigError(
                f"Stream {plan.stream.label} would be written to the table that it is read from, "
                "which would double on each run. Write to another deployment, or choose another "
                "table for it in the option streams."
            )


def _server(url: str) -> tuple[str, int | None, str] | None:
    try:
        parts = urlsplit(url.strip() if "://" in url else f"https://{url.strip()}")
        port = parts.port or {"http": 80, "https": 443}.get(parts.scheme)
    except ValueError:
        return None
    host = (parts.hostname or "").rstrip(".")
    return "localhost" if host in _THIS_MACHINE else host, port, parts.path.rstrip("/")

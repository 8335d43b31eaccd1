"""What the targets' parts of the config have in common."""

from typing import Any

from pydantic import Field

from connector_kit.http import MAX_CONNECTIONS


def concurrency(description: str, default: int = 4) -> Any:
    return Field(
        default, ge=1, le=MAX_CONNECTIONS, title="Requests in flight", description=description
    )

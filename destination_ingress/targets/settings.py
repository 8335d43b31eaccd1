"""What the targets' parts of the config have in common."""

from typing import Annotated, Any

from pydantic import Field

from connector_kit.pool import MAX_CONNECTIONS
from connector_kit.settings import Text

KeyField = Annotated[
    Text,
    Field(
        min_length=1,
        title="Field",
        description="A name, or a path with dots.",
        json_schema_extra={"airbyte_secret": False},  # The CDK takes any "key" for a secret.
    ),
]


def concurrency(description: str, default: int = 4) -> Any:
    return Field(
        default, ge=1, le=MAX_CONNECTIONS, title="Requests in flight", description=description
    )

"""The source's config, and the spec that describes it."""

from typing import Any

from pydantic import ConfigDict

from connector_kit.convex import ConvexAccess
from connector_kit.spec import connection_specification


class SourceConfig(ConvexAccess):
    """Reads a Convex deployment's tables, and then their changes, through streaming export."""

    model_config = ConfigDict(title="Convex source")


def specification() -> dict[str, Any]:
    return {
        "documentationUrl": "https://docs.convex.dev/production/integrations/streaming-import-export",
        "connectionSpecification": connection_specification(SourceConfig),
    }

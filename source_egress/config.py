"""The source's config, and the spec that describes it."""

from typing import Any, Literal

from pydantic import ConfigDict, Field

from connector_kit.convex import ConvexAccess
from connector_kit.spec import connection_specification


class SourceConfig(ConvexAccess):
    """Reads a Convex deployment's tables, and then their changes, through streaming export."""

    model_config = ConfigDict(title="Convex source")

    on_replaced_table: Literal["fail", "continue"] = Field(
        default="fail",
        title="When a table is cleared or replaced",
        description="Convex sends no deletes for the old rows. With fail, the stream fails until "
        "you refresh it. With continue, the new rows are sent and the old ones stay in the copy.",
    )
    latest_only: bool = Field(
        default=False,
        title="Send only the latest version",
        description="Send each document at most once in a sync, as its last version or its "
        "delete. For destinations that do not deduplicate within a sync, such as PyAirbyte's.",
    )
    special_floats: Literal["text", "null"] = Field(
        default="text",
        title="NaN and the infinities",
        description="With text, they are sent as the strings NaN, Infinity and -Infinity. With "
        "null, they are sent as null, which fits a column of numbers.",
    )
    export_api: Literal["auto", "deltas"] = Field(
        default="auto",
        title="Export API",
        description="With auto, the data sync API is used wherever it is safe. With deltas, only "
        "the older and slower list_snapshot and document_deltas are.",
    )


def specification() -> dict[str, Any]:
    return {
        "documentationUrl": "https://docs.convex.dev/production/integrations/streaming-import-export",
        "connectionSpecification": connection_specification(SourceConfig),
    }

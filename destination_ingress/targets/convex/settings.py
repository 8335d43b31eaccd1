"""Convex's part of the config. The titles and descriptions are the Airbyte form."""

from typing import Literal

from pydantic import ConfigDict, Field

from connector_kit.convex import ConvexAccess
from destination_ingress.targets.convex.plan.options import PlanOptions
from destination_ingress.targets.settings import concurrency


class ConvexSettings(PlanOptions, ConvexAccess):
    """Write records to the tables of a Convex deployment."""

    model_config = ConfigDict(title="Convex")

    type: Literal["convex"] = Field(title="Type")
    max_write_mib_per_second: float | None = Field(
        None,
        ge=0,
        title="Write limit (MiB per second)",
        description="Leaves write budget for your app, whose mutations Convex throttles when an "
        "import uses it up. When empty: 3, or no limit on localhost. 0 is no limit.",
        examples=[3],
    )
    max_concurrent_requests: int = concurrency(
        "The most write requests that run at once. Fewer are used when more would only make your "
        "app wait. 1 keeps appended rows in the source's order.",
        default=8,
    )
    index_wait_minutes: float = Field(
        60,
        gt=0,
        title="Index wait (minutes)",
        description="How long to wait for Convex to build the indexes on the primary keys.",
    )
    api: Literal["auto", "streaming_import", "ingress"] = Field(
        "auto",
        title="API version",
        description='"streaming_import" is today\'s API and "ingress" that of 2023. "auto" asks '
        "the deployment.",
    )

"""SemiLayer's part of the config. The titles and descriptions are the Airbyte form."""

from typing import Literal

from pydantic import ConfigDict, Field

from connector_kit.settings import BaseUrl, Secret, Settings


class SemiLayerSettings(Settings):
    """Tell SemiLayer which rows changed. Each stream feeds the lens of the same name.
    Warning: a stream set to Overwrite empties its lens's index while SemiLayer rebuilds it."""

    model_config = ConfigDict(title="SemiLayer")

    type: Literal["semilayer"] = Field(title="Type")
    api_key: Secret = Field(
        title="Ingest key",
        description="An ingest key of the environment, from API Keys in the SemiLayer Console. "
        "It starts with ik_.",
    )
    mode: Literal["records", "incremental"] = Field(
        "records",
        title="Mode",
        description='"records" sends the id of each changed row. "incremental" asks SemiLayer to '
        "find new and changed rows itself, and sends only deleted ids. In both, a stream set to "
        "Overwrite empties its lens's index while SemiLayer rebuilds it.",
    )
    requests_per_minute: int = Field(
        10,
        ge=1,
        title="Requests per minute",
        description="Your plan's limit for each lens: 10 on Free, 60 on Pro, 300 on Team.",
    )
    base_url: BaseUrl = Field(
        "https://api.semilayer.com",
        title="Base URL",
        description="Change this only for a deployment of your own.",
    )

"""The options that a stream's plan follows. The titles and descriptions are the Airbyte form."""

from typing import Literal

from pydantic import Field

from connector_kit.settings import Settings


class PlanOptions(Settings):
    overwrite_strategy: Literal["clear", "atomic", "merge"] = Field(
        "clear",
        title="Overwrite strategy",
        description='"clear" empties a table and then fills it, so readers see it fill. "atomic" '
        'swaps the whole table in at the end; Convex must take it within 300 seconds. "merge" '
        "writes only what changed, deletes what vanished and keeps every _id; it needs a primary "
        "key, and a deploy key that may read.",
    )
    min_overwrite_percent: float = Field(
        0,
        ge=0,
        le=100,
        title="Smallest overwrite (percent)",
        description='With "atomic" or "merge": fail rather than leave a table with less than this '
        "share of its old row count. It guards against a source that stops early without a word. "
        "Set it to 0 before you clear a stream's data.",
    )
    record_id_field: str | None = Field(
        None,
        pattern=r"^[A-Za-z][A-Za-z0-9_]{0,63}$",
        title="Record id field",
        description="A new field that gets a unique id on each appended record, so that a "
        "request sent again after a lost reply adds no duplicate rows.",
        examples=["airbyte_record_id"],
        json_schema_extra={"pattern_descriptor": "a letter, then letters, digits or _"},
    )

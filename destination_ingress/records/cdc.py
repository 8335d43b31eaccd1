"""The fields that Airbyte's change-data-capture sources add to a record."""

from typing import Any

CDC_PREFIX = "_ab_cdc"
DELETED_AT = "_ab_cdc_deleted_at"


def is_delete(data: dict[str, Any]) -> bool:
    """Sources send the field as null on live rows, so its value decides, not its presence."""
    return data.get(DELETED_AT) is not None

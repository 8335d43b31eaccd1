"""The fields that Airbyte's change-data-capture sources add to a record."""

from typing import Any

import msgspec

from destination_ingress.records.json_text import DecimalText

CDC_PREFIX = "_ab_cdc"
DELETED_AT = "_ab_cdc_deleted_at"


def is_delete(data: dict[str, Any]) -> bool:
    """Sources send the field as null on live rows, so its value decides, not its presence."""
    mark = data.get(DELETED_AT)
    return mark is not None and not _is_nan(mark)


def _is_nan(value: object) -> bool:
    """It is a CSV source's empty cell, and so means null. Each `DataReader` has its own form."""
    if isinstance(value, msgspec.Raw):
        return bytes(value) == b"NaN"
    return isinstance(value, float | DecimalText) and str(value).lower() == "nan"

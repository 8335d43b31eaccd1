"""The fields that Airbyte's change-data-capture sources add to a record."""

import re
from contextlib import suppress
from typing import Any

from msgspec import Raw

from destination_ingress.records.timestamps import microseconds

CDC_PREFIX = "_ab_cdc"
DELETED_AT = "_ab_cdc_deleted_at"
# Each says where a change stands in the database's log.
LOG_POSITIONS = frozenset({"_ab_cdc_lsn", "_ab_cdc_cursor", "_ab_cdc_updated_at"})
# What Debezium sends in place of a large value that an update did not change.
PLACEHOLDER = "__debezium_unavailable_value"
# A binary column has its bytes, in base64.
PLACEHOLDERS = (PLACEHOLDER, "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==")
_BLANK = re.compile(r"|\\N|null|none|nan|nat|false|0(\.0*)?|000[01]-.*", re.IGNORECASE)
_EARLIEST_EPOCH = 10**8  # 1973 in seconds. A smaller number is a flag or a count.


def is_delete(data: dict[str, Any]) -> bool:
    return is_a_time(data.get(DELETED_AT))


def is_a_time(mark: Any) -> bool:
    """Live rows have the field too, as null or as whatever a file or an export writes for that."""
    if isinstance(mark, str) and (micros := microseconds(mark)) is not None:
        return micros >= 0  # Year 1 is how Go and .NET write no time.
    with suppress(TypeError, ValueError, OverflowError):
        return _EARLIEST_EPOCH <= float(mark) < float("inf")
    return False


def is_blank(mark: Any) -> bool:
    """Whether a mark that is no time plainly means that there is none."""
    text = str(mark, "ascii") if isinstance(mark, Raw) else str(mark)
    return bool(_BLANK.fullmatch(text.strip()))


def is_placeholder(value: Any) -> bool:
    """An array column has it as its one element."""
    return (value[0] if type(value) is list and len(value) == 1 else value) in PLACEHOLDERS

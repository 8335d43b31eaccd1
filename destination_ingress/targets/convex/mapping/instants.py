"""Dates and timestamps, as sources write them."""

import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_WITH_NO_ZONE = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_BEYOND_MICROSECONDS = re.compile(r"[.,]\d{6}(\d*[1-9])")
_SHORTEST_WITH_SEVEN_DECIMALS = len("20260101T000000.1234567")


def microseconds(text: str) -> int | None:
    """Since 1970, for ISO 8601 text. No zone means UTC. None if it is no date or timestamp."""
    # Python takes any character for the "T", and so would find a date in a row of digits.
    after_the_date = text[10:11] if text[4:5] == "-" else text[8:9]
    try:
        moment = datetime.fromisoformat(text) if after_the_date in "T " else None
    except ValueError:
        moment = None
    if moment is None:
        tidied = text.strip().upper().removesuffix("UTC").removesuffix("GMT")
        return microseconds(tidied) if tidied != text and len(text) < 64 else None
    return (moment - (_EPOCH if moment.tzinfo else _EPOCH_WITH_NO_ZONE)) // _MICROSECOND


def finer_digits(text: str) -> str:
    """The decimals of a timestamp that `microseconds` cuts off. Empty if they are all 0."""
    found = len(text) >= _SHORTEST_WITH_SEVEN_DECIMALS and _BEYOND_MICROSECONDS.search(text)
    return found[1] if found else ""

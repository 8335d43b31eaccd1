"""Dates, timestamps and numbers, as sources write them in text."""

import re
from datetime import UTC, datetime, timedelta

NUMBER_TEXT = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_WITH_NO_ZONE = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
# Python alone is too lenient: it reads "10.30" as 10:00:00.3, and skips words such as BC.
_TIMESTAMP = re.compile(
    r"""
    (?P<local> \d{4} (?: -\d\d-\d\d | \d{4} )
        (?: [T ] \d\d (?P<minutes> :?\d\d (?: :?\d\d (?:[.,]\d+)? )? )? )? )
    (?(minutes) \ ? (?P<zone> [-+] \d\d (?: :?[0-5]\d ){0,2} )? )
    (?(zone) | Z? )
    (?: \ ?UTC | \ ?GMT | (?<=Z) \[UTC\] | (?(zone) \[ [\w/+-]+ \] ) )?  # Java adds a region.
    """,
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
# What most sources send. It needs no tidying, and is quicker to recognise.
_USUAL = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[-+]\d\d:[0-5]\d)?", re.ASCII)
_IN_MILLISECONDS = re.compile(
    r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,3}0*)?(?:Z|[-+]\d\d:[0-5]\d)", re.ASCII
)
_BEYOND_MICROSECONDS = re.compile(r"[.,]\d{6}(\d*[1-9])")
_SHORTEST_WITH_SEVEN_DECIMALS = len("20260101T000000.1234567")


def microseconds(text: str) -> int | None:
    """Since 1970, for ISO 8601 text. No zone means UTC. None if it is no date or timestamp."""
    if not _USUAL.fullmatch(text):
        if not (found := _TIMESTAMP.fullmatch(text.strip())):
            return None
        text = (found["local"] + (found["zone"] or "")).upper()
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return (moment - (_EPOCH if moment.tzinfo else _EPOCH_WITH_NO_ZONE)) // _MICROSECOND


def usual_milliseconds(text: str) -> int | None:
    """Twice as quick, but None unless it has a zone and whole milliseconds."""
    try:
        is_usual = _IN_MILLISECONDS.fullmatch(text)
        return round(datetime.fromisoformat(text).timestamp() * 1000) if is_usual else None
    except ValueError:
        return None


def finer_digits(text: str) -> str:
    """The decimals of a timestamp that `microseconds` cuts off. Empty if they are all 0."""
    found = len(text) >= _SHORTEST_WITH_SEVEN_DECIMALS and _BEYOND_MICROSECONDS.search(text)
    return found[1] if found else ""

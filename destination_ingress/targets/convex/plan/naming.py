"""Convex's naming rules, applied by us so that the server never has to rename anything.

A changed result strands a user's table or field, so the tests pin these outputs.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import count

from text_unidecode import unidecode

from connector_kit.catalog import StreamId
from destination_ingress.records.cdc import CDC_PREFIX

PREFIX = "source_"
# At the top level of a record, the server drops every field that starts like this.
STRIPPED = PREFIX + CDC_PREFIX.lstrip("_")
_NEW_NAME_STARTS = (PREFIX, CDC_PREFIX.lstrip("_"))
# Any other name is plain, if it is printable ASCII and not too long.
SPECIAL_STARTS = ("_", "$", *_NEW_NAME_STARTS)
MAX_IDENTIFIER = 64
MAX_FIELD_NAME = 1024
_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_FIELD_NAME = re.compile(r"(?![_$])[ -~]*")


def table_name(stream: StreamId) -> str:
    namespace, name = stream
    return identifier(f"{namespace}_{name}" if namespace else name)


def identifier(name: str) -> str:
    """The name of a table, or of a field that is part of a key."""
    return _valid_name(name, _IDENTIFIER, MAX_IDENTIFIER)


def _cached(rename: Callable[[str], str]) -> Callable[[str], str]:
    """A cache of recent names. It passes over long ones, which can be megabytes each."""
    cached = lru_cache(maxsize=4096)(rename)
    return lambda name: cached(name) if len(name) <= MAX_FIELD_NAME else rename(name)


@_cached  # Transliteration is slow, and sparse records ask again and again.
def field_name(name: str) -> str:
    return _valid_name(name, _FIELD_NAME, MAX_FIELD_NAME)


@_cached  # Streams with the same columns then share the new names too.
def slug(name: str) -> str:
    """An identifier for a name that Convex stores but schema.ts cannot declare. Others stay."""
    if field_name(name) != name or is_identifier(name):
        return name
    return identifier(re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_"))


def is_identifier(name: str) -> bool:
    return len(name) <= MAX_IDENTIFIER and bool(_IDENTIFIER.fullmatch(name))


def is_plain(name: str) -> bool:
    """Whether Convex takes a name as it is, and gives no other field that name."""
    is_valid = len(name) <= MAX_FIELD_NAME and _FIELD_NAME.fullmatch(name)
    return bool(is_valid) and not name.startswith(_NEW_NAME_STARTS)


def letters_and_digits(name: str) -> str:
    """The same for `customer_id`, `Customer ID` and `customerId`."""
    return re.sub(r"[^a-z0-9]+", "", unidecode(name[:MAX_FIELD_NAME]).lower())


def hashed_names(stem: str, original: str, longest: int) -> Iterator[str]:
    """Names that depend only on the original. The first is enough, unless it too is taken."""
    for salt in count():
        text = original.encode("utf-8", "surrogatepass") + b"\0" * salt
        digest = hashlib.sha256(text).hexdigest()[:8]
        yield f"{stem[: longest - len(digest) - 1]}_{digest}"


def _valid_name(name: str, pattern: re.Pattern[str], longest: int) -> str:
    is_well_formed = pattern.fullmatch(name)
    if is_well_formed and len(name) <= longest:
        return name
    renamed = PREFIX + re.sub(r"[^a-z0-9]+", "_", unidecode(name).lower()).strip("_")
    if len(renamed) <= longest:
        return renamed
    return next(hashed_names(name if is_well_formed else renamed, name, longest))

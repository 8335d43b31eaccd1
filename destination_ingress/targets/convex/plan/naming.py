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

PREFIX = "source_"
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


def remembered(rename: Callable[[str], str]) -> Callable[[str], str]:
    """A cache of recent names. It passes over long ones, which can be megabytes each."""
    cached = lru_cache(maxsize=4096)(rename)
    return lambda name: cached(name) if len(name) <= MAX_FIELD_NAME else rename(name)


@remembered  # Transliteration is slow, and sparse records ask again and again.
def field_name(name: str) -> str:
    return _valid_name(name, _FIELD_NAME, MAX_FIELD_NAME)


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

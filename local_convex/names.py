"""Which names Convex takes, and what streaming import turns the others into."""

import re
from functools import lru_cache
from typing import Any

from local_convex.errors import Unclassified
from local_convex.transliteration import as_ascii

PREFIX = "source_"
_RENAME_ATTEMPTS = 3
_IDENTIFIER = re.compile(r"(?=_*[A-Za-z0-9])[A-Za-z_][A-Za-z0-9_]{0,63}")
_FIELD_NAME = re.compile(r"(?!\$)[ -~]{0,1024}")


def is_identifier(name: str) -> bool:
    """True for system names such as `_id` too."""
    return _IDENTIFIER.fullmatch(name) is not None


def is_table_name(name: str) -> bool:
    return is_identifier(name) and not name.startswith("_")


def is_field_name(name: str) -> bool:
    """True for system names such as `_id` too."""
    return _FIELD_NAME.fullmatch(name) is not None


@lru_cache(maxsize=1024)
def imported_table_name(name: str) -> str:
    renamed = name if is_table_name(name) else _slugged(name)
    if not is_table_name(renamed):
        raise Unclassified("a renamed table is over 64 characters")
    return renamed


def with_imported_field_names(value: Any) -> Any:
    if isinstance(value, list):
        return [with_imported_field_names(item) for item in value]
    if not isinstance(value, dict):
        return value
    result = {}
    for name, item in value.items():
        renamed = _imported_field_name(name)
        if renamed != name:
            renamed = _clear_of(value, renamed)
        # Only the names as sent are avoided, so of two fields with one slug the later wins.
        result[renamed] = with_imported_field_names(item)
    return result


@lru_cache(maxsize=16_384)
def _imported_field_name(name: str) -> str:
    return name if is_field_name(name) and not name.startswith("_") else _slugged(name)


def _clear_of(sent: dict[str, Any], name: str) -> str:
    for _ in range(_RENAME_ATTEMPTS):
        if not is_field_name(name):
            raise Unclassified("a renamed field is over 1,024 characters")
        if name not in sent:
            return name
        name = PREFIX + name
    raise Unclassified("every candidate name for a renamed field is taken")


def _slugged(name: str) -> str:
    return PREFIX + "_".join(re.findall(r"[a-z0-9]+", as_ascii(name).lower()))

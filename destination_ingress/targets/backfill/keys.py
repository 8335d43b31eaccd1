"""Idempotency keys. A changed result would create every document again, so tests pin them."""

import hashlib
from collections.abc import Sequence
from urllib.parse import quote

_LONGEST_KEY = 255
# Escaping leaves no "!" or "," in a text, so these marks cannot be mistaken for one.
_NULL = "!null"
_HASHED = "!sha256-"


def source_id(parts: Sequence[str | None]) -> str:
    """A single key as it is; a composite one in the form that the idempotency key uses."""
    return (parts[0] or "") if len(parts) == 1 else _joined(parts)


def idempotency_key(
    system: str, resource: str, parts: Sequence[str | None], content: bytes | None = None
) -> str:
    """`<source_system>:<resource>:<id>`, in printable ASCII, and distinct for distinct ids."""
    key = f"{_escaped(system)}:{resource}:{_joined(parts)}"
    if content is not None:
        key += f":{hashlib.sha256(content).hexdigest()[:32]}"
    if len(key) <= _LONGEST_KEY:
        return key
    tail = _HASHED + hashlib.sha256(key.encode()).hexdigest()
    return key[: _LONGEST_KEY - len(tail)] + tail


def _joined(parts: Sequence[str | None]) -> str:
    return ",".join(_NULL if part is None else _escaped(part) for part in parts)


def _escaped(text: str) -> str:
    return quote(text, safe="", errors="surrogatepass")

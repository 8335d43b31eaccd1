"""Opaque cursors, which only the deployment that made them takes back."""

import hmac
import json
import os
from typing import Any

_NONCE_BYTES = 8
_SIGNATURE_BYTES = 32


def seal(secret: bytes, purpose: str, content: Any) -> str:
    """As with Convex, the same content gives another text each time."""
    signed = os.urandom(_NONCE_BYTES) + json.dumps(content).encode()
    return (_signature(secret, purpose, signed) + signed).hex()


def unseal(secret: bytes, purpose: str, token: str) -> Any:
    """Raises ValueError for a token that is damaged, or was made elsewhere or for another use."""
    raw = bytes.fromhex(token)
    signature, signed = raw[:_SIGNATURE_BYTES], raw[_SIGNATURE_BYTES:]
    if not hmac.compare_digest(signature, _signature(secret, purpose, signed)):
        raise ValueError("the signature is wrong")
    return json.loads(signed[_NONCE_BYTES:])


def _signature(secret: bytes, purpose: str, signed: bytes) -> bytes:
    return hmac.digest(secret + purpose.encode(), signed, "sha256")

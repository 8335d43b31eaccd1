"""Reads the current request as strictly as Convex does, and writes replies."""

import json
from typing import Any, TypeVar

from flask import Response, request

from local_convex.errors import ConvexError
from local_convex.imports import strict_json
from local_convex.storage.limits import MIB

T = TypeVar("T")
_ENCODER = json.JSONEncoder(allow_nan=False, ensure_ascii=False, separators=(",", ":"))


def json_body(*, limit: int = 2 * MIB, exact_integers: bool = False) -> dict[str, Any]:
    raw = bytearray()
    # Read to the end even past the limit, or a client that is still sending misses the reply.
    while chunk := request.stream.read(MIB):
        if len(raw) <= limit:
            raw += chunk
    if not request.is_json:
        raise bad_body("Content-Type must be application/json")
    if len(raw) > limit:
        raise bad_body(f"it is over the length limit of {limit} bytes")
    try:
        body = strict_json.parse(bytes(raw), exact_integers=exact_integers)
    except ValueError as error:
        raise bad_body(str(error)) from None
    return typed(body, dict, "the body")


def member(parent: Any, name: str) -> Any:
    if name not in typed(parent, dict, f"the parent of `{name}`"):
        raise bad_body(f"`{name}` is missing")
    return parent[name]


def typed(value: Any, kind: type[T], what: str) -> T:
    if type(value) is not kind:
        raise bad_body(f"{what} has the wrong type")
    return value


def is_int64(value: Any) -> bool:
    return type(value) is int and -(2**63) <= value < 2**63


def strings(value: Any, what: str) -> list[str]:
    return [typed(item, str, f"an item of {what}") for item in typed(value, list, what)]


def bad_body(reason: str) -> ConvexError:
    return ConvexError("BadJsonBody", f"The request body is refused: {reason}.")


def bad_query(reason: str) -> ConvexError:
    return ConvexError("BadQueryArgs", f"The query string is refused: {reason}.")


def text_of(value: Any) -> str:
    return _ENCODER.encode(value)


def reply(value: Any, status: int = 200) -> Response:
    return reply_with_text(text_of(value), status)


def reply_with_text(text: str, status: int = 200) -> Response:
    return Response(text.encode(errors="replace"), status, mimetype="application/json")

"""The two headers that Convex judges on every route: the client's name and the key."""

import base64
import hmac
import json
import re

from flask import request

from local_convex.errors import ConvexError

_NUMBER = "(0|[1-9][0-9]*)"
_CLIENT = re.compile(rf"(.*?)-{_NUMBER}\.{_NUMBER}\.{_NUMBER}(-[\w.-]+)?(\+[\w.-]+)?", re.ASCII)
_NEWEST_UNSUPPORTED = {
    **dict.fromkeys(("npm", "npm-cli", "actions"), (0, 19, 1)),
    **dict.fromkeys(("python", "python-convex"), (0, 0, 2)),
    "rust": (0, 0, 1),
}


def client() -> tuple[str, tuple[int, ...]]:
    """The name and version in `Convex-Client`. A version that is no semver is empty."""
    header = request.headers.get("Convex-Client", "").lower()
    if found := _CLIENT.fullmatch(header):
        return found[1], tuple(map(int, found.group(2, 3, 4)))
    return header.partition("-")[0], ()


def check_client() -> None:
    header = request.headers.get("Convex-Client")
    if header is None or not header.isascii():
        return
    if "-" not in header:
        raise ConvexError("InvalidClientVersion", "Convex-Client must be <name>-<version>.")
    name, version = client()
    if name in _NEWEST_UNSUPPORTED and version <= _NEWEST_UNSUPPORTED[name]:
        raise ConvexError("ClientVersionUnsupported", f"That version of {name} is too old.")


def require_key() -> None:
    """For a route to call once it has read its arguments, which is when Convex misses a key."""
    if _given_key() is None:
        raise ConvexError("BadDeployKey", "The request carries no deploy key.", status=403)


def refuse_wrong_key(key: str) -> None:
    given = _given_key()
    if given is None or _same(given, key):
        return
    given, acts_as_user, user = _without_type(given).partition(":")
    if acts_as_user and not _is_user(user):
        # An unquoted `prod:name|secret` ends here, once a shell has cut it at the bar.
        raise _unreadable()
    if not _same(given, _without_type(key)):
        raise ConvexError("BadAdminKey", "That key is not for this deployment.", status=401)


def _given_key() -> str | None:
    header = request.headers.get("Authorization")
    if header is None:
        return request.args.get("adminKey")
    if not (header.isascii() and header.replace("\t", " ").isprintable()):
        raise _unreadable()
    if len(header) < len("Convex "):
        raise ConvexError("InvalidHeaderFailure", "The Authorization header is too short.")
    scheme, given = header[:7].lower(), header[7:]
    if scheme == "bearer " and given:
        raise ConvexError(
            "InvalidAuthHeader", "Bearer is for the app's users, not a deploy key.", status=401
        )
    if scheme != "convex ":
        raise ConvexError("InvalidAdminKey", "Authorization must be `Convex <deploy key>`.")
    return given


def _without_type(key: str) -> str:
    """`prod:name|secret` is the same key as `name|secret`."""
    head, bar, secret = key.partition("|")
    kind, colon, name = head.partition(":")
    if not (bar and colon):
        return key
    return secret if kind.lower() in ("preview", "project") else f"{name}|{secret}"


def _is_user(text: str) -> bool:
    try:
        return isinstance(json.loads(base64.b64decode(text, validate=True)), dict)
    except (ValueError, RecursionError):
        return False


def _same(given: str, key: str) -> bool:
    return hmac.compare_digest(given.encode(), key.encode())


def _unreadable() -> ConvexError:
    return ConvexError("HeaderParseFailure", "The Authorization header cannot be read.")

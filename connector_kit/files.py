"""Reading the JSON files that users save, and saying why a file cannot be written."""

import errno
import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from connector_kit.errors import ConfigError, ConnectorError, quoted

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MOST_SHARED = 1000


def read_text(path: str, what: str) -> str:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise ConfigError(
            f"Cannot read the {what} file {quoted(path)}: {error.strerror}. Check the path."
        ) from None
    return decode_text(content, f"The {what} file {quoted(path)}")


def decode_text(content: bytes, subject: str) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        raise ConfigError(f"{subject} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def read_json(path: str, what: str) -> Any:
    """Equal column schemas come back as one object, so the result must not be changed in place."""
    text = read_text(path, what)
    subject = f"The {what} file {quoted(path)}"
    if not text.strip():
        raise ConfigError(f"{subject} is empty. It must hold JSON.")
    try:
        return json.loads(text, object_hook=_sharing_column_schemas())
    except json.JSONDecodeError as error:
        raise ConfigError(
            f"{subject} is not valid JSON: {error.msg} (line {error.lineno}, "
            f"column {error.colno}). Correct it there."
        ) from None
    except (RecursionError, ValueError):
        raise ConfigError(
            f"{subject} holds JSON that is nested too deeply, or a number of thousands of "
            "digits. Check that it is the right file."
        ) from None


def _sharing_column_schemas() -> Callable[[dict[str, Any]], dict[str, Any]]:
    """A wide catalog repeats a few of them, which would otherwise take eight times its size."""
    seen: dict[str, Any] = {}

    def shared(value: Any) -> Any:
        text = repr(value)  # Unlike ==, it tells 1 from 1.0 and from True.
        return seen.setdefault(text, value) if len(seen) < _MOST_SHARED else seen.get(text, value)

    def share(members: dict[str, Any]) -> Any:
        if "type" not in members or dict in map(type, members.values()):
            return members
        members["type"] = shared(members["type"])  # The rest may differ, as descriptions do.
        return shared(members)

    return share


@contextmanager
def writing(what: str, path: str | None = None) -> Iterator[None]:
    """Name the file in a failure to write it. With no `path`, it is a temporary file."""
    try:
        yield
    except OSError as error:
        if path is None:
            where = f"a temporary file in {quoted(tempfile.tempdir or 'TMPDIR')}"
            elsewhere = "set TMPDIR to another folder"
        else:
            where, elsewhere = quoted(path), "choose another path"
        if error.errno in _NO_ROOM:
            advice = f"Make room on that disk, or {elsewhere}."
        elif error.errno in (errno.EMFILE, errno.ENFILE):
            advice = "Raise the limit on open files (ulimit -n)."
        else:
            advice = f"Check that its folder exists and can be written to, or {elsewhere}."
        raise ConnectorError(
            f"Cannot write {what} to {where}: {error.strerror}. {advice}"
        ) from None

"""Reading the JSON files that users save, whatever editor or shell saved them."""

import json
from pathlib import Path
from typing import Any

from connector_kit.errors import ConfigError, quoted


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
    text = read_text(path, what)
    subject = f"The {what} file {quoted(path)}"
    if not text.strip():
        raise ConfigError(f"{subject} is empty. It must hold JSON.")
    try:
        return json.loads(text)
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

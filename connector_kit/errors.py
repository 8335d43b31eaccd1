"""Failures as Airbyte classifies them. A message is safe to show: it holds no secret."""

import json
from typing import ClassVar

_LONGEST_QUOTE = 200


class ConnectorError(Exception):
    failure_type: ClassVar[str] = "system_error"

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.message = message


class ConfigError(ConnectorError):
    """The user has to change something. Airbyte shows the message and does not retry."""

    failure_type = "config_error"


class TransientError(ConnectorError):
    """The same sync may succeed later."""

    failure_type = "transient_error"


def printable(text: str, longest: int = _LONGEST_QUOTE) -> str:
    """Users' text for a message: short, on one line, and unable to steer a terminal."""
    if len(text) > longest:
        text = text[:longest] + "..."
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)


def quoted(text: str) -> str:
    return f'"{printable(text)}"'

"""Reading parts of Airbyte's messages, whose members are each still their own JSON text."""

import json

from connector_kit.catalog import StreamId
from destination_ingress.records.json_text import members


def described_stream(parent: dict[str, str]) -> StreamId | None:
    descriptor = object_in(parent, "stream_descriptor")
    name = text_in(descriptor, "name")
    return None if name is None else (text_in(descriptor, "namespace") or None, name)


def object_in(parent: dict[str, str], name: str) -> dict[str, str]:
    text = parent.get(name, "")
    return members(text) if text.startswith("{") else {}


def text_in(parent: dict[str, str], name: str) -> str | None:
    text = parent.get(name, "")
    return str(json.loads(text)) if text.startswith('"') else None

"""The key of a document, with its numbers as Convex holds them."""

import json
from typing import Any

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Json
from destination_ingress.records.json_text import key_values, split_object

_with_floats = json.JSONDecoder(parse_int=float).decode


def stored_key(body: Json, key: KeyPaths) -> list[Any]:
    fields = split_object(body)
    return key_values({top: _with_floats(str(fields[top], "utf-8")) for top, *_ in key}, key)

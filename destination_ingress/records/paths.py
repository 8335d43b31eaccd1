"""The path to a field of a record, and how messages write it."""

from collections.abc import Iterable

from connector_kit.errors import quoted

FieldPath = tuple[str, ...]
ITEMS = "[]"  # The step of a path that leads into an array.


def field_label(path: Iterable[str]) -> str:
    return quoted(".".join(path).replace(f".{ITEMS}", ITEMS))

"""The path to a field of a record, and how messages write it."""

from collections.abc import Collection, Iterable

from connector_kit.errors import quoted

FieldPath = tuple[str, ...]
ITEMS = "[]"  # The step of a path that leads into an array.


def field_label(path: Iterable[str]) -> str:
    return quoted(".".join(path).replace(f".{ITEMS}", ITEMS))


def spellings(names: Collection[str]) -> dict[str, str]:
    """Each name by how a config may write it: that loses the spaces which a CSV header can have."""
    return {name.strip(): name for name in names} | {name: name for name in names}

"""Primary keys: which ones Convex takes, and a document's entry in the key index."""

from typing import Any

from local_convex.errors import ConvexError, Unclassified
from local_convex.names import is_identifier
from local_convex.values import Document, to_text

KeyPaths = list[list[str]]
ABSENT: Any = object()
# Sorts below every character of a value's text, so a key's leading parts select a range.
_END_OF_PART = "\x1f"
_INDEX_FIELDS = 16  # `_creationTime`, which ends every index, is one of them.


def check_for_write(paths: KeyPaths) -> None:
    if not paths:
        raise ConvexError("EmptyPrimaryKey", "A primary key needs at least one path.")
    _check_paths(paths)


def check_for_index(paths: KeyPaths) -> None:
    try:
        _check_paths(paths)
    except ConvexError:
        raise ConvexError("InvalidPrimaryKey", f"{to_text(paths)} cannot be a key.") from None
    if ["_creationTime"] in paths:
        raise ConvexError("IndexFieldsContainCreationTime", "`_creationTime` cannot be in a key.")
    if any(segment.startswith("_") for path in paths for segment in path):
        raise ConvexError("IndexFieldNameReserved", "A key's fields cannot start with `_`.")
    if len(paths) == _INDEX_FIELDS:
        raise _too_many_paths()


def value_at(document: Document, path: list[str]) -> Any:
    value: Any = document
    for segment in path:
        if not isinstance(value, dict) or segment not in value:
            return ABSENT
        value = value[segment]
    return value


def index_entry(document: Document, paths: KeyPaths | None) -> str | None:
    if paths is None:
        return None
    return entry_of([value_at(document, path) for path in paths])


def entry_of(values: list[Any]) -> str:
    return "".join(("" if value is ABSENT else to_text(value)) + _END_OF_PART for value in values)


def index_ranges(document: Document, paths: KeyPaths) -> list[tuple[str, str]]:
    """The bounds of the entries that a look-up of this document's values for `paths` finds.

    Convex looks for entries that start with the values' bytes. Those of a string end in a NUL, and
    so do those of `{}`. So in the last part, "a" also finds "a\\0b", and `{}` finds `{"": 1}`.
    """
    exact = index_entry(document, paths) or ""
    starts = [exact]
    last = value_at(document, paths[-1])
    if isinstance(last, str):
        starts.append(exact.removesuffix('"' + _END_OF_PART) + "\\u0000")
    elif last == {}:
        starts.append(exact.removesuffix("}" + _END_OF_PART) + '"":')
    return [(start, start[:-1] + chr(ord(start[-1]) + 1)) for start in starts]


def _check_paths(paths: KeyPaths) -> None:
    if not all(path and all(map(is_identifier, path)) for path in paths):
        raise Unclassified("a key path is empty or holds a name that is no identifier")
    if len(paths) > _INDEX_FIELDS:
        raise _too_many_paths()
    if ["_id"] in paths:
        raise ConvexError("IndexFieldsContainId", "`_id` cannot be in a key.")
    if len(set(map(tuple, paths))) < len(paths):
        raise ConvexError("FieldsNotUniqueWithinIndex", "A key names one path twice.")


def _too_many_paths() -> ConvexError:
    return ConvexError("IndexTooManyFields", f"A key holds at most {_INDEX_FIELDS - 1} paths.")

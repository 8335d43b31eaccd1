"""Which components, tables and columns an export covers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from local_convex.errors import Unclassified
from local_convex.names import is_identifier
from local_convex.transaction import Tablet
from local_convex.values import Document

_COLUMN_LEVEL = 2
_INCLUDED = ("included", "incl")
_EXCLUDED = ("excluded", "excl")


@dataclass(frozen=True)
class Selection:
    """One level of the tree: components, then tables, then columns. None means excluded."""

    named: Mapping[str, "Selection | None"]
    others: bool

    def child(self, name: str) -> "Selection | None":
        return self.named.get(name, EVERYTHING if self.others else None)

    def columns_of(self, tablet: Tablet) -> "Selection | None":
        tables = self.child(tablet.component)
        return tables.child(tablet.name) if tables else None

    def filter(self, document: Document) -> Document:
        return {name: value for name, value in document.items() if self.child(name)}


EVERYTHING = Selection({}, others=True)


def select(*, tree: Any, table: Any, component: Any) -> Selection:
    """Takes the first argument that is well formed: Convex ignores the rest without a word."""
    try:
        selection = _parse(tree, level=0)
    except ValueError:
        tables = EVERYTHING
        if isinstance(table, str):
            tables = Selection({table: EVERYTHING}, others=False)
        elif not isinstance(component, str):
            return EVERYTHING
        selection = Selection({component if isinstance(component, str) else "": tables}, False)
    _check(selection)
    return selection


def _parse(tree: Any, level: int) -> Selection:
    if not isinstance(tree, dict) or tree.get("_other") not in _INCLUDED + _EXCLUDED:
        raise ValueError("each level of a selection needs `_other`")
    named: dict[str, Selection | None] = {}
    for name, choice in tree.items():
        if name == "_other":
            continue
        if choice in _EXCLUDED:
            named[name] = None
        elif level < _COLUMN_LEVEL:
            named[name] = _parse(choice, level + 1)
        elif choice in _INCLUDED:
            named[name] = EVERYTHING
        else:
            raise ValueError("a column is included or excluded")
    return Selection(named, others=tree["_other"] in _INCLUDED)


def _check(selection: Selection) -> None:
    for tables in filter(None, selection.named.values()):
        for name, columns in tables.named.items():
            if not is_identifier(name):
                raise Unclassified("the selection holds an illegal table name")
            if columns and not columns.child("_id"):
                raise Unclassified("the selection excludes `_id`")

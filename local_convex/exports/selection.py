"""Which components, tables and columns an export covers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from local_convex.errors import Unclassified
from local_convex.exports.vintages import Vintage
from local_convex.names import is_field_name, is_identifier
from local_convex.storage.tablets import Tablet
from local_convex.values import Document

_COLUMN_LEVEL = 2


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


def select(arguments: Mapping[str, Any], vintage: Vintage) -> Selection:
    """Takes the first argument that is well formed: Convex ignores the rest without a word."""
    try:
        selection = parse(arguments.get("selection"), long_words=vintage.long_selection_words)
    except ValueError:
        spellings = ("table_name", "tableName") if vintage.camel_case_table else ("table_name",)
        component = arguments.get("component")
        # Both spellings at once count as one member given twice, which is malformed.
        match [arguments[name] for name in spellings if name in arguments], component:
            case [str(table)], str() | None:
                tables = Selection({table: EVERYTHING}, others=False)
            case _, str():
                tables = EVERYTHING
            case _:
                return EVERYTHING
        selection = Selection({component or "": tables}, others=False)
    if fault := fault_of(selection):
        raise Unclassified(fault)
    return selection


def parse(tree: Any, *, long_words: bool = True, level: int = 0) -> Selection:
    """Raises ValueError for a tree of the wrong shape."""
    included = ("incl", "included") if long_words else ("incl",)
    excluded = ("excl", "excluded") if long_words else ("excl",)
    if not isinstance(tree, dict) or tree.get("_other") not in (*included, *excluded):
        raise ValueError("each level of a selection is an object with `_other`")
    named: dict[str, Selection | None] = {}
    for name, choice in tree.items():
        if name == "_other":
            continue
        if choice in excluded:
            named[name] = None
        elif level < _COLUMN_LEVEL:
            named[name] = parse(choice, long_words=long_words, level=level + 1)
        elif choice in included:
            named[name] = EVERYTHING
        else:
            raise ValueError("a column is included or excluded")
    return Selection(named, others=tree["_other"] in included)


def fault_of(selection: Selection) -> str | None:
    """What is wrong with the names in a selection of the right shape."""
    for component, tables in selection.named.items():
        if component and not all(map(is_identifier, component.split("/"))):
            return "a component's name is illegal"
        for table, columns in tables.named.items() if tables else ():
            if not is_identifier(table):
                return "a table's name is illegal"
            if columns and not all(map(is_field_name, columns.named)):
                return "a column's name is illegal"
            if columns and not columns.child("_id"):
                return "`_id` is excluded"
    return None

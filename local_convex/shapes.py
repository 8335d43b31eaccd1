"""The shape of a table, inferred from its documents."""

from collections.abc import Iterable, Mapping
from typing import Any

from local_convex import ids
from local_convex.formats import is_special
from local_convex.names import is_identifier
from local_convex.values import ConvexMap, ConvexSet, Document

_OBJECT_FIELDS = 64
_UNION_VARIANTS = 16
_KINDS: dict[type, str] = {
    type(None): "null",
    float: "number",
    int: "bigint",
    bool: "boolean",
    str: "string",
    bytes: "bytes",
    list: "array",
    dict: "object",
    ConvexSet: "set",
    ConvexMap: "map",
}


class Shape:
    """All the values seen in one place, merged."""

    def __init__(self) -> None:
        self.count = 0
        self.kinds: set[str] = set()
        self.has_special_floats = False
        self.elements: Shape | None = None
        self.objects = 0
        self.fields: dict[str, Shape] = {}
        self._field_sets: set[frozenset[str]] = set()
        self._id_tables: set[int | None] = set()
        # Objects that Convex sees as a map from names to values, and gives no list of fields.
        self.record_like = False

    def add(self, value: Any) -> None:
        self.count += 1
        self.kinds.add(_KINDS[type(value)])
        if isinstance(value, float):
            self.has_special_floats |= is_special(value)
        elif isinstance(value, str):
            self._id_tables.add(ids.table_number_of(value))
        elif isinstance(value, list):
            for item in value:
                self.elements = self.elements or Shape()
                self.elements.add(item)
        elif isinstance(value, dict) and not self.record_like:
            self._add_object(value)

    def id_table(self, tables: Mapping[int, str]) -> str | None:
        """The table that every string here is an id of, if there is one."""
        number, *others = self._id_tables
        return None if others or number is None else tables.get(number)

    def _add_object(self, value: Document) -> None:
        self.objects += 1
        for name, item in value.items():
            if name not in self.fields:
                self.fields[name] = Shape()
                self.record_like |= not is_identifier(name)
            self.fields[name].add(item)
        if len(self._field_sets) <= _UNION_VARIANTS:
            self._field_sets.add(frozenset(value))
        # Convex keeps a few kinds of object apart, and merges them only when there are too many.
        merged = len(self._field_sets) > _UNION_VARIANTS
        self.record_like |= len(self.fields if merged else value) > _OBJECT_FIELDS


def infer(documents: Iterable[Document]) -> Shape:
    shape = Shape()
    for document in documents:
        shape.add(document)
    return shape

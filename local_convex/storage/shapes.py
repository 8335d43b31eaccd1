"""The shape of a table, kept up to date as its documents come and go.

Values are counted, so that removing the last of a kind narrows the shape again. As in Convex, a
shape that has had to give up detail stays coarse for as long as it holds any such value.
"""

import json
from collections.abc import Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from local_convex.names import is_identifier
from local_convex.storage import ids
from local_convex.storage.formats import is_special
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


class _Fields(NamedTuple):
    """One kind of object: the fields that all of them have, and those that any has."""

    required: frozenset[str]
    allowed: frozenset[str]

    def admits(self, names: Set[str]) -> bool:
        return self.required <= names <= self.allowed

    def overlaps(self, other: "_Fields") -> bool:
        return self.required <= other.allowed and other.required <= self.allowed


@dataclass(slots=True)
class Shape:
    """All the values that are in one place, merged."""

    kinds: dict[str, int] = field(default_factory=dict)
    special_floats: int = 0
    # Strings are told apart while they are few: ids by table (`#number`), and identifiers.
    strings: dict[str, int] = field(default_factory=dict)
    any_string: bool = False
    elements: "Shape | None" = None
    fields: dict[str, "Shape"] = field(default_factory=dict)
    objects: dict[_Fields, int] = field(default_factory=dict)
    # Objects that Convex sees as a map from names to values, and gives no list of fields.
    record_like: bool = False

    def count_document(self, document: Document, change: int) -> None:
        # What `_id` holds is known, and decoding it would be much of the work.
        self.count(document | {"_id": None}, change)

    def count(self, value: Any, change: int) -> None:
        """Adds a value with a `change` of 1, and removes one that was added with -1."""
        kind = _KINDS[type(value)]
        remain = _tally(self.kinds, kind, change)
        if kind == "string":
            if not self.any_string:
                self._count_string(value, change)
            self.any_string &= remain
        elif kind == "number":
            if not value or value - value:  # A zero, an infinity or NaN.
                self.special_floats += change * is_special(value)
        elif kind == "object":
            if not self.record_like:
                self._count_object(value, change)
            self.record_like &= remain
        elif kind == "array":
            self.elements = self.elements or Shape()
            for item in value:
                self.elements.count(item, change)

    def id_tables(self) -> list[int | None]:
        """The numbers of the tables that strings here are ids of, and None for other strings."""
        if self.any_string:
            return [None]
        return [int(text[1:]) if text.startswith("#") else None for text in self.strings]

    def is_required(self, name: str) -> bool:
        return sum(self.fields[name].kinds.values()) == self.kinds["object"]

    def _count_string(self, text: str, change: int) -> None:
        number = ids.table_number_of(text)
        _tally(self.strings, text if number is None else f"#{number}", change)
        if len(self.strings) > _UNION_VARIANTS or (number is None and not is_identifier(text)):
            self.strings, self.any_string = {}, True

    def _count_object(self, value: Document, change: int) -> None:
        names = value.keys()
        for known in self.objects:
            if known.admits(names):
                _tally(self.objects, known, change)
                break
        else:
            if not self._add_kind_of_object(frozenset(names)):
                self.fields, self.objects, self.record_like = {}, {}, True
                return
        for name, item in value.items():
            shape = self.fields.get(name) or self.fields.setdefault(name, Shape())
            shape.count(item, change)
            if not shape.kinds:
                del self.fields[name]

    def _add_kind_of_object(self, names: frozenset[str]) -> bool:
        """False if the objects here can no longer be listed field by field.

        Convex keeps kinds apart until two overlap or there are too many, and only then does the
        limit on fields apply to them together.
        """
        if not all(map(is_identifier, names)):
            return False
        new, count = _Fields(names, names), 1
        while len(new.allowed) <= _OBJECT_FIELDS:
            merged = [known for known in self.objects if known.overlaps(new)]
            if not merged and len(self.objects) + len(self.kinds) > _UNION_VARIANTS:
                merged = list(self.objects)
            if not merged:
                self.objects[new] = count
                return True
            for known in merged:
                count += self.objects.pop(known)
                in_use = known.allowed.intersection(self.fields)
                new = _Fields(new.required & known.required, new.allowed | in_use)
        return False


def to_json(shape: Shape) -> str:
    return json.dumps(shape, default=_members, separators=(",", ":"))


def from_json(text: str | None) -> Shape:
    return Shape() if text is None else _shape(json.loads(text))


def _members(shape: Shape) -> dict[str, Any]:
    members = {name: value for name in Shape.__slots__ if (value := getattr(shape, name))}
    if shape.objects:
        members["objects"] = [[*map(sorted, kind), n] for kind, n in shape.objects.items()]
    return members


def _shape(members: dict[str, Any]) -> Shape:
    if "elements" in members:
        members["elements"] = _shape(members["elements"])
    members["fields"] = {name: _shape(inner) for name, inner in members.get("fields", {}).items()}
    members["objects"] = {
        _Fields(frozenset(required), frozenset(allowed)): count
        for required, allowed, count in members.get("objects", ())
    }
    return Shape(**members)


def _tally(counts: dict[Any, int], key: Any, change: int) -> bool:
    """Whether any are left."""
    counts[key] = total = counts.get(key, 0) + change
    if not total:
        del counts[key]
    return total > 0

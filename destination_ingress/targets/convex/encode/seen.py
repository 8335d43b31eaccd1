"""What a stream's documents have held so far. The guards judge it against the table's past."""

import re
from collections.abc import Collection, Sequence
from operator import itemgetter
from typing import Any

from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.records.timestamps import NUMBER_TEXT
from destination_ingress.targets.convex.encode.keys import Key
from destination_ingress.targets.convex.plan.table import TablePlan

_FIELDS_ROOM = 100_000  # Characters.
_KINDS: dict[type, str] = {float: "number", bool: "boolean", int: "int64"}
# Each is searched for in all of a block's texts at once, with a NUL around each of them.
_HASH, _DIGITS = "[0-9a-f]{64}", "-?[1-9][0-9]{15,}"
_PATTERNS: dict[str, re.Pattern[str]] = {
    "hash": re.compile(f"\0{_HASH}\0"),
    "numeric text": re.compile(f"\0(?!{_DIGITS}\0|{_HASH}\0)(?:{NUMBER_TEXT.pattern})\0"),
    "text": re.compile(f"\0(?!{_HASH}\0|(?:{NUMBER_TEXT.pattern})\0|$)"),
}
_may_hold_a_number = re.compile("\0[-+.0-9][-+.0-9eE]*+\0").search
_long_integers = re.compile(f"\0(?!{_HASH}\0)({_DIGITS})(?=\0)").findall


class Seen:
    def __init__(self, plan: TablePlan) -> None:
        # Stored names at the top level. A field counts even if its nulls are left out.
        self.fields: set[str] | None = set()  # None once there are too many to keep.
        # For each part of the key. Null is of no kind, so a part that has had no value has none.
        # The kinds: number, numeric text, hash, text, boolean, int64 and other.
        self.key_kinds: list[set[str]] = [set() for _ in plan.key]
        # The `source` of each rule that omits or hashes a field of no catalog and no record.
        self.unmatched_rules = set(plan.unlisted_hiding_rules)
        self.has_null_in_a_key = False
        self.has_placeholders = False  # Debezium's, for a patch to leave out.
        self._room = _FIELDS_ROOM

    def add_fields(self, names: Collection[str]) -> None:
        if self.fields is not None and not self.fields.issuperset(names):
            self._room -= sum(len(name) + len('"",') for name in set(names) - self.fields)
            self.fields.update(names)
            self.fields = self.fields if self._room >= 0 else None

    def add_keys(self, keys: list[Key]) -> bool:
        """Whether one is of a new kind."""
        before = sum(map(len, self.key_kinds)) + self.has_null_in_a_key
        for index, kinds in enumerate(self.key_kinds):
            parts = list(map(itemgetter(index), keys))
            types = set(map(type, parts))
            self.has_null_in_a_key |= type(None) in types
            kinds.update(_KINDS.get(each, "other") for each in types - {str, type(None)})
            if str in types:
                _add_texts(
                    kinds, parts if len(types) == 1 else [p for p in parts if type(p) is str]
                )
        return sum(map(len, self.key_kinds)) + self.has_null_in_a_key > before


def kind_of(part: Any) -> str | None:
    """Of one part of a key, as `keys.key_parts` gives it."""
    if type(part) is not str:
        return None if part is None else _KINDS.get(type(part), "other")
    _add_texts(kinds := set[str](), [part])
    return kinds.pop()


def _add_texts(kinds: set[str], texts: Sequence[str]) -> None:
    joined = "\0".join(["", *texts, ""])
    if joined.count("\0") > len(texts) + 1:
        joined = "\0".join(["", *(text.replace("\0", "?") for text in texts), ""])
    sought = {"text"} | ({"hash"} if len(max(texts, key=len)) >= 64 else set())
    if _may_hold_a_number(joined):
        sought.add("numeric text")
        for digits in _long_integers(joined):  # An integer beyond 2^53 is stored as its digits.
            is_wide = len(digits) > 17 or abs(int(digits)) > MAX_EXACT_INTEGER
            kinds.add("number" if is_wide else "numeric text")
    kinds.update([kind for kind in sought - kinds if _PATTERNS[kind].search(joined)])

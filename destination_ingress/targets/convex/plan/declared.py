"""What the app's schema.ts allows at one path in a document."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from destination_ingress.targets.convex.plan import naming

Validator = dict[str, Any]  # As `get_schema` describes one.
_LITERALS = {str: "string", bool: "boolean", int: "number", float: "number"}


class Declared:
    """The members of a union count together. It is false where anything is allowed."""

    def __init__(self, validators: Iterable[Validator] = (), *, is_optional: bool = False) -> None:
        members = list(members_of(validators))
        self._members = [] if any(each["type"] == "any" for each in members) else members
        self.is_optional = is_optional
        self.kinds = frozenset(map(_kind, self._members))

    def __bool__(self) -> bool:
        return bool(self.kinds)

    @property
    def is_strict(self) -> bool:
        """Whether an object here may have only `fields`."""
        return "object" in self.kinds and "record" not in self.kinds

    @cached_property
    def fields(self) -> set[str]:
        """Less those that Convex itself adds."""
        return {name for each in self._values("object") for name in each if name[:1] != "_"}

    def spelling_of(self, name: str) -> str | None:
        """The one declared field that has the same letters and digits."""
        found = self._by_letters.get(naming.letters_and_digits(name), [])
        return found[0] if len(found) == 1 else None

    def field(self, name: str) -> "Declared":
        objects = self._values("object")
        entries = [each[name] for each in objects if name in each]
        records = [each["values"] for each in self._members if each["type"] == "record"]
        is_required = len(entries) == len(objects) and not any(e.get("optional") for e in entries)
        validators = [entry["fieldType"] for entry in entries + records]
        return Declared(validators, is_optional=bool(records) or not is_required)

    @property
    def items(self) -> "Declared":
        return Declared(self._values("array"))

    @cached_property
    def _by_letters(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.fields:
            found.setdefault(naming.letters_and_digits(name), []).append(name)
        return found

    def _values(self, kind: str) -> list[Any]:
        return [each["value"] for each in self._members if each["type"] == kind]


def members_of(validators: Iterable[Validator], *, through: str = "") -> Iterator[Validator]:
    for validator in validators:
        if validator["type"] == "union":
            yield from members_of(validator["value"], through=through)
        elif validator["type"] == through:
            yield from members_of([validator["value"]], through=through)
        else:
            yield validator


def _kind(validator: Validator) -> str:
    if validator["type"] != "literal":
        return str(validator["type"])
    value = validator["value"]
    return _LITERALS.get(type(value)) or ("bigint" if "$integer" in value else "number")


ANYTHING = Declared()

"""What the user's mapping does at one place in a stream's records."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from connector_kit.catalog import KeyPaths
from destination_ingress.records.cdc import CDC_PREFIX, DELETED_AT
from destination_ingress.records.paths import ITEMS, FieldPath
from destination_ingress.records.schemas import (
    Schema,
    alternatives,
    holds_only_timestamps,
    items_of,
    leaves_open,
    properties_of,
)
from destination_ingress.targets.convex.plan import slugs
from destination_ingress.targets.convex.plan.options import (
    HIDING,
    Conversion,
    FieldRule,
    PlanOptions,
)
from destination_ingress.targets.convex.plan.spelling import folded


@dataclass(frozen=True, eq=False, kw_only=True)
class Shape:
    """Its names are the source's. A new name of None means that the field is left out."""

    options: PlanOptions
    schemas: list[Schema]
    rules: Mapping[str, FieldRule] = field(default_factory=dict)  # By their path from here.
    key: KeyPaths = ()  # The parts that lie further in, by their path from here.
    path: FieldPath = ()
    deletes_rows: bool = False
    chosen: Conversion | None = None  # By a rule for this very place.
    in_key: bool = False  # It is a part of the key, or lies within one.
    is_hashed: bool = False  # Likewise. A hash must not change when the catalog lists more.
    # Within a key, or a value that becomes text, only rules for single fields change anything.
    # Otherwise two keys could become one, and JSON text would not be the source's.
    is_verbatim: bool = False
    is_open: bool = False  # Here or further out, a union lets in contents of any kind.

    @property
    def conversion(self) -> Conversion | None:
        if self.chosen or self.is_verbatim or self.options.timestamps == "text" or not self.path:
            return self.chosen
        return "epoch_ms" if holds_only_timestamps(self.schemas) and not self.is_open else None

    @property
    def drops_nulls(self) -> bool:
        return self.options.nulls == "drop" and not self._keeps_contents

    @property
    def drops_unlisted(self) -> bool:
        is_whole = self.in_key or self.is_hashed
        return self.options.unlisted_fields == "drop" and bool(self.listed) and not is_whole

    @property
    def makes_slugs(self) -> bool:
        return self.options.field_names == "identifiers" and not self._keeps_contents

    @property
    def describes_contents(self) -> bool:
        return bool(self.listed or items_of(self.schemas))

    @property
    def hides_something(self) -> bool:
        """Further in."""
        return any(rule.hides for rule in self.rules.values())

    @cached_property
    def hiding_names(self) -> dict[str, str]:
        """By their folded form, the names here of fields that are hidden, whole or in part."""
        paths = (path for path, rule in self.rules.items() if rule.hides)
        return {folded(name): name for path in paths for name in first_names(path)}

    def look_alike(self, name: str) -> str | None:
        """The hidden field of which this unlisted name is another spelling. It is hidden too."""
        if not self.rules or name in self.listed or name in self.rules:
            return None
        other = self.hiding_names.get(folded(name))
        return other if other != name else None

    @cached_property
    def changes_contents(self) -> bool:
        """Whether anything can happen to the fields or elements of a value here."""
        if self.rules or self.drops_nulls or self.drops_unlisted or self.makes_slugs:
            return True
        inner = [*map(self.child, self.listed), *([self.items] if items_of(self.schemas) else [])]
        return any(shape.conversion or shape.changes_contents for shape in inner)

    @cached_property
    def listed(self) -> dict[str, list[Any]]:
        listed = properties_of(self.schemas)
        needs_mark = self.deletes_rows or self.options.cdc_deletes == "flag"
        if listed and not self.path and needs_mark and self.options.unlisted_fields == "drop":
            listed.setdefault(DELETED_AT, [{}])
        return listed

    @cached_property
    def key_names(self) -> frozenset[str]:
        return frozenset(path[0] for path in self.key)

    @cached_property
    def names(self) -> dict[str, str | None]:
        """New names for the listed fields and the key's, which hold in every record."""
        return self._assign([*self.listed, *self.key_names], set())

    def names_of_unlisted(self, names: Iterable[str]) -> dict[str, str | None]:
        """For the other fields of one object. None of them gets a name that is spoken for."""
        if self.drops_unlisted:
            return dict.fromkeys(names)
        return self._assign(names, set(filter(None, self.names.values())))

    def keeps(self, name: str) -> bool:
        is_known = name in self.listed or name in self.key_names
        return (is_known or not self.drops_unlisted) and self.wanted_name(name) is not None

    def wanted_name(self, name: str) -> str | None:
        """Its new name, unless another field is in the way."""
        rule = self._rule(name)
        if rule and rule.conversion == "omit":
            return None
        if rule and rule.target:
            return rule.target
        # A key's field has always been renamed to an identifier, and keeps that name.
        return slugs.slug(name) if self.makes_slugs and name not in self.key_names else name

    def child(self, name: str) -> "Shape":
        rule, inner = self._rule(name), self._rules_within(name)
        if other := self.look_alike(name):
            inner |= {path: r for path, r in self._rules_within(other).items() if r.hides}
        is_kept = rule is not None or name in self.key_names
        # Such a field is never stored, so it must not make its record invalid.
        is_dropped_later = self.deletes_rows and name.startswith(CDC_PREFIX) and not is_kept
        return Shape(
            options=self.options,
            schemas=list(alternatives(self.listed.get(name, ()))),
            rules=inner,
            key=tuple(path[1:] for path in self.key if path[0] == name and path[1:]),
            path=(*self.path, name),
            chosen=rule.conversion if rule else None,
            in_key=self.in_key or (name,) in self.key,
            is_hashed=self.is_hashed or (rule is not None and rule.conversion == "hash"),
            is_verbatim=self._keeps_contents or is_dropped_later,
            is_open=self.is_open or leaves_open(self.listed.get(name, [])),
        )

    @property
    def items(self) -> "Shape":
        """The elements of an array here. A rule's path leads through them."""
        return replace(
            self,
            schemas=list(alternatives(items_of(self.schemas))),
            key=(),
            path=(*self.path, ITEMS),
            deletes_rows=False,
            chosen=None,
            is_verbatim=self._keeps_contents,
            is_open=self.is_open or leaves_open(items_of(self.schemas)),
        )

    def along(self, path: FieldPath) -> list["Shape"]:
        """This place, and each one on the way to that field."""
        shapes = [self]
        for name in path:
            shapes.append(shapes[-1].child(name))
        return shapes

    def mapped_path(self, path: FieldPath) -> FieldPath | None:
        """None if the field is left out, or lies in a value that is converted whole."""
        mapped = []
        for place, name in zip(self.along(path), path, strict=False):
            new = (place.names if name in place.names else place.names_of_unlisted([name]))[name]
            if new is None or place.chosen:
                return None
            mapped.append(new)
        return tuple(mapped)

    def source_path(self, mapped: FieldPath) -> FieldPath:
        """The reverse, as far as the schema and the rules tell."""
        place, path = self, []
        for new in mapped:
            names = {name: rule.target for name, rule in place.rules.items()} | place.names
            path.append(next((name for name in names if names[name] == new), new))
            place = place.items if new == ITEMS else place.child(path[-1])
        return tuple(path)

    def hides(self, path: FieldPath) -> bool:
        """Whether the value there is omitted or hashed, in whole or in part."""
        places = self.along(path)
        return places[-1].hides_something or any(place.chosen in HIDING for place in places)

    @property
    def _keeps_contents(self) -> bool:
        return self.is_verbatim or self.in_key or self.chosen is not None

    def _rule(self, name: str) -> FieldRule | None:
        if (other := self.look_alike(name)) and (rule := self.rules.get(other)) and rule.hides:
            return rule.model_copy(update={"target": None})  # A record may have both fields.
        return self.rules.get(name)

    def _rules_within(self, name: str) -> dict[str, FieldRule]:
        """A listed name with a dot takes a rule from the nested field, unless the rule hides."""
        start = f"{name}."
        return {
            path.removeprefix(start): rule
            for path, rule in self.rules.items()
            if path.startswith(start) and (rule.hides or path not in self.listed)
        }

    def _assign(self, names: Iterable[str], taken: set[str]) -> dict[str, str | None]:
        wanted = {name: self.wanted_name(name) for name in names}
        targets = {
            path: rule.target
            for path, rule in self.rules.items()
            if rule.target and rule.conversion != "omit"
            if path in wanted or path in self.listed or "." not in path
        }
        kept = {name: new for name, new in wanted.items() if new is not None}
        return wanted | slugs.settle(kept, targets, taken, self.key_names)


def first_names(path: str) -> list[str]:
    """The names that a rule's path may start with, since a name can hold a dot."""
    return [*(path[:at] for at, char in enumerate(path) if char == "."), path]

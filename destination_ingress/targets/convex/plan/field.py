"""What happens at one path in a stream's records: the names of its fields, and its own form."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

from connector_kit.catalog import KeyPaths
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.records.paths import ITEMS, FieldPath
from destination_ingress.records.schemas import (
    Schema,
    alternatives,
    holds_only_timestamps,
    items_of,
    leaves_open,
    properties_of,
)
from destination_ingress.targets.convex.plan import collisions, naming
from destination_ingress.targets.convex.plan.declared import ANYTHING, Declared
from destination_ingress.targets.convex.plan.options import (
    HIDING,
    Conversion,
    FieldRule,
    PlanOptions,
)
from destination_ingress.targets.convex.plan.spelling import folded
from destination_ingress.targets.convex.plan.stored_names import StoredNames
from destination_ingress.targets.convex.plan.values import MAX_DEPTH

Names = dict[str, str | None]  # Stored names by the source's. None: the field is left out.
_TAGS = ("int64", "bytes")  # Plain JSON has neither.


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldPlan:
    """The root stands for the whole record. Paths and names are the source's."""

    options: PlanOptions
    table_names: StoredNames
    schemas: list[Schema]
    declared: Declared = ANYTHING
    rule: FieldRule | None = None  # For this very field.
    rules: Mapping[str, FieldRule] = field(default_factory=dict)  # By their path from here.
    key: KeyPaths = ()  # The parts that lie further in, by their path from here.
    path: FieldPath = ()
    deletes_rows: bool = False
    in_key: bool = False  # It is a part of the key, or lies within one.
    is_hashed: bool = False  # Likewise. A hash must not change when the catalog lists more.
    in_text: bool = False  # It lies within a value that becomes text, so Convex never sees it.
    # Within a key, or a value that becomes text, only rules for single fields change anything.
    # Otherwise two keys could become one, and JSON text would not be the source's.
    is_verbatim: bool = False
    is_open: bool = False  # Here or further out, a union lets in contents of any kind.

    @property
    def chosen(self) -> Conversion | None:
        return self.rule.conversion if self.rule else None

    @property
    def conversion(self) -> Conversion | None:
        """By the config. Without one, `declared_kinds` decide."""
        if self.chosen or self.is_verbatim or self.options.timestamps == "text" or not self.path:
            return self.chosen
        is_allowed = not self.declared or "number" in self.declared.kinds
        is_time = holds_only_timestamps(self.schemas) and not self.is_open
        is_reference = self.rule and self.rule.references  # A key keeps its text.
        return "epoch_ms" if is_time and is_allowed and not is_reference else None

    @property
    def declared_kinds(self) -> frozenset[str]:
        """Empty for a reference, whose value is another table's key until it is resolved."""
        is_reference = "id" in self.declared.kinds or (self.rule and self.rule.references)
        return frozenset() if is_reference or self.conversion else self.declared.kinds

    @property
    def tag(self) -> str | None:
        """One of `_TAGS`, if values here become such."""
        kinds = self.declared_kinds
        if self.conversion in _TAGS:
            return self.conversion
        if "bigint" in kinds and "number" not in kinds:
            return "int64"
        return "bytes" if "bytes" in kinds and kinds.isdisjoint(("string", "number")) else None

    @property
    def holds_tagged_values(self) -> bool:
        """Here or further in. Where the catalog lists nothing, any declared field may come."""
        if self.tag or any(rule.conversion in _TAGS for rule in self.rules.values()):
            return True
        if not (kinds := self.declared_kinds):
            return False
        names = [*(self.listed or self.declared.fields), *["*"] * ("record" in kinds)]
        inner = map(self.child, filter(self.keeps, names) if kinds & {"object", "record"} else ())
        return any(each.holds_tagged_values for each in inner) or (
            "array" in kinds and self.items.holds_tagged_values
        )

    @property
    def drops_nulls(self) -> bool:
        return self.options.nulls == "drop" and not self._keeps_contents

    def drops_null(self, name: str, declared: Declared) -> bool:
        """Whether that field of an object here is left out when it is null."""
        if self._keeps_contents or name in self.key_names:
            return False
        if declared and declared.is_optional != ("null" in declared.kinds):
            return declared.is_optional  # The app allows only one of the two.
        return self.drops_nulls

    @property
    def drops_unlisted(self) -> bool:
        is_whole = self.in_key or self.is_hashed
        return self.options.unlisted_fields == "drop" and bool(self.listed) and not is_whole

    @property
    def makes_slugs(self) -> bool:
        return self.options.field_names == "identifiers" and not self._keeps_contents

    @property
    def holds_text(self) -> bool:
        """Whether an object or an array here becomes text, or lies in one that does."""
        return self.in_text or self.chosen is not None

    @property
    def changes_text(self) -> bool:
        """Whether anything happens within an object or an array here before it becomes text."""
        drops = self.options.unlisted_fields == "drop" and self.describes_contents
        return self.holds_text and bool(self.rules or drops)

    @property
    def describes_contents(self) -> bool:
        return bool(self.listed or items_of(self.schemas))

    @property
    def maps_contents(self) -> bool:
        """False only if nothing but Convex's own rules can change anything further in."""
        if self.rules or self.key or self.drops_nulls or self.makes_slugs:
            return True
        by_schema = self.options.unlisted_fields == "drop" or self.options.timestamps != "text"
        moved = (pair for pair in self.table_names.within(self.path) if pair[0] != pair[1])
        return (
            (by_schema and self.describes_contents)
            or not self.declared.kinds.isdisjoint(("object", "record", "array"))
            or any(map(naming.is_plain, chain.from_iterable(moved)))
        )

    @property
    def hides_something(self) -> bool:
        """Further in."""
        return any(rule.hides for rule in self.rules.values())

    def hides(self, path: FieldPath) -> bool:
        """Whether the value there is omitted or hashed, in whole or in part."""
        fields = self.along(path)
        return fields[-1].hides_something or any(each.chosen in HIDING for each in fields)

    @cached_property
    def hiding_names(self) -> dict[str, str]:
        """By their folded form, the names here of fields that are hidden, whole or in part."""
        paths = (path for path, rule in self.rules.items() if rule.hides)
        return {folded(name): name for path in paths for name in _first_names(path)}

    def look_alike(self, name: str) -> str | None:
        """The hidden field of which this unlisted name is another spelling. It is hidden too."""
        if not self.rules or name in self.listed or name in self.rules:
            return None
        other = self.hiding_names.get(folded(name))
        return other if other != name else None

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

    def mentions(self, name: str) -> bool:
        """Whether the catalog, the key or a rule says anything of this field."""
        return bool(name in self.listed or name in self._ruled_names or self.look_alike(name))

    def keeps(self, name: str) -> bool:
        is_known = name in self.listed or name in self.key_names
        return (is_known or not self.drops_unlisted) and self.wanted_name(name) is not None

    def child(self, name: str) -> "FieldPlan":
        rule, inner = self._rule(name), self._rules_within(name)
        if other := self.look_alike(name):
            inner |= {path: r for path, r in self._rules_within(other).items() if r.hides}
        stored = self.stored_name(name) if self.declared and not self.chosen else None
        return FieldPlan(
            options=self.options,
            table_names=self.table_names,
            schemas=list(alternatives(self.listed.get(name, ()))),
            declared=self.declared.field(stored) if stored else ANYTHING,
            rule=rule,
            rules=inner,
            key=tuple(path[1:] for path in self.key if path[0] == name and path[1:]),
            path=(*self.path, name),
            in_key=self.in_key or (name,) in self.key,
            is_hashed=self.is_hashed or (rule is not None and rule.conversion == "hash"),
            in_text=self.holds_text,
            is_verbatim=self._keeps_contents,
            is_open=self.is_open or leaves_open(self.listed.get(name, [])),
        )

    @property
    def items(self) -> "FieldPlan":
        """The elements of an array here. A rule's path leads through them."""
        is_declared = self.declared_kinds and not self.holds_text
        return replace(
            self,
            schemas=list(alternatives(items_of(self.schemas))),
            declared=self.declared.items if is_declared else ANYTHING,
            rule=None,
            key=(),
            path=(*self.path, ITEMS),
            deletes_rows=False,
            in_text=self.holds_text,
            is_verbatim=self._keeps_contents,
            is_open=self.is_open or leaves_open(items_of(self.schemas)),
        )

    def without_caches(self) -> "FieldPlan":
        """They take some 250 bytes for each listed field, and a catalog can list 200,000."""
        return replace(self)

    def along(self, path: FieldPath) -> list["FieldPlan"]:
        """This plan, and that of each field on the way to that one."""
        fields = [self]
        for name in path:
            fields.append(fields[-1].child(name))
        return fields

    def members(self) -> dict[str, "FieldPlan"]:
        """The listed fields and the key's, by their stored names."""
        names = self.stored_names(dict.fromkeys([*(path[0] for path in self.key), *self.listed]))
        return {stored: self.child(name) for name, stored in names.items() if stored is not None}

    def containers(self) -> Iterator["FieldPlan"]:
        """This plan, and those of all objects and arrays further in that the catalog describes."""
        yield self
        if len(self.path) >= MAX_DEPTH:
            return
        for name, schemas in self.listed.items():
            if any("properties" in each or "items" in each for each in alternatives(schemas)):
                yield from self.child(name).containers() if self.keeps(name) else ()
        if items_of(self.schemas):
            yield from self.items.containers()

    def stored_path(self, path: FieldPath) -> FieldPath | None:
        """None if the field is left out, or lies in a value that is converted whole."""
        parents = self.along(path)[:-1]
        stored = [each.stored_name(name) for each, name in zip(parents, path, strict=True)]
        if None in stored or any(each.chosen for each in parents):
            return None
        return tuple(map(str, stored))

    def stored_name(self, name: str) -> str | None:
        return name if self.leaves_alone(name) else self.stored_names([name])[name]

    def stored_names(self, present: Collection[str]) -> Names:
        """For the fields of one object.

        A rule's target outranks the name that the table has for a field, which outranks the app's
        spelling of it, which outranks the name that it would get in a new table.
        """
        fresh = self._fresh_names(present)
        names: Names = {name: fresh[name] for name in present}
        if self.holds_text:
            return names
        free = [n for n in present if fresh[n] is not None and not self._has_target(n)]
        names |= {name: kept for name in free if (kept := self._kept_name(name)) is not None}
        used = set(fresh.values())
        for name in sorted(name for name in free if self._kept_name(name) is None):
            stored = str(fresh[name])
            spellings: list[str | None] = []
            if self.declared.is_strict and stored not in self.declared.fields:
                # What `init` calls a field whose slug is another's too.
                crowded = next(naming.hashed_names(naming.slug(name), name, naming.MAX_IDENTIFIER))
                spellings = [crowded, naming.identifier(name), self.declared.spelling_of(name)]
            declared = (each for each in spellings if each in self.declared.fields)
            spares = naming.hashed_names(stored, name, naming.MAX_IDENTIFIER)
            names[name] = next(
                new
                for new in chain(declared, [stored], spares)
                if new is not None and (new == stored or new not in used) and self._is_free(new)
            )
            used.add(names[name])
        return names

    def leaves_alone(self, name: str) -> bool:
        """A quick look. If so, the field keeps its name whatever else its object holds."""
        if self.rules or self.drops_unlisted or self.declared.is_strict or name in self.key_names:
            return False
        return (
            naming.is_plain(name)
            and (not self.makes_slugs or naming.is_identifier(name))
            and name not in self.table_names.at(self.path)
            and name not in self.table_names.owners_at(self.path)
            and (name in self.listed or name not in self._mapped_listed_values)
        )

    def keep_name(self, name: str, stored: str | None) -> bool:
        """Gives a field this name for good. False if there is no room to remember that."""
        if stored is None or self.holds_text:
            return stored in (None, name) or name in self.listed
        # An unchanged name matters if another field could want it, or a key could not have it.
        is_wanted = self.makes_slugs or self.declared.is_strict or not naming.is_plain(name)
        may_be_in_a_key = not self.path or name in self.listed or name in self.key_names
        if stored == name and not is_wanted and (naming.is_identifier(name) or not may_be_in_a_key):
            return True
        is_kept = self.table_names.keep(self.path, name, stored, is_needed=name in self.key_names)
        return is_kept or stored == name

    def settle_listed_names(self) -> None:
        """Before any record: the key's names, and those that the encoder would not look at."""
        for parent in self.containers():
            if parent.declared.is_strict and parent.listed:
                # The app says which field a name is for, so one that has gone holds on to none.
                for name in self.table_names.at(parent.path).keys() - parent.listed.keys():
                    self.table_names.forget(parent.path, name)
            odd = [n for n in parent.listed if not naming.is_identifier(n) and naming.is_plain(n)]
            for name, stored in parent.stored_names(odd).items() if odd else ():
                if stored == name:
                    parent.keep_name(name, stored)
        for path in self.key:
            for parent, name in zip(self.along(path), path, strict=False):
                parent.keep_name(name, parent.stored_name(name))

    def wanted_name(self, name: str) -> str | None:
        """What the config calls it, unless another field is in the way."""
        rule = self._rule(name)
        if rule and rule.conversion == "omit":
            return None
        if rule and rule.target:
            return rule.target
        # Convex's rule makes an identifier of a key's name, with or without the option.
        return naming.slug(name) if self.makes_slugs and name not in self.key_names else name

    def _fresh_names(self, present: Collection[str]) -> Names:
        """In a table that has no names yet. The listed fields count as present."""
        mapped = self._mapped_listed
        if unlisted := [name for name in present if name not in mapped]:
            dropped: Names = dict.fromkeys(unlisted)
            taken = self._mapped_listed_values
            mapped = mapped | (dropped if self.drops_unlisted else self._mapped(unlisted, taken))
        if self.holds_text:
            return mapped
        moved = self._convex_names.of({new for n in unlisted if (new := mapped[n]) is not None})
        return (
            {name: new and moved.get(new, new) for name, new in mapped.items()} if moved else mapped
        )

    def _mapped(self, names: Iterable[str], taken: set[str]) -> Names:
        if not (self.rules or self.makes_slugs):
            return {name: name for name in names}
        wanted = {name: self.wanted_name(name) for name in names}
        targets = {
            path: target
            for path, target in self._targets.items()
            if path in wanted or path in self.listed or "." not in path
        }
        kept = {name: new for name, new in wanted.items() if new is not None}
        return wanted | collisions.mapped_names(kept, targets, taken, self.key_names)

    @cached_property
    def _mapped_listed(self) -> Names:
        return self._mapped([*self.listed, *self.key_names], set())

    @cached_property
    def _mapped_listed_values(self) -> set[str]:
        return set(filter(None, self._mapped_listed.values()))

    @cached_property
    def _convex_names(self) -> collisions.ConvexNames:
        mapped = self._mapped_listed
        return collisions.ConvexNames(
            listed=self._mapped_listed_values,
            key_names={new for name in self.key_names if (new := mapped[name]) is not None},
            is_top=not self.path,
            drops_cdc=self.deletes_rows,
        )

    @cached_property
    def _targets(self) -> dict[str, str]:
        rules = self.rules.items()
        return {path: r.target for path, r in rules if r.target and r.conversion != "omit"}

    def _has_target(self, name: str) -> bool:
        return name in self._targets

    def _kept_name(self, name: str) -> str | None:
        """The name that the table has for a field, unless a rule or the app's schema ends that."""
        stored = self.table_names.at(self.path).get(name)
        is_a_target = any(
            target == stored and ("." not in path or path in self.listed)
            for path, target in self._targets.items()
        )
        is_undeclared = self.declared.is_strict and stored not in self.declared.fields
        return None if is_a_target or is_undeclared or self._has_target(name) else stored

    def _is_free(self, stored: str) -> bool:
        owner = self.table_names.owners_at(self.path).get(stored)
        return owner is None or self._kept_name(owner) is None

    @property
    def _keeps_contents(self) -> bool:
        return self.is_verbatim or self.in_key or self.chosen is not None

    @cached_property
    def _ruled_names(self) -> set[str]:
        return {*self.key_names, *chain.from_iterable(map(_first_names, self.rules))}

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


def _first_names(path: str) -> list[str]:
    """The names that a rule's path may start with, since a name can hold a dot."""
    return [*(path[:at] for at, char in enumerate(path) if char == "."), path]

"""The stored names of the fields of one object, chosen so that no two of them merge."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from functools import cached_property
from types import MappingProxyType
from typing import Any

from connector_kit.catalog import KeyPaths
from destination_ingress.records.cdc import CDC_PREFIX
from destination_ingress.records.schemas import alternatives, items_of, properties_of
from destination_ingress.targets.convex.plan import naming
from destination_ingress.targets.convex.plan.values import MAX_DEPTH

# At the top level of a record, the server drops every field that starts like this.
STRIPPED = naming.PREFIX + CDC_PREFIX.lstrip("_")
_NEW_NAME_STARTS = (naming.PREFIX, CDC_PREFIX.lstrip("_"))
# Any other name is plain, if it is printable ASCII and not too long.
SPECIAL_STARTS = ("_", "$", *_NEW_NAME_STARTS)


def is_plain(name: str) -> bool:
    """Whether a name is stored as it is, and cannot be in the way of a renamed one."""
    return not name.startswith(_NEW_NAME_STARTS) and naming.field_name(name) == name


class Fields:
    """One place in a stream's records, with what the schema and the key say about it."""

    # Most places are plain columns, and a catalog can have 200,000. They all share these.
    children: Mapping[str, "Fields"] = MappingProxyType({})
    items: "Fields | None" = None
    special: frozenset[str] = frozenset()
    listed_names: Mapping[str, str | None] = MappingProxyType({})
    renamed_key_names: frozenset[str] = frozenset()
    _key_names: frozenset[str] = frozenset()
    _pinned: Mapping[str, str | None] = MappingProxyType({})

    def __init__(
        self, schemas: list[Any], key: KeyPaths = (), *, level: int = 1, drops_cdc: bool = False
    ) -> None:
        self._is_top = level == 1
        self._drops_cdc = drops_cdc
        self.schemas = list(alternatives(schemas))
        readable = self.schemas if level <= MAX_DEPTH else []
        listed: dict[str, list[Any]] = {path[0]: [] for path in key}
        listed |= properties_of(readable)
        if items := items_of(readable):
            self.items = Fields(items, level=level + 1)
        if not listed:
            return
        self._key_names = frozenset(path[0] for path in key)
        self.children = dict(_children(listed, key, level + 1))
        # Key fields need a stricter name, so those that are merely plain take part too.
        self.special = frozenset(
            name
            for name in listed
            if not is_plain(name) or (name in self._key_names and naming.identifier(name) != name)
        )
        self.listed_names = self._assign(frozenset())
        self._pinned = {name: self.listed_names[name] for name in self._key_names & self.special}
        self.renamed_key_names = frozenset(n for n, new in self._pinned.items() if new != n)

    def stored_names(self, present: Set[str]) -> Mapping[str, str | None]:
        """Names for the fields that are not plain. None means that the field is left out.

        Listed fields count as present, so a collision between them has the same result in every
        record. A key field keeps its name whatever else a record brings.
        """
        return self.listed_names if present <= self.special else self._assign(present)

    @cached_property
    def listed_claims(self) -> Mapping[str, set[str]]:
        """By stored name, the listed fields that have it or would have it if they were alone."""
        claims = defaultdict(set)
        for name, stored in self.listed_names.items():
            if stored:
                claims[stored].add(name)
                claims[self.preferred_name(name)].add(name)
        return dict(claims)

    def _assign(self, present: Set[str]) -> Mapping[str, str | None]:
        names = dict(self._pinned)
        rivals: defaultdict[str, list[str]] = defaultdict(list)
        for name in sorted((self.special | present) - names.keys()):
            if self._drops_cdc and name.startswith(CDC_PREFIX) and name not in self._key_names:
                names[name] = None
            elif (
                preferred := self.preferred_name(name)
            ) == name and name not in self._pinned.values():
                names[name] = name
            else:
                rivals[preferred].append(name)
        unmoved = {name for name, new in names.items() if new == name}
        taken = set(names.values())
        for preferred, group in rivals.items():
            best = min(map(self._rank, group))
            leaders = [name for name in group if self._rank(name) == best]
            for name in group:
                names[name] = next(
                    new
                    for new in self._candidates(name, preferred, unmoved, leads=leaders == [name])
                    if new not in taken
                    and (new == preferred or new not in rivals)
                    and not (self._is_top and new.startswith(STRIPPED))
                )
                taken.add(names[name])
        return names

    def preferred_name(self, name: str) -> str:
        preferred = naming.identifier(name) if name in self._key_names else naming.field_name(name)
        if self._is_top and preferred.startswith(STRIPPED):
            return preferred.removeprefix(naming.PREFIX)
        return preferred

    def _rank(self, name: str) -> int:
        return 0 if name in self._key_names else 1 if name in self.special else 2

    def _candidates(
        self, name: str, preferred: str, unmoved: set[str], *, leads: bool
    ) -> Iterator[str]:
        longest = naming.MAX_IDENTIFIER if name in self._key_names else naming.MAX_FIELD_NAME
        if leads:
            as_the_server_would = preferred
            for _ in range(2):
                if as_the_server_would in unmoved:
                    as_the_server_would = naming.PREFIX + as_the_server_would
            if len(as_the_server_would) <= longest:
                yield as_the_server_would
        yield from naming.hashed_names(preferred, name, longest)


def _children(
    listed: Mapping[str, list[Any]], key: KeyPaths, level: int
) -> Iterator[tuple[str, Fields]]:
    """Columns share one where `read_json` has made their equal schemas one object."""
    made: dict[tuple[object, ...], Fields] = {}
    for name, schemas in listed.items():
        inner_key = tuple(path[1:] for path in key if path[0] == name and path[1:])
        if (same := (inner_key, *map(id, schemas))) not in made:
            made[same] = Fields(schemas, inner_key, level=level)
        yield name, made[same]


UNLISTED = Fields([], level=2)

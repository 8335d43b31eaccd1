"""New names for the fields of one object, chosen so that no two of them merge.

The user's mapping comes first, and Convex's rules apply to its result. A changed outcome strands a
field of a table that has no record of its names, so the tests pin these outputs.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from functools import cached_property

from destination_ingress.records.cdc import CDC_PREFIX
from destination_ingress.targets.convex.plan import naming


def mapped_names(
    wanted: Mapping[str, str], targets: Mapping[str, str], taken: Set[str], key_names: Set[str]
) -> dict[str, str]:
    """The user's own targets come first, then the names that stay, and slugs last.

    A field that must give way gets a suffix, which depends only on its name in the source.
    """
    settled: dict[str, str] = {}
    used = set(taken)
    reserved = set(targets.values())
    demand = Counter(wanted.values())
    # `ConvexNames` gives these to the names that Convex cannot store.
    later = {
        naming.identifier(name) if name in key_names else naming.field_name(name)
        for name, new in wanted.items()
        if new == name
    }
    for name in sorted(wanted, key=lambda name: (name not in targets, wanted[name] != name, name)):
        new = wanted[name]
        is_crowded_slug = new != name and (demand[new] > 1 or new in later)
        if new in used or (name not in targets and (new in reserved or is_crowded_slug)):
            spares = naming.hashed_names(new, name, naming.MAX_IDENTIFIER)
            new = next(n for n in spares if n not in used | reserved and n not in demand)
        settled[name] = new
        used.add(new)
    return settled


@dataclass(frozen=True, kw_only=True)
class ConvexNames:
    listed: Set[str]  # They count as present in every record. The key's names are among them.
    key_names: Set[str]
    is_top: bool
    drops_cdc: bool

    def of(self, present: Set[str]) -> Mapping[str, str | None]:
        """Names for the fields that are not plain. None means that the field is left out."""
        others = {name for name in present - self._special if not naming.is_plain(name)}
        if not others:
            return self._of_listed
        pinned = {name: self._of_listed[name] for name in self.key_names & self._special}
        return self._assign(others, pinned)

    @cached_property
    def _special(self) -> set[str]:
        """A key's field needs a stricter name, so one that is merely plain takes part too."""
        loose = {name for name in self.key_names if not naming.is_identifier(name)}
        return loose | {name for name in self.listed if not naming.is_plain(name)}

    @cached_property
    def _of_listed(self) -> dict[str, str | None]:
        return self._assign(set(), {})

    def _assign(self, others: Set[str], pinned: dict[str, str | None]) -> dict[str, str | None]:
        names = dict(pinned)
        rivals: defaultdict[str, list[str]] = defaultdict(list)
        for name in sorted((self._special | others) - names.keys()):
            if self.drops_cdc and name.startswith(CDC_PREFIX) and name not in self.key_names:
                names[name] = None
            elif (preferred := self._preferred(name)) == name and name not in pinned.values():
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
                    and not (self.is_top and new.startswith(naming.STRIPPED))
                )
                taken.add(names[name])
        return names

    def _preferred(self, name: str) -> str:
        preferred = naming.identifier(name) if name in self.key_names else naming.field_name(name)
        if self.is_top and preferred.startswith(naming.STRIPPED):
            return preferred.removeprefix(naming.PREFIX)
        return preferred

    def _rank(self, name: str) -> int:
        return 0 if name in self.key_names else 1 if name in self._special else 2

    def _candidates(
        self, name: str, preferred: str, unmoved: set[str], *, leads: bool
    ) -> Iterator[str]:
        longest = naming.MAX_IDENTIFIER if name in self.key_names else naming.MAX_FIELD_NAME
        if leads:
            as_the_server_would = preferred
            for _ in range(2):
                if as_the_server_would in unmoved:
                    as_the_server_would = naming.PREFIX + as_the_server_would
            if len(as_the_server_would) <= longest:
                yield as_the_server_would
        yield from naming.hashed_names(preferred, name, longest)

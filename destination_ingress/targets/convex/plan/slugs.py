"""New names for the fields of one object, chosen so that no two of them merge.

A changed result strands a user's field, so the tests pin these outputs.
"""

import re
from collections import Counter
from collections.abc import Mapping, Set

from destination_ingress.targets.convex.plan import naming


@naming.remembered  # Streams with the same columns then share the new names too.
def slug(name: str) -> str:
    """An identifier for a name that Convex stores but schema.ts cannot declare. Others stay."""
    if naming.field_name(name) != name or naming.identifier(name) == name:
        return name
    words = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")
    return naming.identifier(words)


def settle(
    wanted: Mapping[str, str], targets: Mapping[str, str], taken: Set[str], key_names: Set[str]
) -> dict[str, str]:
    """The user's own targets come first, then the names that stay, and slugs last.

    A field that must give way gets a suffix, which depends only on its name in the source.
    """
    settled: dict[str, str] = {}
    used = set(taken)
    reserved = set(targets.values())
    demand = Counter(wanted.values())
    # The encoder gives these to the names that Convex cannot store.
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

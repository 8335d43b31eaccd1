"""From offsets in a scanned block to places, and to what becomes of the names there.

A block has the same few names over and over, so Python sees one sample of each. A result is a short
list, and for each offset an index into it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import msgspec
import numpy as np

from destination_ingress.plan.fields import SPECIAL_STARTS
from destination_ingress.plan.stream import StreamPlan
from destination_ingress.records import grouped
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.targets.convex.encoding.places import Place, StoredNames
from destination_ingress.targets.convex.encoding.scan import Scan
from destination_ingress.targets.convex.encoding.spans import Integers, Spans, where

_REMEMBERED = 10_000  # An object that is keyed by ids has no end of names.
Places = tuple[list[Place], Integers]


@dataclass(eq=False, slots=True)
class Renaming:
    place: Place
    names: StoredNames  # Of all the fields that decided it.
    text: bytes  # The stored name as JSON. Empty if the field is left out.
    marks_delete: bool
    takes_record_id: bool
    is_told: bool = False


class Locator:
    def __init__(self, plans: Iterable[StreamPlan]) -> None:
        whole_names = {name for plan in plans for name in _names_to_watch(plan)}
        self.name_starts = [start.encode() for start in SPECIAL_STARTS]
        self.name_starts += [f'{name}"'.encode(errors="replace") for name in whole_names]
        self._child = lru_cache(_REMEMBERED)(_child)
        self._renamings = lru_cache(_REMEMBERED)(_renamings)

    def places(self, scan: Scan, tops: Places, values: Integers) -> Places:
        """Of the values that start at these offsets."""
        containers = scan.containers_of(values)
        names = scan.names_of(values, containers)
        parents, texts, which = self._samples(scan, tops, containers, names)
        return list(map(self._child, parents, texts)), which

    def renamings(self, scan: Scan, tops: Places, names: Spans) -> tuple[list[Renaming], Integers]:
        """Names are taken one by one. Only where some of them collide is it object by object."""
        objects = scan.containers_of(names.starts)
        places, texts, which = self._samples(scan, tops, objects, names)
        found = [alone for (alone,) in map(self._renamings, places, texts)]
        contested = {place for place, group in grouped(places, found).items() if _collide(group)}
        chosen = where(np.take([place in contested for place in places], which))
        first_of: dict[tuple[int, ...], int] = {}  # Where the renamings of these fields begin.
        for members in grouped(objects.take(chosen).tolist(), chosen.tolist()).values():
            fields = tuple([which.item(member) for member in members])
            if fields not in first_of:
                first_of[fields] = len(found)
                found += _renamings(places[fields[0]], *[texts[each] for each in fields])
            for index, member in enumerate(members, first_of[fields]):
                which[member] = index
        return found, which

    def _samples(
        self, scan: Scan, tops: Places, containers: Integers, names: Spans
    ) -> tuple[list[Place], list[bytes], Integers]:
        """Of each sample of these names, its container's place and its text.

        The containers are values too, so their places come from `places`, one level further up.
        """
        places, of_documents = tops
        place_of = np.zeros(len(scan.containers), np.intp)
        place_of[: len(of_documents)] = of_documents
        is_needed = np.zeros(len(scan.containers), bool)
        is_needed[containers[containers >= len(of_documents)]] = True
        if len(inner := where(is_needed)):
            inner_places, which = self.places(scan, tops, scan.containers.take(inner))
            places, place_of[inner] = places + inner_places, len(places) + which
        kinds = place_of.take(containers)
        samples, which = names.samples(scan.text, kinds)
        pairs = zip(kinds.take(samples).tolist(), names.only(samples).texts(scan.text), strict=True)
        distinct: dict[tuple[int, bytes], int] = {}  # A long name has a sample for each use.
        which = np.take([distinct.setdefault(pair, len(distinct)) for pair in pairs], which)
        return [places[kind] for kind, _ in distinct], [text for _, text in distinct], which


def _names_to_watch(plan: StreamPlan) -> list[str]:
    """Those that can look like any other name, yet cannot be stored as they are."""
    steps = zip(chain(*plan.source_key), chain(*plan.key), strict=True)
    return [name for name, stored in steps if name != stored] + [*filter(None, [plan.id_field])]


def _child(place: Place, name: bytes) -> Place:
    return place.field(msgspec.json.decode(name)) if name else place.element()


def _collide(group: list[Renaming]) -> bool:
    place, sent = group[0].place, {name for each in group for name in each.names}
    if sent <= place.fields.special:  # Those that the schema lists have one name in every record.
        return False
    names = place.stored_names(sent)
    return not all(each.names.items() <= names.items() for each in group)


def _renamings(place: Place, *texts: bytes) -> list[Renaming]:
    """Of fields that are in one object."""
    plan, is_top, renamings = place.plan, not place.path, []
    sent = list(map(msgspec.json.decode, texts))
    names = place.stored_names(sent)
    for name in sent:
        stored = names.get(name, name)
        text = b"" if stored is None else msgspec.json.encode(stored)
        marks_delete = is_top and plan.deletes_rows and name == DELETED_AT
        takes_record_id = is_top and stored is not None and stored == plan.id_field
        renamings.append(Renaming(place, names, text, marks_delete, takes_record_id))
    return renamings

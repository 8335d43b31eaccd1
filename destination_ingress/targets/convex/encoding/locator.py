"""From offsets in a scanned block to places, and to what becomes of the names there.

A block has the same few names over and over, so Python sees one sample of each, and the results are
`Coded`. `tops` is the place of each document as a whole.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, starmap

import msgspec
import numpy as np

from destination_ingress.plan.fields import SPECIAL_STARTS
from destination_ingress.plan.stream import StreamPlan
from destination_ingress.records import grouped
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.targets.convex.encoding.places import Place, StoredNames
from destination_ingress.targets.convex.encoding.scan import Scan
from destination_ingress.targets.convex.encoding.spans import Coded, Integers, Spans, where

_REMEMBERED = 10_000  # An object that is keyed by ids has no end of names.
_Field = tuple[Place, bytes]  # A container's place, and a name in it as JSON. An element has none.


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

    def places(self, scan: Scan, tops: Coded[Place], values: Integers) -> Coded[Place]:
        """Of the values that start at these offsets."""
        containers = scan.containers_of(values)
        fields = self._fields(scan, tops, containers, scan.names_of(values, containers))
        return Coded(list(starmap(self._child, fields.values)), fields.codes)

    def renamings(self, scan: Scan, tops: Coded[Place], names: Spans) -> Coded[Renaming]:
        """Each name is taken as if it were alone in its object, unless some there collide."""
        objects = scan.containers_of(names.starts)
        fields = self._fields(scan, tops, objects, names)
        alone = [self._renamings(place, text)[0] for place, text in fields.values]
        by_place = grouped([each.place for each in alone], alone)
        if contested := {place for place, group in by_place.items() if _collide(group)}:
            chosen = where(fields.each(lambda field: field[0] in contested))
            by_object = grouped(objects.take(chosen).tolist(), chosen.tolist())
            return _rename_together(fields, alone, by_object.values())
        return Coded(alone, fields.codes)

    def _fields(
        self, scan: Scan, tops: Coded[Place], containers: Integers, names: Spans
    ) -> Coded[_Field]:
        parents = self._container_places(scan, tops, containers)
        samples, codes = names.samples(scan.text, parents.codes)
        texts = names.only(samples).texts(scan.text)
        pairs = zip(parents.codes.take(samples).tolist(), texts, strict=True)
        distinct: dict[tuple[int, bytes], int] = {}  # A long name has a sample for each use.
        codes = np.take([distinct.setdefault(pair, len(distinct)) for pair in pairs], codes)
        return Coded([(parents.values[parent], text) for parent, text in distinct], codes)

    def _container_places(self, scan: Scan, tops: Coded[Place], wanted: Integers) -> Coded[Place]:
        """The documents' places are known. Any other container is a value, one level further up."""
        documents = len(tops.codes)
        is_wanted = np.zeros(len(scan.containers), bool)
        is_wanted[wanted] = True
        if not len(inner := where(is_wanted[documents:]) + documents):
            return Coded(tops.values, tops.codes.take(wanted))
        places = self.places(scan, tops, scan.containers.take(inner))
        codes = np.zeros(len(scan.containers), np.intp)
        codes[:documents], codes[inner] = tops.codes, len(tops.values) + places.codes
        return Coded(tops.values + places.values, codes.take(wanted))


def _names_to_watch(plan: StreamPlan) -> list[str]:
    """Those that can look like any other name, yet cannot be stored as they are."""
    steps = zip(chain(*plan.source_key), chain(*plan.key), strict=True)
    return [name for name, stored in steps if name != stored] + [*filter(None, [plan.id_field])]


def _child(place: Place, name: bytes) -> Place:
    return place.field(msgspec.json.decode(name)) if name else place.element()


def _collide(group: list[Renaming]) -> bool:
    """Whether any of these fields would get another name if they all met in one object."""
    place, sent = group[0].place, {name for each in group for name in each.names}
    if sent <= place.fields.special:  # Those that the schema lists have one name in every record.
        return False
    names = place.stored_names(sent)
    return not all(each.names.items() <= names.items() for each in group)


def _rename_together(
    fields: Coded[_Field], alone: list[Renaming], objects: Iterable[list[int]]
) -> Coded[Renaming]:
    """New renamings for these objects, each given as the indexes of its fields."""
    values, old_codes, codes = list(alone), fields.codes.tolist(), fields.codes.copy()
    first_code: dict[tuple[int, ...], int] = {}  # Objects with the same fields share renamings.
    for members in objects:
        shape = tuple([old_codes[member] for member in members])
        if shape not in first_code:
            first_code[shape] = len(values)
            places, texts = zip(*[fields.values[code] for code in shape], strict=True)
            values += _renamings(places[0], *texts)
        for code, member in enumerate(members, first_code[shape]):
            codes[member] = code
    return Coded(values, codes)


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

"""From tokens to places, and to what becomes of the names there.

A block has the same few names over and over, so the results are `Coded`. `tops` is the place of
each document as a whole.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, starmap

import msgspec
import numpy as np

from destination_ingress.records import grouped
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.targets.convex.encode.places import Place, StoredNames
from destination_ingress.targets.convex.encode.spans import Coded, Integers, Spans, where
from destination_ingress.targets.convex.encode.tokens import EDGE, Tokens
from destination_ingress.targets.convex.plan.fields import SPECIAL_STARTS
from destination_ingress.targets.convex.plan.table import TablePlan

_REMEMBERED = 10_000  # An object that is keyed by ids has no end of names.


@dataclass(eq=False, slots=True)
class Renaming:
    place: Place
    names: StoredNames  # Of all the fields that decided it.
    text: bytes  # The stored name as JSON. Empty if the field is left out.
    marks_delete: bool
    takes_record_id: bool
    needs_telling: bool  # Until `names` is told. Of one object's fields, only the first does.


class Locator:
    def __init__(self, plans: Iterable[TablePlan]) -> None:
        whole_names = {name for plan in plans for name in _names_to_watch(plan)}
        self.name_starts = [start.encode() for start in SPECIAL_STARTS]
        self.name_starts += [f'{name}"'.encode(errors="replace") for name in whole_names]
        self._child = lru_cache(_REMEMBERED)(_child)
        self._alone = lru_cache(_REMEMBERED)(lambda place, text: _renamings(place, [text])[0])

    def places(self, tokens: Tokens, tops: Coded[Place], values: Integers) -> Coded[Place]:
        """Of scalars or opening brackets. The token before each is its name, if it has one."""
        codes = tops.codes.take(tokens.document_of.take(values))
        if not len(nested := where(tokens.marks.take(values - 1) != EDGE)):
            return Coded(tops.values, codes)
        fields = self._fields(tokens, tops, values.take(nested) - 1)
        codes[nested] = len(tops.values) + fields.codes
        return Coded([*tops.values, *starmap(self._child, fields.values)], codes)

    def renamings(
        self, tokens: Tokens, tops: Coded[Place], names: Integers
    ) -> Coded[Renaming] | None:
        """What becomes of each name, or None if so few repeat that the reference is quicker.

        A name is first taken as if it were alone in its object. At a place where some collide, it
        is then decided again, together with the others of its object.
        """
        fields, codes = self._fields(tokens, tops, names)
        if len(fields) > _REMEMBERED:
            return None
        renamings = Coded(list(starmap(self._alone, fields)), codes)
        by_place = grouped([place for place, _ in fields], renamings.values)
        contested = {place for place, group in by_place.items() if _collide(group)}
        chosen = where(renamings.each(lambda each: each.place in contested))
        objects = grouped(tokens.container_of[names[chosen]].tolist(), chosen.tolist()).values()
        old_codes = codes.tolist() if contested else []
        shapes = [tuple([old_codes[name] for name in members]) for members in objects]
        for shape, alike in grouped(shapes, list(objects)).items():
            codes[alike] = len(renamings.values) + np.arange(len(shape))
            texts = [fields[code][1] for code in shape]
            renamings.values.extend(_renamings(fields[shape[0]][0], texts))
        return renamings

    def _fields(
        self, tokens: Tokens, tops: Coded[Place], names: Integers
    ) -> Coded[tuple[Place, bytes]]:
        """Each one's container and text. What stands before an array's element counts as empty."""
        text, starts, ends = tokens.spans(names)
        spans = Spans(text, np.where(tokens.marks.take(names) == ord(":"), starts, ends), ends)
        return spans.paired_with(self.places(tokens, tops, tokens.container_of.take(names)))


def _names_to_watch(plan: TablePlan) -> list[str]:
    """Those that can look like any other name, yet cannot be stored as they are."""
    steps = zip(chain(*plan.source_key), chain(*plan.key), strict=True)
    return [name for name, stored in steps if name != stored] + [*filter(None, [plan.id_field])]


def _child(place: Place, name: bytes) -> Place:
    return place.field(msgspec.json.decode(name)) if name else place.element()


def _collide(group: list[Renaming]) -> bool:
    """Whether, in one object, two would want one name, or any get another than it does alone."""
    place, sent = group[0].place, {name for each in group for name in each.names}
    if sent <= place.fields.special:  # Those that the schema lists have one name in every record.
        return False
    names, wanted = place.stored_names(sent), set(map(place.fields.preferred_name, sent))
    return len(wanted) < len(sent) or not all(e.names.items() <= names.items() for e in group)


def _renamings(place: Place, texts: list[bytes]) -> list[Renaming]:
    """Of fields that are in one object."""
    plan, is_top = place.plan, not place.path
    sent = list(map(msgspec.json.decode, texts))
    names = place.stored_names(sent)
    renamings: list[Renaming] = []
    for name in sent:
        stored = names.get(name, name)
        text = b"" if stored is None else msgspec.json.encode(stored)
        marks_delete = is_top and plan.deletes_rows and name == DELETED_AT
        takes_record_id = is_top and stored is not None and stored == plan.id_field
        is_first = not renamings
        renamings.append(Renaming(place, names, text, marks_delete, takes_record_id, is_first))
    return renamings

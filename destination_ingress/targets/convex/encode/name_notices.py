"""Tells the user of each renamed field, and of fields whose stored names collide."""

import json
from collections.abc import Set

from connector_kit.catalog import Stream
from connector_kit.errors import printable, quoted
from destination_ingress.records import grouped
from destination_ingress.records.paths import ITEMS, FieldPath, field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.places import Place, StoredNames

# An object that is keyed by ids or by emoji has no end of names.
_MAX_COLUMNS = 10_000
_COLUMN_CHARACTERS = 250  # A longer path counts as several columns.
_MAX_RIVALS = 10
_MAX_WARNINGS = 100  # By stream.
_LONGEST_MAPPING = 20_000
_MOVED = (
    "fields {others} and {last} collide on the stored name {stored}. Each is kept under a name of "
    "its own, which can change when a colliding field comes or goes. To pin the names, add this "
    "to the target's config, with {stored} as the target of the field that the table has under "
    "that name, if any: {mapping}"
)
_SHARED = (
    "field {last} is stored as {stored}, as {others} is in other records. To tell them apart, "
    "list them in the stream's schema, or add this to the target's config: {mapping}"
)
_UNWATCHED = (
    "the sync has too many renamed fields to watch them all. The rest are stored by the same "
    "rules, but a collision may get no warning."
)

_Clash = tuple[Stream, FieldPath, str, str]  # A stored name at one place, and the warning's text.


class NameNotices:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._rivals: dict[_Clash, set[str]] = {}
        self._columns = 0
        self._untold: dict[_Clash, Place] = {}
        self._warnings = dict.fromkeys(report.tallies, 0)

    def note(self, place: Place, names: StoredNames) -> None:
        """One object has these fields."""
        for name, stored in names.items():
            if stored != name:
                self._report.renamed(place.plan.stream, (*place.path, name), stored)
            if stored:
                self._add(place, stored, _SHARED, {name})
        kept = [name for name, stored in names.items() if stored]
        for wanted, group in grouped(list(map(place.fields.preferred_name, kept)), kept).items():
            if any(names[name] != wanted for name in group):
                listed = place.fields.listed_claims.get(wanted, ())
                self._add(place, wanted, _MOVED, {*group, *listed})

    def warn_of_collisions(self) -> None:
        """Once for a block, so that the wording does not depend on the order of its records."""
        for clash, place in self._untold.items():
            stream, path, stored, text = clash
            self._warnings[stream] += 1
            if self._warnings[stream] <= _MAX_WARNINGS:
                names = sorted(self._rivals[clash])[:_MAX_RIVALS]
                *others, last = (field_label((*path, name)) for name in names)
                words = {"others": ", ".join(others), "last": last, "stored": quoted(stored)}
                self._report.warn_once(stream, text.format(**words, mapping=_pins(place, names)))
        self._untold.clear()

    def _add(self, place: Place, stored: str, text: str, names: Set[str]) -> None:
        clash = (place.plan.stream, place.path, stored, text)
        rivals = self._rivals.get(clash, set())
        if names <= rivals or len(rivals) >= _MAX_RIVALS:
            return
        # Nested names must not use up the room that a top-level column needs.
        if self._columns >= _MAX_COLUMNS * (1 if place.path else 4):
            self._report.warn_once(place.plan.stream, _UNWATCHED)
            return
        above = sum(map(len, place.path))
        self._columns += sum(1 + (above + len(n)) // _COLUMN_CHARACTERS for n in names - rivals)
        self._rivals[clash] = rivals = rivals | names
        if len(rivals) > 1:
            self._untold[clash] = place


def _pins(place: Place, names: list[str]) -> str:
    """The option that gives these fields the names they have when they all meet in one object."""
    stream, pins = place.plan.stream, []
    for name, stored in place.stored_names(names).items():
        steps = [step for step in place.plan.source_path((*place.path, name)) if step != ITEMS]
        pins.append({"source": ".".join(steps), "target": stored})
    namespace = {"namespace": stream.namespace} if stream.namespace else {}
    entry = {"stream": stream.name, **namespace, "fields": pins}
    return printable(f'"streams": {json.dumps([entry], ensure_ascii=False)}', _LONGEST_MAPPING)

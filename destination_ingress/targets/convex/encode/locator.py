"""The step of each value in a block, found by NumPy in a table of those that the walk has made."""

import os
from collections.abc import Iterable

import msgspec
import numpy as np

from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.targets.convex.encode.spans import CELL, Integers, Spans, where
from destination_ingress.targets.convex.encode.steps import Step, StreamSteps
from destination_ingress.targets.convex.encode.tokens import EDGE, KINDS, Tokens

# What a step does to a value of one kind, as bits.
RENAME, REMOVE, CONVERT, LOOK_INSIDE, DECLINE, DROP_NULL = (1 << bit for bit in range(6))
MARK, CURSOR = 1 << 6, 1 << 7  # It is read: as the time of a delete, or as the cursor.
_UNKNOWN = 0  # The code of a field that the walk has yet to meet.
_SLOT_BITS = 17


class Locator:
    """A step is known by its code, which is its index in `steps`, `actions` and `names`."""

    def __init__(self, streams: Iterable[StreamSteps]) -> None:
        self.steps: list[Step] = []
        self.actions = np.full((64, len(KINDS)), DECLINE, np.uint8)
        self.names = np.empty(64, object)  # Stored names, as JSON.
        self._codes: dict[tuple[int, bytes], int] = {}
        self._by_step: dict[Step, int] = {}
        # A field is known by a 64-bit hash of its parent's code and its name.
        self._mixers = np.frombuffer(os.urandom(CELL + 8), np.uint64) | np.uint64(1)
        self._hashes = np.zeros(2**_SLOT_BITS, np.uint64)
        self._slots = np.zeros(2**_SLOT_BITS, np.int32)
        roots = [stream.root for stream in streams]
        self.steps += roots[:1]  # In the place of `_UNKNOWN`.
        self.roots = {root.stream: self._add(root) for root in roots}

    def of_members(self, tokens: Tokens, parents: Integers, names: Integers) -> Integers:
        """The codes of the values after `names`, given those of their parents, or one for all."""
        text, starts, ends = tokens.spans(names)
        is_element = tokens.marks.take(names) != ord(":")
        spans = Spans(
            text, np.where(is_element, ends, starts) if is_element.any() else starts, ends
        )
        cells = spans.cells()
        words = cells.view(np.uint64)
        mixed = words ^ (words >> 32)  # Or a change in a word's last byte would reach few bits.
        hashes = parents.view(np.uint64) * self._mixers[-1]
        for column, mixer in zip(mixed.T, self._mixers, strict=False):
            hashes = hashes + column * mixer
        slots = (hashes >> 64 - _SLOT_BITS).view(np.intp)
        codes: Integers = self._slots.take(slots).astype(np.intp)
        is_long = cells[:, -1] > 0  # The hash does not cover all of it.
        if len(missed := where((self._hashes.take(slots) != hashes) | is_long)):
            above = np.broadcast_to(parents, len(names))[missed].tolist()
            fields = list(zip(above, spans.only(missed).texts(), strict=True))
            found = {field: self._codes.get(field) or self._code(*field) for field in set(fields)}
            codes[missed] = [found[field] for field in fields]
            known = missed[(codes[missed] != _UNKNOWN) & ~is_long[missed]]
            known = known[np.unique(slots[known], return_index=True)[1]]
            self._hashes[slots[known]], self._slots[slots[known]] = hashes[known], codes[known]
        return codes

    def of_values(self, tokens: Tokens, roots: Integers, values: Integers) -> Integers:
        """The codes of scalars or opening brackets. `roots` has that of each document."""
        codes: Integers = roots.take(tokens.document_of.take(values))
        if len(nested := where(tokens.marks.take(values - 1) != EDGE)):
            names = values.take(nested) - 1
            containers = tokens.container_of.take(names)
            is_new = np.diff(containers, prepend=-1) != 0  # Neighbours mostly share theirs.
            parents = self.of_values(tokens, roots, containers[is_new]).take(is_new.cumsum() - 1)
            codes[nested] = self.of_members(tokens, parents, names)
        return codes

    def _code(self, parent: int, name: bytes) -> int:
        if parent == _UNKNOWN or (above := self.steps[parent]).stored_name is None:
            return _UNKNOWN
        contents, seen = above.contents, above.stream.seen
        step = contents.fields.get(msgspec.json.decode(name)) if name else contents.element
        if step is None:
            return _UNKNOWN
        is_stored_on_top = step.stored_name is not None and not above.parent
        if is_stored_on_top and seen.fields is not None and step.stored_name not in seen.fields:
            return _UNKNOWN  # Each record that had it was refused.
        if step not in self._by_step:  # A name can be written with escapes or without.
            self._by_step[step] = self._add(step)
        if len(self._codes) < 2**_SLOT_BITS:
            self._codes[parent, name] = self._by_step[step]
        return self._by_step[step]

    def _add(self, step: Step) -> int:
        if (code := len(self.steps)) == len(self.names):
            self.actions, self.names = np.tile(self.actions, (2, 1)), np.tile(self.names, 2)
        self.steps.append(step)
        self.actions[code] = _actions(step)
        self.names[code] = msgspec.json.encode(step.stored_name)
        return code


def _actions(step: Step) -> list[int]:
    """For each of `KINDS`."""
    plan, is_top = step.stream.plan, step.parent is not None and not step.parent.parent
    mark = MARK * (is_top and bool(plan.key) and step.name == DELETED_AT)
    mark |= CURSOR * (is_top and bool(plan.key) and plan.stream.cursor == (step.name,))
    # A whole object or array is cut out or converted only at the top, and with no rule within it.
    if step.stored_name is None:
        return [REMOVE | mark] * 3 + [REMOVE] + [REMOVE if is_top and not mark else DECLINE] * 2
    if is_top and step.stored_name == plan.id_field:
        return [DECLINE] * len(KINDS)
    container = rename = RENAME * (step.name not in (None, step.stored_name))
    field = step.stream.root.contents.plan.child(str(step.name)) if is_top else None
    if dict in step.conversions:
        container |= CONVERT if field and not field.changes_text else DECLINE
    elif field and field.maps_contents:
        container |= LOOK_INSIDE
    container |= DECLINE * (step.name == DELETED_AT)
    scalars = [rename | mark | CONVERT * (kind in step.conversions) for kind in KINDS[:3]]
    return [*scalars, REMOVE | DROP_NULL if step.drops_null else rename, container, container]

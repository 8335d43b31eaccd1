"""One table's documents, with each reference turned from a key into an id."""

import json
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import msgspec

from connector_kit.errors import quoted
from destination_ingress.records import Cause, Encoded, Payload, Rejection
from destination_ingress.records.cdc import is_placeholder
from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.row_ids import REPEATED, IdsFile, RowIds
from destination_ingress.targets.convex.encode.documents import as_stored, canonical
from destination_ingress.targets.convex.encode.keys import key_of
from destination_ingress.targets.convex.links.parents import Fate, Parent
from destination_ingress.targets.convex.plan.references import Blank, Reference
from destination_ingress.targets.convex.plan.table import TablePlan

MISSING_PARENT = "missing_parent"
_NO_KEY = "no known row, since no run has written that table with a key"
_parse = json.JSONDecoder(parse_int=float).decode  # An int would lose the sign of -0.


class Resolved(NamedTuple):
    """The keys of the mappings are places in `payloads`."""

    payloads: list[Payload]
    causes: dict[int, Cause]  # Of those that are invalid.
    awaited: dict[int, list[str]]  # The made-up ids of parents that are still to be stored.
    unblanked: dict[int, Cause]  # Those that had to keep such an id, as the field is required.

    def sifted(self) -> Encoded:
        valid = [payload for n, payload in enumerate(self.payloads) if n not in self.causes]
        causes = sorted(self.causes.items())
        return Encoded(valid, [Rejection(self.payloads[n].record, cause) for n, cause in causes])


class Resolver:
    has_met_a_deleted_row = False

    def __init__(
        self,
        plan: TablePlan,
        parents: Mapping[str, Parent],
        deployment: Deployment,
        file: IdsFile,
    ) -> None:
        self._plan = plan
        self._parents = parents
        self._deployment = deployment
        self._file = file

    def resolve(
        self, payloads: list[Payload], *, leaves_blanks: bool = False, not_yet: Container[str] = ()
    ) -> Resolved:
        """A parent that is still to be stored gives its made-up id, unless `leaves_blanks`.

        A delete is never invalid: one whose key names no parent finds no row. No parent is looked
        for in the tables of `not_yet`, so there even a delete has a cause.
        """
        documents = _parse(f"[{b','.join([payload.body for payload in payloads]).decode()}]")
        causes: dict[int, Cause] = {}
        awaited = defaultdict(list)
        unblanked = {}
        going = []
        for reference in self._plan.references:
            path = reference.path
            slots = [(n, *at) for n, each in enumerate(documents) for at in slots_of(each, path)]
            if slots and reference.table in not_yet:
                return Resolved(payloads, {slots[0][0]: _cause(reference, "no row yet")}, {}, {})
            keys = [_as_key(holder[slot]) for _, holder, slot in slots]
            parent = self._parents[reference.table]
            rows, missing = parent.rows(set(keys)), "no row" if len(parent.key) == 1 else _NO_KEY
            # Backwards, so that taking an element out of an array moves none that is yet to come.
            for (n, holder, slot), key in zip(reversed(slots), reversed(keys), strict=True):
                row = rows.get(key)
                if row is None or row.id == REPEATED:
                    if not is_placeholder(holder[slot]):
                        causes[n] = _cause(reference, "several rows" if row else missing)
                    continue
                holder[slot] = row.id
                if row.fate is Fate.GOING:
                    going.append((n, reference, row.id))
                elif row.fate is Fate.COMING:
                    awaited[n].append(row.id)
                    if leaves_blanks and not _leave_blank(holder, slot, reference):
                        unblanked[n] = _cause(reference, "no row that could be stored before it")
        self.has_met_a_deleted_row |= bool(going)
        for n, reference, id in going:
            if not self._points_at(documents[n], id):
                causes[n] = _cause(reference, "a row that this run deletes")
        resolved = [
            Payload(p.record, msgspec.json.encode(document), p.lane, p.weight, p.deletes)
            for p, document in zip(payloads, documents, strict=True)
        ]
        causes = {n: cause for n, cause in causes.items() if not payloads[n].deletes}
        return Resolved(resolved, causes, awaited, unblanked)

    def _points_at(self, document: Any, id: str) -> bool:
        """Whether the stored row does so already. Then it is counted as dangling, and no news."""
        (stored,) = as_stored([msgspec.json.encode(document)])
        key = key_of(stored, self._plan.key)
        return bool(key and self._stored_references.of_keys([key + id.encode()]))

    @cached_property
    def _stored_references(self) -> RowIds:
        plan, found = self._plan, RowIds(self._file)
        for page in self._deployment.rows(plan.table):
            found.put(
                (key + id.encode(), id)
                for row in map(msgspec.json.decode, page)
                if (key := key_of(row, plan.key))
                for id in ids_in(row, [each.path for each in plan.references])
            )
        return found


def slots_of(value: Any, path: FieldPath) -> Iterator[tuple[Any, str | int]]:
    """Each object or array that holds a value of this field, with its name or place there."""
    if type(value) is list:
        for item in value:
            yield from slots_of(item, path)
    elif type(value) is dict and (inner := value.get(path[0])) is not None:
        if len(path) > 1:
            yield from slots_of(inner, path[1:])
        elif type(inner) is list:
            yield from _elements(inner)
        else:
            yield value, path[0]


def ids_in(row: Any, paths: Sequence[FieldPath]) -> list[str]:
    values = (holder[slot] for path in paths for holder, slot in slots_of(row, path))
    return [value for value in values if type(value) is str]


def _elements(array: list[Any]) -> Iterator[tuple[Any, int]]:
    for place, item in enumerate(array):
        if type(item) is list:
            yield from _elements(item)
        elif item is not None:
            yield array, place


def _as_key(value: Any) -> bytes:
    is_tagged = type(value) is dict
    return canonical(as_stored([canonical(value)]) if is_tagged else [value])


def _leave_blank(holder: Any, slot: str | int, reference: Reference) -> bool:
    if type(holder) is list or reference.blank is Blank.ABSENT:
        del holder[slot]
    elif reference.blank is Blank.NULL:
        holder[slot] = None
    else:
        return False
    return True


def _cause(reference: Reference, what: str) -> Cause:
    """Retryable, since the same record passes once its parent is there."""
    field, table = field_label(reference.path), quoted(reference.table)
    message = f"its field {field} refers to table {table}, where its value is the key of {what}"
    return Cause(MISSING_PARENT, message, retryable=True)

"""The fast path: a block of records becomes documents by edits to its bytes, at any depth.

It applies the steps that the walk has made, and parses only the values that change. A record that
has a new field, may be invalid or needs a rare change is declined. A needless decline only costs
time, while a miss would store a wrong value, so a property test holds this path equal to the walk.
"""

import re
from collections import Counter
from contextlib import suppress
from itertools import pairwise, repeat
from typing import Any

import msgspec
import numpy as np

from destination_ingress.records import Record, Refused
from destination_ingress.records.cdc import PLACEHOLDERS, is_a_time, is_blank
from destination_ingress.targets.convex.encode import exact_json
from destination_ingress.targets.convex.encode.locator import (
    CONVERT,
    CURSOR,
    DECLINE,
    DROP_NULL,
    LOOK_INSIDE,
    MARK,
    REMOVE,
    RENAME,
    Locator,
)
from destination_ingress.targets.convex.encode.numbers import not_exact
from destination_ingress.targets.convex.encode.spans import Integers, Mask, where
from destination_ingress.targets.convex.encode.steps import Step
from destination_ingress.targets.convex.encode.tokens import KINDS, Tokens
from destination_ingress.targets.convex.plan import naming, values

_may_hold_a_surrogate = re.compile(rb"\\u[dD][89a-fA-F]").search
_encode_lines = msgspec.json.Encoder().encode_lines


class EditedBlock:
    """A record is known by its index, in `documents`, `declined` and `deletes` alike."""

    def __init__(
        self, records: list[Record], roots: Integers, locator: Locator, *, may_be_cdc: bool
    ) -> None:
        """`roots` has the code of each record's stream."""
        self.documents = [
            each.data
            if len(each.data) <= values.ALWAYS_FITS_BYTES
            and (each.strict or not _may_hold_a_surrogate(each.data))
            else b"null"  # Which is declined, as it is no object.
            for each in records
        ]
        self.declined = np.zeros(len(records), bool)  # The documents of these are of no use.
        self.deletes = np.zeros(len(records), bool)
        self.cursors = np.full(len(records), None, object)  # As JSON, where it is a scalar.
        self._tokens = tokens = Tokens(self.documents)
        self._roots, self._locator = roots, locator
        self._changes: list[tuple[int, Step, str]] = []
        self._decline_the_unusual()
        if may_be_cdc:
            self._decline(tokens.strings_among(PLACEHOLDERS))
        self._edit(*self._values_to_edit())
        if edited := tokens.edited_documents():
            self.documents, lengths = [*edited.texts()], edited.lengths
            # One that has lost all its fields cannot take a comma and another.
            self.declined |= (lengths > values.ALWAYS_FITS_BYTES) | (lengths <= len("{ }"))

    def tell(self, declined: list[bool]) -> None:
        """Of the records that were not declined. The walk speaks for the others."""
        changes = Counter([(step, how) for at, step, how in self._changes if not declined[at]])
        for (step, how), count in changes.items():
            step.stream.tell(step, how, count)

    def _decline_the_unusual(self) -> None:
        tokens = self._tokens
        second_marks = tokens.marks.take(tokens.documents + 1, mode="clip")
        self.declined |= second_marks != ord(":")  # It is no object, or has no field.
        self._decline(tokens.brackets[tokens.depths > values.MAX_DEPTH])
        if np.diff(tokens.documents, append=len(tokens.marks)).max() > values.MAX_TOP_FIELDS:
            sizes = np.bincount(tokens.container_of[tokens.marks == ord(",")]) + 1
            wide = where(sizes >= values.MAX_TOP_FIELDS)  # At it, record_id_field has no room.
            is_object = tokens.marks[wide] == ord("{")
            self._decline(wide[is_object | (sizes[wide] > values.MAX_ARRAY_LENGTH)])

    def _values_to_edit(self) -> tuple[Integers, Integers, Integers]:
        """Their tokens, the codes of their steps, and the actions that those take."""
        tokens, locator, roots = self._tokens, self._locator, self._roots
        names = self._of_kept_records(tokens.names)
        is_top = tokens.are_top_level(names)
        top = names.compress(is_top)
        if roots[0] != roots[-1]:
            roots = roots.repeat(np.diff(top.searchsorted(tokens.documents), append=len(top)))
        else:
            roots = roots[:1]
        found, codes = top + 1, locator.of_members(tokens, roots, top)
        busy = where(locator.actions.any(axis=1).take(codes))  # Most fields are just stored.
        actions = np.zeros(len(found), np.uint8)
        actions[busy] = self._actions(found.take(busy), codes.take(busy))
        inner, is_inexact = self._further_in(names.compress(~is_top), found, actions)
        if len(inner):
            inner_codes = locator.of_values(tokens, self._roots, inner)
            found, codes = np.append(found, inner), np.append(codes, inner_codes)
            actions = np.append(actions, self._actions(inner, inner_codes))
        if is_inexact.any():
            actions |= (is_inexact.take(found) & (actions & REMOVE == 0)) * np.uint8(CONVERT)
        self._decline(found.compress(actions & DECLINE > 0))
        self._decline_repeated_names(found, codes, actions)
        chosen = where(actions & (RENAME | REMOVE | CONVERT | MARK | CURSOR) > 0)
        if len(chosen) and self.declined.any():
            chosen = chosen.compress(self._are_kept(found.take(chosen)))
        return found.take(chosen), codes.take(chosen), actions.take(chosen)

    def _further_in(
        self, names: Integers, top: Integers, actions: Integers
    ) -> tuple[Integers, Mask]:
        """The nested values that Convex's rules or the plan could change, and the inexact numbers.

        `names` are the nested ones. `top` are the top-level values, which take `actions`.
        """
        tokens = self._tokens

        def under(bits: int) -> Mask | np.bool_:
            """For each token, whether the action on its top-level field has one of these."""
            if not (has_bits := actions & bits > 0).any():
                return np.False_
            sizes = np.diff(top, prepend=0, append=len(tokens.marks))
            return np.append(False, has_bits).repeat(sizes)

        is_open = ~under(REMOVE | CONVERT)
        is_inexact = np.zeros(len(tokens.marks), bool)
        if len(numbers := where(tokens.are_long_numbers() & is_open)):
            is_inexact[numbers[not_exact(tokens.spans(numbers))]] = True
        is_wanted = is_inexact.copy()
        is_wanted[names.compress(tokens.are_like(names, naming.SPECIAL_STARTS)) + 1] = True
        if (is_mapped := under(LOOK_INSIDE)).any():
            is_wanted |= is_mapped & tokens.are_values()
        is_wanted[top] = is_wanted[tokens.documents] = False
        return self._of_kept_records(where(is_wanted & is_open)), is_inexact

    def _actions(self, found: Integers, codes: Integers) -> Integers:
        cells: Integers = codes * len(KINDS) + self._tokens.kinds(found)
        return self._locator.actions.take(cells)

    def _decline_repeated_names(self, found: Integers, codes: Integers, actions: Integers) -> None:
        """The last value of a name counts, so to cut out a null would let an earlier one stand."""
        if len(dropped := codes.compress(actions & DROP_NULL > 0)):
            is_suspect = np.bincount(dropped, minlength=len(self._locator.steps)) > 0
            suspects = where(is_suspect.take(codes))
            objects = self._tokens.container_of.take(found.take(suspects) - 1)
            pairs = np.sort((objects << 32) | codes.take(suspects))
            self._decline(pairs[1:][pairs[1:] == pairs[:-1]] >> 32)

    def _edit(self, found: Integers, codes: Integers, actions: Integers) -> None:
        tokens = self._tokens
        if len(renamed := where(actions & RENAME > 0)):
            tokens.replace(
                tokens.spans(found.take(renamed) - 1), self._locator.names.take(codes.take(renamed))
            )
        if len(marks := found.compress(actions & MARK > 0)):
            texts = tokens.spans(marks).texts()
            read = {text: exact_json.reader.parse(text) for text in set(texts)}
            times = {text for text, mark in read.items() if is_a_time(mark)}
            self.deletes[tokens.document_of.take(marks)] = [text in times for text in texts]
            if odd := {text for text in read.keys() - times if not is_blank(read[text])}:
                self._decline(marks.compress([text in odd for text in texts]))
        if len(cursors := found.compress(actions & CURSOR > 0)):
            self.cursors[tokens.document_of.take(cursors)] = np.array(
                tokens.spans(cursors).texts(), object
            )
        if len(removed := found.compress(actions & REMOVE > 0)):
            tokens.remove_members(np.sort(removed) - 1)
        if len(converted := where(actions & CONVERT > 0)):
            converted = converted.take(codes.take(converted).argsort(kind="stable"))
            self._convert(found.take(converted), codes.take(converted))

    def _convert(self, found: Integers, codes: Integers) -> None:
        """Those of one step come together."""
        tokens = self._tokens
        spans = tokens.value_spans(found)
        sent = exact_json.reader.parse(b"[%b]" % b",".join(spans.texts()))
        records, stored = tokens.document_of.take(found).tolist(), []
        for start, end in pairwise([*where(np.diff(codes, prepend=-1) != 0).tolist(), len(sent)]):
            step = self._locator.steps[codes[start]]
            stored += self._stored(step, sent[start:end], records[start:end])
        tokens.replace(spans, np.array(_encode_lines(stored).split(b"\n")[:-1], object))

    def _stored(self, step: Step, sent: list[Any], records: list[int]) -> list[Any]:
        changes, store, stored = step.stream.changes, step.stored, []
        if len(kinds := set(map(type, sent))) == 1 and (convert := step.conversions.get(*kinds)):
            changes.clear()
            with suppress(Refused):  # Usually no value has anything to be told of it.
                converted = list(map(convert, repeat(step), sent))
                if not changes:
                    return converted
        changes.clear()
        for record, value in zip(records, sent, strict=True):
            try:
                stored.append(result := store(value))
            except Refused:
                stored.append(result := None)
                self.declined[record] = True
            if changes:
                self.declined[record] |= result is None and step.drops_null
                self._changes += [(record, *change) for change in changes]
                changes.clear()
        return stored

    def _decline(self, tokens: Integers) -> None:
        if len(tokens):  # Else `document_of` need not be worked out.
            self.declined[self._tokens.document_of[tokens]] = True

    def _of_kept_records(self, tokens: Integers) -> Integers:
        return tokens.compress(self._are_kept(tokens)) if self.declined.any() else tokens

    def _are_kept(self, tokens: Integers) -> Mask:
        return ~self.declined.take(self._tokens.document_of.take(tokens))

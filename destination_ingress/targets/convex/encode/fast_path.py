"""The fast path: a block of records becomes documents by edits to its bytes, at any depth.

A record that may be invalid, or that needs a rare change, is declined. A needless decline only
costs time, while a miss would store a wrong value, so a property test holds this path equal to the
reference.
"""

import re
from collections import Counter

import msgspec
import numpy as np

from destination_ingress.records import Record, Refused
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.locator import Locator, Renaming
from destination_ingress.targets.convex.encode.name_notices import NameNotices
from destination_ingress.targets.convex.encode.numbers import not_exact, stored_number
from destination_ingress.targets.convex.encode.places import Place
from destination_ingress.targets.convex.encode.spans import Coded, Integers, Mask, where
from destination_ingress.targets.convex.encode.tokens import Tokens
from destination_ingress.targets.convex.plan import values
from destination_ingress.targets.convex.plan.naming import MAX_FIELD_NAME

_may_hold_a_surrogate = re.compile(rb"\\u[dD][89a-fA-F]").search


class EditedBlock:
    """A record is known by its index, in `records`, `documents` and `declined` alike."""

    def __init__(self, records: list[Record], tops: Coded[Place], locator: Locator) -> None:
        self.records = records
        self.documents = [
            each.data
            if len(each.data) <= values.ALWAYS_FITS_BYTES
            and (each.strict or not _may_hold_a_surrogate(each.data))
            else b"null"  # Which is declined, as it is no object.
            for each in records
        ]
        self.declined = np.zeros(len(records), bool)  # The documents of these are of no use.
        self.deletes = np.zeros(len(records), bool)
        self._tokens = tokens = Tokens(self.documents)
        self._tops, self._locator = tops, locator
        self._may_be_inexact = tokens.are_long_numbers()
        self._renamed: tuple[Coded[Renaming], Integers] | None = None
        self._changes: list[tuple[int, Place, str]] = []
        self._decline_the_unusual()
        self._edit_names()
        self._edit_numbers()
        if edited := tokens.edited_documents():
            self.documents = [*edited.texts()]
            self.declined |= edited.lengths > values.ALWAYS_FITS_BYTES

    def tell(self, report: Report, name_notices: NameNotices) -> None:
        """Of the records that were not declined. The reference speaks for the others."""
        if self._renamed:
            (renamings, codes), names = self._renamed
            for code in where(np.bincount(codes[self._are_kept(names)]) > 0).tolist():
                if (renaming := renamings[code]).needs_telling:
                    name_notices.note(renaming.place, renaming.names)
                    renaming.needs_telling = False
        declined = self.declined.tolist()
        changes = Counter([(place, how) for at, place, how in self._changes if not declined[at]])
        for (place, how), count in changes.items():
            report.changed(place.plan.stream, place.path, how, count)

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

    def _edit_names(self) -> None:
        tokens = self._tokens
        if not len(names := tokens.names_like(self._locator.name_starts)):
            return
        self._decline(names[tokens.spans(names).lengths > MAX_FIELD_NAME + len('""')])
        names = names[self._are_kept(names)]
        if not (renamings := self._locator.renamings(tokens, self._tops, names)):
            self._decline(names)
            return
        self._renamed = renamings, names
        self._decline(names[renamings.each(lambda each: each.takes_record_id)])
        deleted_at = names[renamings.each(lambda each: each.marks_delete)] + 1  # The values.
        last = tokens.last_bytes[deleted_at]  # Any value but null and NaN deletes the row.
        self.deletes[tokens.document_of[deleted_at]] = (last != ord("l")) & (last != ord("N"))
        stays = renamings.each(lambda each: bool(each.text))
        tokens.replace(names[stays], renamings.each(lambda each: each.text, object)[stays])
        left_out = names[~stays]
        holds_more = tokens.opens[left_out + 1]
        self._decline(left_out[holds_more])
        tokens.remove_members(left_out[~holds_more])
        self._may_be_inexact[left_out + 1] = False  # Edits must not overlap.

    def _edit_numbers(self) -> None:
        tokens, numbers = self._tokens, where(self._may_be_inexact)
        if not len(numbers := numbers[not_exact(tokens.spans(numbers))]):
            return
        numbers = numbers[self._are_kept(numbers)]
        places, codes = self._locator.places(tokens, self._tops, numbers)
        records, texts = tokens.document_of[numbers].tolist(), tokens.spans(numbers).texts()
        for index, (record, code) in enumerate(zip(records, codes.tolist(), strict=True)):
            try:
                value, how = stored_number(texts[index].decode(), places[code])
                texts[index] = msgspec.json.encode(value)
                self._changes.append((record, places[code], how))
            except Refused:
                self.declined[record] = True
        tokens.replace(numbers, np.array(texts, object))

    def _decline(self, tokens: Integers) -> None:
        if len(tokens):  # Else `document_of` need not be worked out.
            self.declined[self._tokens.document_of[tokens]] = True

    def _are_kept(self, tokens: Integers) -> Mask:
        return ~self.declined.take(self._tokens.document_of.take(tokens))

"""The fast path: a block of records becomes documents by edits to its bytes, at any depth.

A record that may be invalid, or that needs a rare change, is declined. A needless decline only
costs time, while a miss would store a wrong value, so a property test holds this path equal to the
reference.
"""

import re
from collections import Counter

import msgspec
import numpy as np

from destination_ingress.plan import values
from destination_ingress.plan.naming import MAX_FIELD_NAME
from destination_ingress.records import Json, Record, Refused
from destination_ingress.reporting.report import Report
from destination_ingress.targets.convex.encoding import numbers
from destination_ingress.targets.convex.encoding.locator import Locator, Renaming
from destination_ingress.targets.convex.encoding.name_notices import NameNotices
from destination_ingress.targets.convex.encoding.places import Place
from destination_ingress.targets.convex.encoding.scan import SEPARATOR, Scan
from destination_ingress.targets.convex.encoding.spans import Coded, Integers, Mask, Spans, where

_SURROGATE_ESCAPE = re.compile(rb"\\u[dD][89a-fA-F]")
_STAND_IN = b'{"":0}'  # Is scanned in place of a record that cannot be.


class EditedBlock:
    """A record is known by its index, in `records`, `documents` and `declined` alike."""

    def __init__(self, records: list[Record], tops: Coded[Place], locator: Locator) -> None:
        self.records = records
        self.documents = [record.data for record in records]
        self.declined = np.zeros(len(records), bool)  # The documents of these are of no use.
        self.deletes = np.zeros(len(records), bool)
        self._tops, self._locator = tops, locator
        self._edits: list[tuple[Spans, np.ndarray]] = []  # What to replace, and each new text.
        self._renamed: tuple[Coded[Renaming], Spans] | None = None
        self._changes: list[tuple[int, Place, str]] = []
        lenient = where(~np.frombuffer(bytes([record.strict for record in records]), bool)).tolist()
        self._scan = self._scan_objects()
        self._decline_the_unusual(lenient)
        left_out = self._edit_names()
        self._edit_numbers(left_out, has_constants=bool(lenient))
        if self._edits:
            self._apply_edits()

    def tell(self, report: Report, name_notices: NameNotices) -> None:
        """Of the records that were not declined. The reference speaks for the others."""
        if self._renamed:
            (renamings, codes), names = self._renamed
            for code in where(np.bincount(codes[self._are_kept(names)]) > 0).tolist():
                if not (renaming := renamings[code]).is_told:
                    name_notices.note(renaming.place, renaming.names)
                    renaming.is_told = True
        declined = self.declined.tolist()
        changes = Counter([(place, how) for at, place, how in self._changes if not declined[at]])
        for (place, how), count in changes.items():
            report.changed(place.plan.stream, place.path, how, count)

    def _scan_objects(self) -> Scan:
        """The scan needs objects that have a field. It is done again if it finds anything else."""
        lengths = _lengths(self.documents)
        unfit = lengths > values.ALWAYS_FITS_BYTES
        while True:
            for index in where(unfit):
                self.documents[index], lengths[index] = _STAND_IN, len(_STAND_IN)
                self.declined[index] = True
            scan = Scan(self.documents, lengths)
            starts, ends = scan.documents
            unfit = (scan.bytes.take(starts) != ord("{")) | (scan.bytes.take(ends - 1) != ord("}"))
            unfit |= scan.byte_from(starts + 1) != ord('"')
            if not unfit.any():
                return scan

    def _decline_the_unusual(self, lenient: list[int]) -> None:
        scan = self._scan
        self._decline(scan.brackets[scan.depths > values.MAX_DEPTH])
        self._decline(scan.names.starts[scan.names.lengths > MAX_FIELD_NAME + len('""')])
        self._decline(scan.long_exponents())
        if scan.documents.lengths.max() > 2 * values.MAX_TOP_FIELDS:
            is_array = scan.bytes.take(scan.containers) == ord("[")
            limits = np.where(is_array, values.MAX_ARRAY_LENGTH, values.MAX_TOP_FIELDS - 1)
            self._decline(scan.containers[scan.container_sizes() > limits])
        self.declined[[i for i in lenient if _SURROGATE_ESCAPE.search(self.documents[i])]] = True

    def _edit_names(self) -> Spans:
        """Returns the fields that are left out."""
        scan = self._scan
        names = scan.names_like(self._locator.name_starts)
        names = names.only(self._are_kept(names))
        if not len(names.starts):
            return names
        renamings = self._locator.renamings(scan, self._tops, names)
        self._renamed = renamings, names
        self._decline(names.starts[renamings.each(lambda each: each.takes_record_id)])
        marks = names.only(renamings.each(lambda each: each.marks_delete))
        first = scan.value_bytes(marks)  # Of null, or of NaN, which means the same.
        self.deletes[scan.documents_of(marks.starts)] = (first != ord("n")) & (first != ord("N"))
        stays = renamings.each(lambda each: bool(each.text))
        texts = renamings.each(lambda each: each.text, object)
        self._edits.append((names.only(stays), texts.compress(stays)))
        return self._leave_out(names.only(~stays))

    def _leave_out(self, names: Spans) -> Spans:
        first = self._scan.value_bytes(names)
        self._decline(names.starts[(first == ord("{")) | (first == ord("["))])
        members = self._scan.top_members(names.starts)
        self._edits.append((members, np.full(len(members.starts), b"", object)))
        return members

    def _edit_numbers(self, left_out: Spans, *, has_constants: bool) -> None:
        spans = self._scan.long_numbers().outside(left_out)
        self._change_numbers(numbers.not_exact(self._scan.text, spans.only(self._are_kept(spans))))
        if has_constants:
            spans = self._scan.constants().outside(left_out)
            self._change_numbers(spans.only(self._are_kept(spans)))

    def _change_numbers(self, spans: Spans) -> None:
        if not (records := self._scan.documents_of(spans.starts).tolist()):
            return
        places, codes = self._locator.places(self._scan, self._tops, spans.starts)
        texts = spans.texts(self._scan.text)
        for index, (record, code) in enumerate(zip(records, codes.tolist(), strict=True)):
            try:
                value, how = numbers.stored_number(texts[index].decode(), places[code])
                texts[index] = msgspec.json.encode(value)
                self._changes.append((record, places[code], how))
            except Refused:
                self.declined[record] = True
        self._edits.append((spans, np.array(texts, object)))

    def _apply_edits(self) -> None:
        spans, texts = zip(*self._edits, strict=True)
        every = Spans(*np.concatenate(spans, axis=1))
        order = every.starts.argsort(kind="stable")
        text = every.only(order).replaced(self._scan.text, np.concatenate(texts)[order].tolist())
        self.documents = [*text.split(SEPARATOR)[:-1]]
        self.declined |= _lengths(self.documents) > values.ALWAYS_FITS_BYTES

    def _decline(self, offsets: Integers) -> None:
        self.declined[self._scan.documents_of(offsets)] = True

    def _are_kept(self, spans: Spans) -> Mask:
        if not self.declined.any():
            return np.ones(len(spans.starts), bool)
        return ~self.declined.take(self._scan.documents_of(spans.starts))


def _lengths(documents: list[Json]) -> Integers:
    return np.fromiter(map(len, documents), np.intp, len(documents))

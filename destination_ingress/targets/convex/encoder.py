"""Records become Convex documents: as they came if possible, else converted."""

import uuid
from collections.abc import Callable, Iterable, Set
from itertools import chain, compress
from typing import Any

import msgspec

from connector_kit.catalog import Stream
from destination_ingress.cdc import DELETED_AT
from destination_ingress.json_text import key_values
from destination_ingress.records import Json, Record, Refused, by_stream
from destination_ingress.report import Report
from destination_ingress.targets.convex.documents import WIDE_INTEGER, Converter
from destination_ingress.targets.convex.drafts import Drafter, Widened
from destination_ingress.targets.convex.pacing import KEYED_WEIGHT
from destination_ingress.targets.convex.screen import suspects
from destination_ingress.targets.convex.tables import Table

SPOOL_LANE = "spool"
_THEN = b"\n"
_DELETE_MARK = b',"%b":"deleted"}' % DELETED_AT.encode()

Key = tuple[Any, ...]


class _TableEncoder:
    """Works on lists, since a call for each record would cost as much as the work itself."""

    def __init__(self, table: Table, converter: Converter, lanes: int, *, is_spooled: bool) -> None:
        self.drafter = Drafter(table, converter)
        self._table = table
        self._converter = converter
        self._lanes = lanes
        self._is_spooled = is_spooled
        self._read_key = _key_reader(table)

    def accept(self, records: list[Record], documents: list[Json]) -> list[Record]:
        """Use documents that have passed the screen. Returns the records whose key needs work."""
        keys = self._read_key(documents) if self._table.key else []
        is_whole = [None not in key for key in keys]
        if all(is_whole):
            self._finish(records, documents, keys)
            return []
        self._finish(
            list(compress(records, is_whole)),
            list(compress(documents, is_whole)),
            list(compress(keys, is_whole)),
        )
        return [record for record, whole in zip(records, is_whole, strict=True) if not whole]

    def convert(self, record: Record) -> None:
        try:
            document = self._converter.convert(record)
        except Refused as refusal:
            record.fault, record.deleted = refusal.fault, False
        else:
            record.deleted = document.is_delete
            self._finish([record], [document.json], [document.key])

    def _finish(self, records: list[Record], documents: list[Json], keys: list[Key]) -> None:
        for record, document in zip(records, documents, strict=True):
            record.body = document
        if self._is_spooled:
            for record in records:
                record.lane = SPOOL_LANE
        elif self._table.key:
            self._assign_lanes(records, keys)
        elif self._table.id_field:
            for record in records:
                record.weight = KEYED_WEIGHT

    def _assign_lanes(self, records: list[Record], keys: list[Key]) -> None:
        lanes = self._lanes
        for record, key in zip(records, keys, strict=True):
            try:
                # Python hashes 1 and 1.0 alike, just as Convex takes them for one key.
                record.lane = hash(key) % lanes
            except TypeError:  # The key holds an object or an array.
                record.lane = 0
            record.weight = KEYED_WEIGHT
            if record.deleted:
                # The server inserts a delete that finds no row, so the upsert makes sure of one.
                document = bytes(record.body)
                record.body = document + _THEN + document[:-1] + _DELETE_MARK
                record.weight = 2 * KEYED_WEIGHT


class Encoder:
    """Gives each record its document as its `body`. A delete gets two, one to a line."""

    def __init__(
        self,
        tables: Iterable[Table],
        report: Report,
        *,
        lanes: int,
        spooled: Set[Stream] = frozenset(),
    ) -> None:
        run_id = uuid.uuid4().hex
        self._report = report
        self._tables = {
            table.stream: _TableEncoder(
                table, Converter(table, report, run_id), lanes, is_spooled=table.stream in spooled
            )
            for table in tables
        }

    def encode(self, records: list[Record]) -> None:
        groups = by_stream(records)
        widened: Widened = []
        drafts = [self._tables[s].drafter.drafts(group, widened) for s, group in groups.items()]
        found = suspects(list(chain.from_iterable(drafts)))
        screened = list(chain.from_iterable(groups.values())) if found else []
        stopped = {screened[index] for index in found}
        for (stream, group), documents in zip(groups.items(), drafts, strict=True):
            if stopped and not stopped.isdisjoint(group):
                passes = [record not in stopped for record in group]
                group, documents = list(compress(group, passes)), list(compress(documents, passes))
            stopped.update(self._tables[stream].accept(group, documents))
        for record, name in widened:
            if record not in stopped:
                self._report.changed(record.stream, (name,), WIDE_INTEGER)
        if stopped:
            self.convert([record for record in records if record in stopped])

    def convert(self, records: list[Record]) -> None:
        """The full treatment, which gives the same rows as `encode`, only slower."""
        for record in records:
            self._tables[record.stream].convert(record)


def document_of(record: Record) -> Any:
    """The document that an encoded record would store."""
    return msgspec.json.decode(bytes(record.body).partition(_THEN)[0])


def make_delete_bare(record: Record) -> bool:
    """Drop the upsert that precedes a delete. False if it is already gone."""
    upsert, _, record.body = bytes(record.body).rpartition(_THEN)
    return bool(upsert)


def _key_reader(table: Table) -> Callable[[list[Json]], list[Key]]:
    """Reads only the key of each document, with None for a part that is absent."""
    tops = {f"part{i}": name for i, name in enumerate(dict.fromkeys(p[0] for p in table.key))}
    fields = [(part, Any, None) for part in tops]
    decode = msgspec.json.Decoder(msgspec.defstruct("Key", fields, rename=tops, gc=False)).decode

    def read_flat(documents: list[Json]) -> list[Key]:
        return list(map(msgspec.structs.astuple, map(decode, documents)))

    def read_nested(documents: list[Json]) -> list[Key]:
        objects = (dict(zip(tops.values(), top, strict=True)) for top in read_flat(documents))
        return [tuple(key_values(data, table.key)) for data in objects]

    return read_flat if all(len(path) == 1 for path in table.key) else read_nested

"""Records become the messages of a write request: as they came if possible, else converted."""

import uuid
from collections.abc import Callable, Iterable, Set
from typing import Any

import msgspec

from connector_kit.catalog import Stream
from destination_ingress.cdc import DELETED_AT
from destination_ingress.records import Record, Refused
from destination_ingress.report import Report
from destination_ingress.targets.convex.dialects import Dialect
from destination_ingress.targets.convex.documents import WIDE_INTEGER, Converter
from destination_ingress.targets.convex.drafts import Drafter
from destination_ingress.targets.convex.screen import NEVER_PASSES, suspects
from destination_ingress.targets.convex.tables import Table

# A transaction may read 4,096 index ranges, and a keyed message reads two when its row exists.
KEYED_WEIGHT = 2
SPOOL_LANE = "spool"
_DELETE_MARK = b',"%b":"deleted"}}' % DELETED_AT.encode()
_astuple = msgspec.structs.astuple


class _Message(msgspec.Struct):
    data: Any


class _TableEncoder:
    def __init__(self, table: Table, converter: Converter, head: bytes, lanes: int) -> None:
        self.table = table
        self.converter = converter
        self.drafter = Drafter(table, converter)
        self.head = head  # A message is this, the document, and a closing brace.
        self.lanes = lanes
        self.is_drafting = self.drafter.is_needed
        self.is_plain_append = bool(head) and not table.index
        self.has_flat_key = all(len(path) == 1 for path in table.key)
        self.read_key = _key_reader(table) if table.key and self.has_flat_key else None

    def accept(self, record: Record, document: bytes | msgspec.Raw) -> bool:
        """Use a document that has passed the screen, unless its key needs work."""
        key = _astuple(self.read_key(document)) if self.read_key else ()
        if None in key:
            return False
        self._finish(record, document, key)
        return True

    def convert(self, record: Record) -> None:
        try:
            document = self.converter.convert(record)
        except Refused as refusal:
            record.fault = refusal.fault
        else:
            record.deleted = document.is_delete
            self._finish(record, document.json, document.key)
        self.is_drafting = self.drafter.is_needed

    def _finish(self, record: Record, document: bytes | msgspec.Raw, key: tuple[Any, ...]) -> None:
        if not self.head:
            record.body, record.lane = bytes(document), SPOOL_LANE
            return
        record.body = self.head + document + b"}"
        if not self.is_plain_append:
            record.weight = KEYED_WEIGHT
        if key:
            try:
                # Python hashes 1 and 1.0 alike, just as Convex takes them for one key.
                record.lane = hash(key) % self.lanes
            except TypeError:  # The key holds an object or an array.
                record.lane = 0
        if record.deleted:
            # The server inserts a delete that finds no row, so the upsert makes sure there is one.
            record.body += b"," + record.body[:-2] + _DELETE_MARK
            record.weight = 2 * KEYED_WEIGHT


class Encoder:
    def __init__(
        self,
        tables: Iterable[Table],
        dialect: Dialect,
        report: Report,
        *,
        lanes: int,
        spooled: Set[Stream] = frozenset(),
    ) -> None:
        """The body of a record of a `spooled` stream is its bare document."""
        run_id = uuid.uuid4().hex
        self._report = report
        self._tables: dict[Stream, _TableEncoder] = {}
        for table in tables:
            head = f'{{"{dialect.table_name_key}":"{table.name}","data":'.encode()
            converter = Converter(table, report, run_id)
            self._tables[table.stream] = _TableEncoder(
                table, converter, b"" if table.stream in spooled else head, lanes
            )

    def encode(self, records: list[Record]) -> None:
        widened: dict[Record, list[str]] = {}
        tables = [self._tables[record.stream] for record in records]
        documents = [
            (table.drafter.draft(record, widened) if table.is_drafting else record.data)
            if record.strict and table.has_flat_key
            else NEVER_PASSES
            for record, table in zip(records, tables, strict=True)
        ]
        stopped = {records[index] for index in suspects(documents)}
        for record, table, document in zip(records, tables, documents, strict=True):
            if stopped and record in stopped:
                table.convert(record)
            elif table.is_plain_append:  # The commonest case by far, so it is spared the calls.
                record.body = table.head + document + b"}"
            elif not table.accept(record, document):
                stopped.add(record)
                table.convert(record)
        for record, names in widened.items():
            for name in names if record not in stopped else ():
                self._report.changed(record.stream, (name,), WIDE_INTEGER)

    def convert(self, records: list[Record]) -> None:
        """The full treatment, which gives the same rows as `encode`, only slower."""
        for record in records:
            self._tables[record.stream].convert(record)


def document_of(record: Record) -> Any:
    """The document that an encoded record would store."""
    if record.lane == SPOOL_LANE:
        return msgspec.json.decode(record.body)
    return msgspec.json.decode(b"[%b]" % record.body, type=list[_Message])[0].data


def make_delete_bare(record: Record) -> bool:
    """Drop the upsert that precedes a delete. False if it is already gone."""
    messages = msgspec.json.decode(b"[%b]" % record.body, type=list[msgspec.Raw])
    record.body = bytes(messages[-1])
    return len(messages) > 1


def _key_reader(table: Table) -> Callable[[Any], msgspec.Struct]:
    names = {f"part{index}": path[0] for index, path in enumerate(table.key)}
    fields = [(part, Any, None) for part in names]
    return msgspec.json.Decoder(msgspec.defstruct("Key", fields, rename=names, gc=False)).decode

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
from destination_ingress.targets.convex.documents import Converter
from destination_ingress.targets.convex.screen import suspects
from destination_ingress.targets.convex.tables import Table

# A transaction may read 4,096 index ranges, and a keyed message reads two when its row exists.
KEYED_WEIGHT = 2
SPOOL_LANE = "spool"
_DELETE_MARK = b',"%b":"deleted"}' % DELETED_AT.encode()


class _Message(msgspec.Struct):
    data: Any


class _TableEncoder:
    def __init__(self, table: Table, converter: Converter, head: bytes, lanes: int) -> None:
        self.table = table
        self.converter = converter
        self.head = head  # A message is this, the document, and a closing brace.
        self.lanes = lanes
        is_key_plain = table.key == (table.stream.key if table.key else ()) and all(
            len(path) == 1 for path in table.key
        )
        self.can_pass = is_key_plain and bool(head) and not table.id_field
        self.worth_screening = self.can_pass
        self.read_key = _key_reader(table) if table.key and self.can_pass else None

    def pass_keyed(self, record: Record, read_key: Callable[[Any], msgspec.Struct]) -> None:
        key = msgspec.structs.astuple(read_key(record.data))
        if None in key:
            self.convert(record)
            return
        record.body = b"%b%b}" % (self.head, record.data)
        record.weight = KEYED_WEIGHT
        record.lane = self._lane(key)

    def convert(self, record: Record) -> None:
        try:
            document = self.converter.convert(record)
        except Refused as refusal:
            record.fault = refusal.fault
            return
        # Where one record needs work the next mostly does too, and screening it would be a waste.
        self.worth_screening = self.can_pass and not self.converter.changed_last_record
        if not self.head:
            record.body, record.lane = document.json, SPOOL_LANE
            return
        record.body = b"%b%b}" % (self.head, document.json)
        if self.table.key:
            record.weight, record.lane = KEYED_WEIGHT, self._lane(document.key)
        elif self.table.id_field:
            record.weight = KEYED_WEIGHT
        if document.is_delete:
            # The server inserts a delete that finds no row, so the upsert makes sure there is one.
            record.body += b",%b%b%b}" % (self.head, document.json[:-1], _DELETE_MARK)
            record.weight, record.deleted = 2 * KEYED_WEIGHT, True

    def _lane(self, key: tuple[Any, ...]) -> int:
        """Equal keys share a lane. Python hashes 1 and 1.0 alike, as Convex compares them."""
        try:
            return hash(key) % self.lanes
        except TypeError:  # The key holds an object or an array.
            return 0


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
        self._tables: dict[Stream, _TableEncoder] = {}
        for table in tables:
            head = f'{{"{dialect.table_name_key}":"{table.name}","data":'.encode()
            converter = Converter(table, report, run_id)
            self._tables[table.stream] = _TableEncoder(
                table, converter, b"" if table.stream in spooled else head, lanes
            )

    def encode(self, records: list[Record]) -> None:
        tables = self._tables
        passing = [r for r in records if r.strict and tables[r.stream].worth_screening]
        if found := suspects([record.data for record in passing]):
            passing = [record for index, record in enumerate(passing) if index not in found]
        for record in passing:
            table = tables[record.stream]
            if table.read_key:
                table.pass_keyed(record, table.read_key)
            else:
                record.body = b"%b%b}" % (table.head, record.data)
        if len(passing) < len(records):
            self.convert([record for record in records if not (record.body or record.fault)])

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

"""The shortcut for records that need work only at their top level, as CDC records do.

Values stay unparsed. A draft counts only if it then passes the screen; otherwise the record gets
the full treatment.
"""

from typing import Any

import msgspec

from destination_ingress.cdc import DELETED_AT
from destination_ingress.json_text import MAX_EXACT_INTEGER
from destination_ingress.records import Record
from destination_ingress.targets.convex.documents import Converter
from destination_ingress.targets.convex.renamer import Moves
from destination_ingress.targets.convex.screen import NEVER_PASSES
from destination_ingress.targets.convex.tables import Table

_split = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_join = msgspec.json.Encoder().encode
_NULL = msgspec.Raw(b"null")
_MAX_SHAPES = 64


class Drafter:
    def __init__(self, table: Table, converter: Converter) -> None:
        self._table = table
        self._converter = converter
        self._shapes: dict[tuple[str, ...], Moves] = {}

    @property
    def is_needed(self) -> bool:
        table, converter = self._table, self._converter
        return bool(
            table.id_field
            or table.fields.renamed_key_names
            or converter.renamer.has_moved_top_fields
            or converter.wide_fields
        )

    def draft(self, record: Record, widened: dict[Record, list[str]]) -> bytes:
        """Sets `record.deleted`, and notes in `widened` the fields that became strings."""
        table = self._table
        try:
            data: dict[str, Any] = _split(record.data)
        except (msgspec.ValidationError, RecursionError):
            return NEVER_PASSES
        dropped, renamed = self._shapes.get(tuple(data)) or self._new_shape(data)
        if table.key:
            record.deleted = data.get(DELETED_AT, _NULL) != _NULL
        for name in dropped:
            del data[name]
        for name in self._converter.wide_fields:
            if 16 <= len(text := data.get(name, b"")) <= 40:
                digits = str(text, "utf-8")
                if digits.lstrip("-").isdigit() and abs(int(digits)) > MAX_EXACT_INTEGER:
                    data[name] = digits
                    widened.setdefault(record, []).append(name)
        if renamed:
            data.update([(new, data.pop(name)) for name, new in renamed])
        if table.id_field:
            if table.id_field in data:
                return NEVER_PASSES
            data[table.id_field] = self._converter.record_id(record)
        return _join(data)

    def _new_shape(self, data: dict[str, Any]) -> Moves:
        if len(self._shapes) >= _MAX_SHAPES:
            self._shapes.clear()
        moves = self._converter.renamer.moves(data.keys(), self._table.fields, ())
        self._shapes[tuple(data)] = moves
        return moves

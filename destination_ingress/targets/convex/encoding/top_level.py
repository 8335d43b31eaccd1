"""The shortcut for records that need work only at their top level, as CDC records do.

Values stay unparsed. A rewrite counts only if it then passes the scan; otherwise the record gets
the full treatment, which also teaches us its field names for the next block.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from msgspec import UNSET, Raw
from msgspec.structs import astuple

from destination_ingress.plan.fields import is_plain
from destination_ingress.plan.stream import StreamPlan
from destination_ingress.records import Json, Record
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.targets.convex.encoding.documents import Converter
from destination_ingress.targets.convex.encoding.scan import NEVER_PASSES

_encode = msgspec.json.Encoder().encode
_NULL = Raw(b"null")

Widened = list[tuple[Record, str]]


class TopLevelRewriter:
    def __init__(self, table: StreamPlan, converter: Converter) -> None:
        self._table = table
        self._converter = converter
        self._always_rewrites = bool(table.id_field or table.fields.renamed_key_names)
        self._has_nested_renames = any(
            stored[1:] != path[1:]
            for stored, path in zip(table.key, table.source_key, strict=False)
        )
        self._layout = _Layout(table, (), ())

    def rewrite(self, records: list[Record], widened: Widened, deletes: set[Record]) -> list[Json]:
        """Also notes the records that are deletes, and the fields that became strings."""
        converter = self._converter
        if self._has_nested_renames:
            return [NEVER_PASSES] * len(records)
        if not (self._always_rewrites or converter.renamer.has_moved_top_fields or converter.wide):
            return [record.data if record.strict else NEVER_PASSES for record in records]
        if self._layout.knowledge != (len(converter.seen), len(converter.wide)):
            self._layout = _Layout(self._table, converter.seen, converter.wide)
        layout, has_id = self._layout, self._table.id_field
        rewritten: list[Json] = []
        for record in records:
            try:
                values: Any = astuple(layout.decode(record.data))
            except (msgspec.DecodeError, RecursionError):
                rewritten.append(NEVER_PASSES)
                continue
            if layout.delete_mark is not None:
                mark = values[layout.delete_mark]
                if mark is not UNSET and mark != _NULL:
                    deletes.add(record)
            values = values[: layout.kept]
            for index, name in layout.wide:
                if digits := _wide_integer(values[index]):
                    values = (*values[:index], digits, *values[index + 1 :])
                    widened.append((record, name))
            if has_id:
                values += (converter.record_id(record),)
            rewritten.append(_encode(layout.stored(*values)))
        return rewritten


class _Layout:
    """The top-level fields seen so far, as one struct to read and another to write."""

    def __init__(self, table: StreamPlan, seen: Iterable[str], wide: Iterable[str]) -> None:
        seen, wide = sorted(seen), sorted(wide)
        self.knowledge = (len(seen), len(wide))
        names = _settled_names(table, seen)
        kept = [name for name, new in names.items() if new is not None]
        order = kept + [name for name, new in names.items() if new is None]
        self.kept = len(kept)
        self.wide = [(index, name) for index, name in enumerate(kept) if name in wide]
        self.delete_mark = order.index(DELETED_AT) if table.key and DELETED_AT in order else None
        self.decode = msgspec.json.Decoder(_struct(order)).decode
        stored = [names[name] or "" for name in kept]
        self.stored = _struct([*stored, table.id_field] if table.id_field else stored)


def _settled_names(table: StreamPlan, seen: list[str]) -> Mapping[str, str | None]:
    """Stored names that hold whichever of these fields a record has. The others are left out."""
    fields = table.fields
    special = {name for name in seen if not is_plain(name) or name in fields.renamed_key_names}
    together = fields.stored_names(special)
    if any(fields.stored_names({name})[name] != together[name] for name in special):
        return {}
    names = {name: together.get(name, name) for name in seen}
    # A struct's field cannot have a name that JSON has to escape.
    return {
        name: new
        for name, new in names.items()
        if name.isprintable() and not {'"', "\\"} & set(name)
        if new is None or new != table.id_field
    }


def _struct(names: list[str]) -> type[msgspec.Struct]:
    attributes = {f"field{index}": name for index, name in enumerate(names)}
    fields = [(attribute, Raw, UNSET) for attribute in attributes]
    return msgspec.defstruct(
        "Document", fields, rename=attributes, forbid_unknown_fields=True, gc=False
    )


def _wide_integer(text: Any) -> str | None:
    if text is not UNSET and 16 <= len(text) <= 40:  # Longer ones get the full treatment.
        digits = str(text, "utf-8")
        if digits.lstrip("-").isdigit() and abs(int(digits)) > MAX_EXACT_INTEGER:
            return digits
    return None

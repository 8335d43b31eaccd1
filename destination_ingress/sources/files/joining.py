"""Several files as one table, and the changes to their columns that make them agree."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from msgspec import Raw
from msgspec.json import encode

from connector_kit.catalog import LINES_PER_FILE
from destination_ingress.records.json_text import members, split_object
from destination_ingress.sources.tables import RowBlock, Table, nullable, type_of


def with_constants(table: Table, values: Mapping[str, str | int | None]) -> Table:
    """Columns that are the same in every row. A row's own value comes later, and so counts."""
    if not (added := {name: values[name] for name in values if name not in table.names}):
        return table
    start = encode(added)[:-1]

    def extended(block: RowBlock) -> RowBlock:
        ends = (text[1:].lstrip() for text in block.texts)
        return block._replace(texts=[start + b"," * (end != b"}") + end for end in ends])

    kinds = {str: ["string"], int: ["number"], type(None): []}
    schemas = {name: nullable(*kinds[type(value)]) for name, value in added.items()}
    columns = table.columns and table.columns | schemas
    return replace(table, read=lambda: map(extended, table.read()), columns=columns)


def with_text(table: Table, names: set[str]) -> Table:
    """The numbers and booleans of these columns, as the text that they were written with."""
    if not (names := {name for name in names if table.type_of(name) in ("number", "boolean")}):
        return table

    def quoting(text: bytes, is_strict: bool) -> bytes:
        if is_strict:
            row = split_object(text)
        else:
            row = {name: Raw(value) for name, value in members(text.decode()).items()}
        return encode(row | {n: str(row[n], "utf-8") for n in names if bytes(row[n]) != b"null"})

    def read() -> Iterator[RowBlock]:
        for block in table.read():
            yield block._replace(texts=[quoting(text, block.strict) for text in block.texts])

    schemas = {name: nullable("string") for name in names}
    return replace(table, read=read, columns=(table.columns or {}) | schemas)


def clashing_columns(tables: list[Table]) -> set[str]:
    """Those that are text in one file and not in another, as postcodes can be."""
    types = defaultdict(set)
    for table in tables:
        for name, schema in (table.columns or {}).items():
            types[name].add(type_of(schema))
    return {name for name, found in types.items() if len(found - {"empty"}) > 1}


def joined(tables: Mapping[int, Table]) -> Table:
    """By their numbers among the run's files, which keep the rows' positions apart."""

    def read() -> Iterator[RowBlock]:
        for number, table in tables.items():
            offset = number * LINES_PER_FILE
            for block in table.read():
                lines = [offset + line for line in block.lines] if offset else block.lines
                yield block._replace(lines=lines)

    columns: dict[str, dict[str, Any]] = {}
    for table in tables.values():
        for name, schema in (table.columns or {}).items():
            known = columns.setdefault(name, schema)
            if type_of(known) == "empty" or ("format" in known and type_of(schema) != "empty"):
                columns[name] = schema
    filled = [table for table in tables.values() if table.row_count] or list(tables.values())
    return replace(
        filled[0],
        read=read,
        row_count=sum(table.row_count for table in filled),
        columns=columns if all(table.columns for table in filled) else None,
        hides_names=any(table.hides_names for table in filled),
        invalid={
            number * LINES_PER_FILE + line: cause
            for number, table in tables.items()
            for line, cause in table.invalid.items()
        },
    )

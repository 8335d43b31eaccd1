"""Several files as one table."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from connector_kit.catalog import LINES_PER_FILE
from destination_ingress.sources.tables import RowBlock, Table, type_of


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

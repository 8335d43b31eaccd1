"""Noticing that a key does not tell a file's rows apart, so that an upsert would drop some."""

import json
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import Any

from connector_kit.catalog import KeyPaths
from destination_ingress.sources.files.base import FileTable

# A wrongly chosen key shows early, and keeping every key would take memory without bound.
ROWS_LOOKED_AT = 50_000
_parse = json.JSONDecoder(parse_int=Decimal, parse_float=Decimal).decode


def repeated_key_warning(table: FileTable, key: KeyPaths) -> str | None:
    first_lines: dict[int, int] = {}
    example, repeats = None, 0
    for line, row in islice(_rows(table), ROWS_LOOKED_AT):
        parts = [_at(path, row) for path in key]
        digest = hash(repr(parts))
        if digest in first_lines and None not in parts:
            example = example or (first_lines[digest], line)
            repeats += 1
        first_lines.setdefault(digest, line)
    if not example:
        return None
    among = f" in the first {ROWS_LOOKED_AT:,} rows" * (table.row_count > ROWS_LOOKED_AT)
    return (
        f"Line {example[1]} repeats the key of line {example[0]} ({repeats:,} "
        f"repeat{'s' * (repeats > 1)}{among}), and only a key's last row is kept. If they are "
        "different records, add another --key."
    )


def _rows(table: FileTable) -> Iterator[tuple[int, Any]]:
    for rows in table.read():
        for line, text in zip(rows.lines, rows.texts, strict=True):
            try:
                yield line, _parse(text.decode())
            except (RecursionError, ArithmeticError):  # The load says what is wrong with it.
                continue


def _at(path: tuple[str, ...], value: Any) -> Any:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value

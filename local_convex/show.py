"""Prints tables and their rows."""

import json
from collections.abc import Iterable
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from local_convex.storage.formats import Format, encode
from local_convex.storage.tablets import Tablet
from local_convex.storage.transaction import Transaction
from local_convex.values import Document, user_fields

_CELL_CHARACTERS = 60


def label(tablet: Tablet) -> str:
    return f"{tablet.component}/{tablet.name}" if tablet.component else tablet.name


def print_json(tx: Transaction, tablets: Iterable[Tablet], limit: int | None) -> None:
    for tablet in tablets:
        origin = {"_table": tablet.name}
        if tablet.component:
            origin["_component"] = tablet.component
        for document in tx.scan(tablet, limit):
            print(json.dumps(origin | encode(document, Format.EXPORT)))


def print_tables(tx: Transaction, tablets: list[Tablet], limit: int) -> None:
    console = Console(markup=False, emoji=False, highlight=False)
    if not tablets:
        console.print("No tables yet.")
    for tablet in tablets:
        rows = [_cells(document) for document in tx.scan(tablet, limit)]
        total = tx.count(tablet)
        heading = f"{_printable(label(tablet))}: {total:,} {'row' if total == 1 else 'rows'}"
        if len(rows) < total:
            heading += f", first {len(rows):,} shown"
        console.print(Text(heading, style="bold"))
        if any(rows):
            _print_rows(console, rows)
        console.print()


def _print_rows(console: Console, rows: list[dict[str, str]]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    widths = [max(cell_len(text) for r in rows for text in (c, r.get(c, ""))) for c in columns]
    if sum(widths) + 3 * len(columns) + 1 > console.width:
        # Squeezed columns are unreadable, so a wide table is listed a row at a time.
        for row in rows:
            console.print(Text("- " + "  ".join(f"{name}={text}" for name, text in row.items())))
        return
    table = Table()
    for name in columns:
        table.add_column(Text(name))
    for row in rows:
        table.add_row(*(Text(row.get(name, "")) for name in columns))
    console.print(table)


def _cells(document: Document) -> dict[str, str]:
    return {name: _cell(value) for name, value in user_fields(document).items()}


def _cell(value: Any) -> str:
    # Strings keep their quotes, so that "1" and 1 can be told apart.
    text = json.dumps(encode(value, Format.EXPORT), ensure_ascii=False)
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
    if len(text) > _CELL_CHARACTERS:
        text = text[: _CELL_CHARACTERS - 3] + "..."
    return _printable(text)


def _printable(text: str) -> str:
    """Spells out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)

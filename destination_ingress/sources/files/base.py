"""What every format's reader is given, and what it gives back."""

import csv
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Literal

from destination_ingress.sources.tables import InputError, Table

Format = Literal["csv", "tsv", "jsonl", "json", "parquet"]
ColumnType = Literal["text", "number", "boolean"]
PackedColumn = str | Sequence[str]  # A text with a cell on each line, or else the cells.
# Far above the 1 MiB that Convex stores, and low enough to end an unclosed quote quickly.
MAX_ROW_CHARACTERS = 8 * 2**20


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """What the user has said of the file. Whatever is None gets detected."""

    format: Format | None = None
    encoding: str | None = None
    delimiter: str | None = None
    has_quotes: bool = True
    header_line: int | None = None
    columns: Sequence[str] = ()  # Names for a file that has no header.
    decimal: str | None = None
    nulls: Sequence[str] = ()
    types: Mapping[str | None, ColumnType] = field(default_factory=dict)  # None is every column.
    keeps_spaces: bool = False
    totals: Literal["keep", "drop"] | None = None
    key: Sequence[str] = ()

    @property
    def quoting(self) -> Literal[0, 3]:
        return csv.QUOTE_MINIMAL if self.has_quotes else csv.QUOTE_NONE


@dataclass(kw_only=True)
class Findings:
    """What a reader has detected, for the user. It never holds a cell's value."""

    form: list[str] = field(default_factory=list)  # Phrases such as "UTF-16".
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    repeated: dict[str, str] = field(default_factory=dict)  # From a column's new name to its own.
    unended_line: int | None = None  # A CSV file's last line, if it has no line end.


@dataclass(frozen=True, kw_only=True)
class FileTable(Table):
    """A file that has been checked, and can now be read any number of times."""

    row_count: int
    empty_columns: Set[str] = frozenset()
    # For a format with columns: the same file, with these numbers or booleans read as text.
    with_text: Callable[[Set[str]], "FileTable"] | None = None

    def type_of(self, column: str) -> str:
        """Empty if it is not known."""
        kind: str = (self.columns or {}).get(column, {}).get("type", [""])[-1]
        return kind.replace("string", "text")


def unpacked(column: PackedColumn) -> Sequence[str]:
    return column.split("\n") if isinstance(column, str) else column


def bad_line(line: int, complaint: str) -> InputError:
    return InputError(f"Line {line} {complaint}.")


def too_long(line: int) -> InputError:
    return bad_line(
        line,
        f"starts a row of over {MAX_ROW_CHARACTERS // 2**20} MiB, where Convex stores 1 MiB. Look "
        "there for a quote or a bracket that is never closed, or shorten the row",
    )

"""What every format's reader is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from connector_kit.errors import quoted
from destination_ingress.records.columns import Expected
from destination_ingress.sources.tables import InputError

Format = Literal["csv", "tsv", "jsonl", "json", "parquet", "excel"]
# Four times what Convex stores, to leave room for fields that the config omits.
MAX_ROW_SIZE = 4 * 2**20
MAX_COLUMNS = 4096
BLOCK_SIZE = 2**18


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """What the user has said of the file. Whatever is None gets detected."""

    format: Format | None = None
    encoding: str | None = None
    sheet: str | None = None
    rows_at: str | None = None  # The path to the rows inside a JSON object.
    delimiter: str | None = None
    has_quotes: bool | None = None
    backslash: Literal["escape", "text"] | None = None
    header_line: int | None = None
    columns: Sequence[str] = ()  # Names for a file that has no header.
    decimal: str | None = None
    nulls: Sequence[str] = ()
    keeps_spaces: bool = False
    totals: Literal["keep", "drop"] | None = None
    key: Sequence[str] = ()
    dates_in_milliseconds: bool = False  # For those of mongoexport, which no schema describes.
    expected: Callable[[Sequence[str]], Mapping[str, Expected]] = lambda _names: {}


@dataclass(kw_only=True)
class Findings:
    """What a reader has detected, for the user. It never holds a cell's value."""

    form: list[str] = field(default_factory=list)  # Phrases such as "UTF-16".
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    repeated: dict[str, str] = field(default_factory=dict)  # From a column's new name to its own.
    is_one_object: bool = False  # As a service's error reply is.


def bad_line(line: int, complaint: str) -> InputError:
    return InputError(f"Line {line} {complaint}.")


def too_long(line: int) -> InputError:
    return bad_line(
        line,
        f"starts a row of over {MAX_ROW_SIZE // 2**20} MiB, where Convex stores 1 MiB. Look there "
        "for a quote or a bracket that is never closed, or shorten the row",
    )


def keeps_digits(column: str) -> str:
    return f"The column {quoted(column)} is text, so that its numbers keep every digit."


def refuse_too_many_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"It has over {MAX_COLUMNS:,} columns, where Convex stores 1,024 fields. Export fewer."
        )

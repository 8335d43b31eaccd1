"""A CSV file's rows as blocks of columns, each row with the line that it starts on."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, compress
from typing import NamedTuple

from destination_ingress.sources.files.base import (
    MAX_ROW_CHARACTERS,
    FileOptions,
    PackedColumn,
    bad_line,
    too_long,
    unpacked,
)
from destination_ingress.sources.files.csv_layout import Layout
from destination_ingress.sources.files.csv_shortcut import regular_columns
from destination_ingress.sources.files.decoding import LineTooLong, line_ends
from destination_ingress.sources.tables import InputError


class Cells(NamedTuple):
    lines: list[int]
    columns: Sequence[PackedColumn]

    @classmethod
    def of(cls, lines: list[int], columns: Iterable[Sequence[str]]) -> "Cells":
        return cls(lines, list(map(_packed, columns)))

    def unpacked(self) -> list[Sequence[str]]:
        return list(map(unpacked, self.columns))


def _packed(cells: Sequence[str]) -> PackedColumn:
    """Searching or saving one text costs far less than doing so for each cell."""
    text = "\n".join(cells)
    return text if text.count("\n") < len(cells) else cells


class _Parsed(NamedTuple):
    cells: Cells
    next_line: int
    rest: str  # A row whose quoted cell goes on in the next piece.


class CellReader:
    def __init__(self, layout: Layout, options: FileOptions) -> None:
        self.has_trimmed = False
        self.lacks_last_line_end = False
        self._layout = layout
        self._options = options
        separator = re.escape(layout.delimiter)
        blanks = " \t".replace(layout.delimiter, "")
        in_quotes = r'"(?:[^"]++|"")*+(?:"|\Z)|' if options.has_quotes else ""
        bare = rf"(?:[{blanks}]*+[^{separator}\r\n{blanks}]++)*+"
        # `csv` cannot say whether a cell had quotes, and only a bare cell's spaces are stray.
        self._trimmed_cells = re.compile(
            rf"[{blanks}]*+({in_quotes}{bare})[{blanks}]*+([{separator}\r\n]?)"
        ).findall

    def read(self, pieces: Iterable[str]) -> Iterator[Cells]:
        """`pieces` are whole lines, from the layout's first line on."""
        line, rest = self._layout.first_line, ""
        try:
            for piece in pieces:
                text = rest + piece
                self.lacks_last_line_end = not text.rstrip(" ").endswith(("\n", "\r"))
                cells, line, rest = self._parse_regular(text, line) or self._parse_any(text, line)
                if cells.lines:
                    yield cells
                if len(rest) > MAX_ROW_CHARACTERS:
                    raise too_long(line)
        except LineTooLong:
            raise too_long(line) from None
        if rest:
            raise bad_line(
                line,
                "opens a quote that is never closed. If the file is cut off, fetch it again. If "
                "its quotes are ordinary characters, give --no-quotes",
            )

    def _parse_regular(self, text: str, first: int) -> _Parsed | None:
        if '"' in text and not self._options.has_quotes:
            return None
        columns = regular_columns(text, self._layout.delimiter, len(self._layout.header))
        # A column with no empty cell shows that no row is empty.
        if not columns or all("\n\n" in f"\n{column}\n" for column in columns):
            return None
        next_line = first + columns[0].count("\n") + 1
        return _Parsed(Cells(list(range(first, next_line)), columns), next_line, "")

    def _parse_any(self, text: str, line: int) -> _Parsed:
        if self._options.keeps_spaces:
            return self._parse(text, line)
        try:
            parsed = self._parse(text, line)
            if not parsed.rest and not any(map(_has_stray_space, parsed.cells.columns)):
                return parsed
        except InputError:
            pass  # Spaces beside a quote may be to blame.
        trimmed = "".join(chain.from_iterable(self._trimmed_cells(text)))
        self.has_trimmed |= len(trimmed) < len(text)
        return self._parse(trimmed, line)

    def _parse(self, text: str, first: int) -> _Parsed:
        lines = io.StringIO(text, newline="").readlines()
        delimiter, quoting = self._layout.delimiter, self._options.quoting
        reader = csv.reader(lines, delimiter=delimiter, quoting=quoting, strict=True)
        rows: list[list[str]] = []
        cause = ""
        try:
            rows.extend(reader)
        except csv.Error as error:
            cause = str(error)
        if len(rows) == len(lines):
            starts = list(range(first, first + len(rows) + 1))
        else:
            heights = (1 + line_ends(" ".join(row)) for row in rows)
            starts = list(accumulate(heights, initial=first))
        next_line = starts.pop()
        cells = self._columns(rows, starts)
        if "field limit" in cause:
            raise too_long(next_line)
        if cause and "end of data" not in cause:
            raise bad_line(
                next_line,
                "has a quoted cell with text after its closing quote. Double each quote inside a "
                "cell, or give --no-quotes if quotes are ordinary characters in this file",
            )
        return _Parsed(cells, next_line, "".join(lines[next_line - first :]))

    def _columns(self, rows: list[list[str]], lines: list[int]) -> Cells:
        width = len(self._layout.header)
        if set(map(len, rows)) == {width}:
            columns = list(zip(*rows, strict=True))
            if any(map(all, columns)):  # So no row is empty.
                return Cells.of(lines, columns)
        is_filled = [any(row) and (len(row) > 1 or not row[0].isspace()) for row in rows]
        rows, lines = list(compress(rows, is_filled)), list(compress(lines, is_filled))
        for line, row in zip(lines, rows, strict=True):
            if len(row) != width:
                raise _ragged(line, len(row), width)
        return Cells.of(lines, zip(*rows, strict=True))


def _has_stray_space(packed: PackedColumn) -> bool:
    column = packed if isinstance(packed, str) else "\n".join(packed)
    return any(
        blank in (column[0], column[-1]) or f"{blank}\n" in column or f"\n{blank}" in column
        for blank in " \t"
        if blank in column
    )


def _ragged(line: int, found: int, width: int) -> InputError:
    advice = (
        "If the file is cut off, fetch it again. Otherwise add the missing cells"
        if found < width
        else "Put quotes around a cell that holds the separator"
    )
    return bad_line(
        line,
        f"has {found} cell{'s' * (found != 1)}, where the header has {width}. {advice}, or check "
        "--delimiter and --header-line",
    )

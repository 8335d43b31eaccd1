"""A CSV file's separator and header, from its first lines."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import FileOptions, Findings, bad_line
from destination_ingress.sources.tables import InputError

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes"}
_SAMPLE_ROWS = 200
_EXCEL_HINT = re.compile(r'"?sep=([^\r\n"])"?[,;\t]*[\r\n]', re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_YEAR = re.compile(r"(?:19|20)\d\d")
_DATE = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{1,4}(?:[T ]\d.*)?")
_UUID = re.compile(r"(?i)[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_BOOLEAN = re.compile(r"(?i)true|false")
_DATUM = re.compile(r"\S+@\S+\.\w+|https?://\S+")


@dataclass(frozen=True, kw_only=True)
class Layout:
    delimiter: str
    header: list[str]  # As written, and as wide as every row must be.
    first_line: int  # Where the rows begin.


class _Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def detect_layout(sample: str, options: FileOptions, findings: Findings, *, is_tsv: bool) -> Layout:
    hint = _EXCEL_HINT.match(sample)
    start = options.header_line or (2 if hint else 1)
    lines = io.StringIO(sample, newline="").readlines()[start - 1 :]
    delimiter = options.delimiter or (hint[1] if hint else None)
    delimiter = delimiter or _detect_delimiter(lines, options, "\t" if is_tsv else ",")
    findings.form.append(f"separated by {_SEPARATORS.get(delimiter) or quoted(delimiter)}")
    rows = _parse(lines, delimiter, options, start)
    if options.columns:
        return Layout(delimiter=delimiter, header=list(options.columns), first_line=start)
    if not rows or (options.header_line and rows[0].line != start):
        raise InputError(f"Line {start} holds no header. Check the file, and --header-line.")
    if not options.delimiter:
        _refuse_quoted_lines(rows)
    index = 0 if options.header_line else _find_header(rows)
    header = rows[index]
    if index:
        findings.notes.append(
            f"The header is on line {header.line}, and the lines above it are left out. If that "
            "is wrong, give --header-line."
        )
    return Layout(
        delimiter=delimiter,
        header=_fit_trailing_separators(header.cells, rows[index + 1 :]),
        first_line=header.last_line + 1,
    )


def _parse(lines: list[str], delimiter: str, options: FileOptions, start: int = 1) -> list[_Row]:
    """The rows that hold something. Faults are left to the full reading, which names them."""
    reader = csv.reader(
        lines, delimiter=delimiter, quoting=options.quoting, skipinitialspace=delimiter != " "
    )
    rows, line = [], start
    with suppress(csv.Error):
        for cells in islice(reader, _SAMPLE_ROWS):
            rows.append(_Row(line, start + reader.line_num - 1, [cell.strip() for cell in cells]))
            line = start + reader.line_num
    return [row for row in rows if row.filled]


def _usual_width(rows: list[_Row]) -> tuple[int, int]:
    """The commonest width above one, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def _detect_delimiter(lines: list[str], options: FileOptions, default: str) -> str:
    """The one that cuts the most rows to the same width."""
    scores = {}
    for delimiter in _SEPARATORS:
        rows = _parse(lines, delimiter, options)
        width, agreeing = _usual_width(rows)
        splits_top = bool(rows) and len(rows[0].cells) > 1
        # A mark in a few cells of a single column is no separator.
        if splits_top or agreeing * 3 > len(rows):
            has_header = any(len(row.cells) == width and _is_all_names(row) for row in rows[:20])
            scores[delimiter] = (has_header, agreeing / len(rows), splits_top)
    best = [delimiter for delimiter in scores if scores[delimiter] == max(scores.values())]
    if len(best) > 1 and not (default == "\t" and default in best):
        raise InputError(
            f"Its cells could be separated by {' or by '.join(_SEPARATORS[d] for d in best)}. "
            "Say which with --delimiter."
        )
    return best[0] if len(best) == 1 else default


def _refuse_quoted_lines(rows: list[_Row]) -> None:
    """A spreadsheet that expects another separator opens a file as one column, and saves it so."""
    for mark, name in _SEPARATORS.items():
        if len(rows) > 1 and all(row.filled == 1 and mark in row.cells[0] for row in rows):
            raise InputError(
                f"Each line is one cell with {name} inside. Split them into columns in the "
                "spreadsheet that saved it. If the file has one column, give any --delimiter."
            )


def _find_header(rows: list[_Row]) -> int:
    width, agreeing = _usual_width(rows)
    top = rows[0]
    for index, row in enumerate(rows[:20]):
        above, below = rows[:index], rows[index + 1 :]
        if len(row.cells) != width or row.filled < 2 or not _may_be_names(row):
            continue
        if not above:
            break
        if not all(_may_be_title(title, width) for title in above):
            break
        has_comments = all(title.cells[0].startswith("#") for title in above)
        is_set_apart = above[-1].last_line + 1 < row.line
        has_lone_cells = all(title.filled == 1 for title in above)
        is_evident = _heads_numbers(row, below) or (width > 2 and row.filled == width)
        if has_comments or is_set_apart or (has_lone_cells and is_evident):
            return index
        if len(top.cells) == 1 and agreeing * 2 > len(rows):
            raise _unsure(top, row)
        break
    if len(rows) > 2 and "" in top.cells[1:-1] + top.cells[-1:] and _names_gaps(top, rows[1:]):
        raise _unsure(top, rows[1])
    if likelier := _header_further_down(rows):
        raise _unsure(top, likelier)
    if not _may_be_names(top) or _is_like_the_rest(top, rows[1:]):
        raise bad_line(
            top.line,
            "looks like a row and not like a header. Name the columns with --columns a,b,c, or "
            f"give --header-line {top.line} if it is the header",
        )
    return 0


def _is_all_names(row: _Row) -> bool:
    """No cell holds another separator, as the pieces of a wrongly cut row do."""
    return _may_be_names(row) and not any(re.search(r"\d[;\t|]|[;\t|]\d", c) for c in row.cells)


def _may_be_names(row: _Row) -> bool:
    numbers = [cell for cell in row.cells if _NUMERIC.fullmatch(cell)]
    return all(map(_YEAR.fullmatch, numbers)) and not any(map(_DATUM.fullmatch, row.cells))


def _may_be_title(row: _Row, width: int) -> bool:
    if row.cells[0].startswith("#") and len(row.cells) != width:
        return True
    if row.filled == 1:
        return bool(row.cells[0]) or width > 2  # pandas writes `,name` above its index.
    return len(row.cells) < width or (row.filled == 2 and width > 3 and not any(row.cells[2:]))


def _column(rows: list[_Row], index: int) -> list[str]:
    return [cell for row in rows for cell in row.cells[index : index + 1] if cell]


def _heads_numbers(row: _Row, below: list[_Row]) -> int:
    """How many words it has above columns of numbers, as a header does."""
    columns = ((name, _column(below, index)) for index, name in enumerate(row.cells))
    return sum(
        bool(name and cells and all(map(_NUMERIC.fullmatch, cells)))
        for name, cells in columns
        if not _NUMERIC.fullmatch(name)
    )


def _header_further_down(rows: list[_Row]) -> _Row | None:
    """Below lines that are as wide as the table, such as `Account;DE12` in a bank's export."""
    for index in range(1, min(20, len(rows) - 1)):
        above, row, below = rows[index - 1], rows[index], rows[index + 1 :]
        names = {cell for cell in row.cells if any(map(str.isalnum, cell))}
        if len(names) == len(row.cells) > 1 and _may_be_names(row):
            is_set_apart = above.last_line + 1 < row.line and row.last_line + 1 == below[0].line
            # One word above numbers may only be a missing value, such as N/A.
            words = _heads_numbers(row, below)
            if row.cells != rows[0].cells and (words if is_set_apart else index == 1 and words > 1):
                return row
    return None


def _is_like_the_rest(top: _Row, below: list[_Row]) -> bool:
    """A date may name a column of amounts, but not a column of dates."""
    return any(
        (cells := _column(below, index)) and all(map(form.fullmatch, cells))
        for index, name in enumerate(top.cells)
        for form in (_DATE, _YEAR, _UUID, _BOOLEAN)
        if form.fullmatch(name)
    )


def _names_gaps(top: _Row, rest: list[_Row]) -> bool:
    """Whether the second row names every column, as it does below a row of group names."""
    row = rest[0]
    is_likelier = top.filled == 1 or _heads_numbers(row, rest[1:]) > 0
    return row.filled == len(top.cells) and _may_be_names(row) and is_likelier


def _unsure(first: _Row, second: _Row) -> InputError:
    return InputError(
        f"The header could be on line {first.line} or on line {second.line}. Say which with "
        "--header-line. If the file has one column, give a --delimiter that it does not use."
    )


def _fit_trailing_separators(header: list[str], rows: list[_Row]) -> list[str]:
    """Some programs end only the header with a separator, and others only the rows."""
    widths = {len(row.cells) for row in rows[:-1] or rows}  # The sample may end in mid-row.
    if len(widths) != 1:
        return header
    width = widths.pop()
    if any(header[width:]) or any(any(row.cells[len(header) :]) for row in rows):
        return header
    return header[:width] + [""] * (width - len(header))


def column_names(header: list[str], findings: Findings) -> list[str]:
    """A name for each column. The first of a repeated name keeps it."""
    names: list[str] = []
    taken, used = set(header), set()
    for number, written in enumerate(header, 1):
        name = written
        if not written or written in used:
            stem = written or f"column_{number}"
            numbered = (f"{stem}_{n}" if n > 1 else stem for n in count(1))
            name = next(each for each in numbered if each not in taken)
            taken.add(name)
        if written and name != written:
            findings.repeated[name] = written
            findings.notes.append(
                f"Column {number} repeats the name {quoted(written)}, so it is {quoted(name)}."
            )
        used.add(name)
        names.append(name)
    return names

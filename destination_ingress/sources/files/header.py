"""Which of the first rows is the header. Where that is in doubt, the user is asked."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import FileOptions, Findings, bad_line
from destination_ingress.sources.tables import InputError

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes"}
SAMPLE_ROWS = 200
_TITLE_ROWS = 20
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_YEAR = re.compile(r"(?:19|20)\d\d")
_DATUM = re.compile(r"[^\s@]{1,64}@\S{1,255}\.\w+|https?://\S+|(?i:[0-9a-f-]{24,})")
_BOOLEAN = re.compile(r"(?i)true|false|yes|no")
_CODE = re.compile(r"[A-Z]+[-/]\d+")
_FIGURES = re.compile(r"[-+.,($€£¥]*\d")


class SampleRow(NamedTuple):
    """One of the first rows that hold something."""

    line: int
    cells: list[str]
    follows_a_gap: bool

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


class Header(NamedTuple):
    line: int  # The rows are below it.
    cells: list[str]  # As written, and as many as a row may have.
    is_certain: bool  # If not, it may be a row, and so is never printed.
    figures: list[int]  # The columns that start with a digit in every whole row of the sample.


def find_header(rows: list[SampleRow], options: FileOptions, findings: Findings) -> Header:
    if options.columns:
        return Header(0, list(options.columns), True, _figures(rows, len(options.columns)))
    if not rows or rows[0].line != (options.header_line or rows[0].line):
        line = options.header_line or 1
        raise InputError(f"Line {line} holds no header. Check the file, and --header-line.")
    if not options.delimiter:
        _refuse_quoted_lines(rows)
    index = 0 if options.header_line else _below_titles(rows)
    top, below = rows[index], rows[index + 1 :]
    if not options.header_line:
        _refuse_a_doubtful_header(rows[index:])
    if index:
        findings.notes.append(
            f"The header is on line {top.line}, and the lines above it are left out. If that is "
            "wrong, give --header-line."
        )
    cells = _fit_trailing_separators(top.cells, below)
    is_certain = bool(options.header_line or _words_above_figures(top, below))
    return Header(top.line, cells, is_certain, _figures(below, len(cells)))


def _refuse_quoted_lines(rows: list[SampleRow]) -> None:
    """A spreadsheet that expects another separator opens a file as one column, and saves it so."""
    for mark, name in SEPARATORS.items():
        if len(rows) > 1 and all(row.filled == 1 and mark in row.cells[0] for row in rows):
            raise InputError(
                f"Each line is one cell with {name} inside. Split them into columns in the "
                "spreadsheet that saved it. If the file has one column, give any --delimiter."
            )


def _below_titles(rows: list[SampleRow]) -> int:
    """The first row that could name the columns, if all above it are plainly titles."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    width, agreeing = widths.most_common(1)[0] if widths else (1, 0)
    for index, row in enumerate(rows[:_TITLE_ROWS]):
        above, below = rows[:index], rows[index + 1 :]
        is_remark = row.cells[0].startswith("#") and len(row.cells) != width
        if is_remark or len(row.cells) < width or row.filled < 2 or not may_be_names(row.cells):
            continue
        if not above or not all(_may_be_title(title, width) for title in above):
            break
        is_narrower = all(len(title.cells) < len(row.cells) for title in above)
        heads_figures = _words_above_figures(row, below)
        if all(title.cells[0].startswith("#") for title in above):
            is_prose = above[-1].cells[0].startswith("# ")  # Unlike `#id,name`.
            if is_narrower or (heads_figures and is_prose) or _is_set_apart(row, below):
                return index
            raise _unsure(above[-1], row)
        is_evident = heads_figures or (is_narrower and row.filled == len(row.cells) > 2)
        if _is_set_apart(row, below) or (is_evident and all(t.filled == 1 for t in above)):
            return index
        if len(rows[0].cells) == 1 and agreeing * 2 > len(rows):
            raise _unsure(rows[0], row)
        break
    return 0


def _may_be_title(row: SampleRow, width: int) -> bool:
    if row.cells[0].startswith("#") and len(row.cells) != width:
        return True
    if row.filled == 1:
        return bool(row.cells[0]) or width > 2  # pandas writes `,name` above its index.
    return len(row.cells) < width or (row.filled == 2 and width > 3 and not any(row.cells[2:]))


def _is_set_apart(row: SampleRow, below: list[SampleRow]) -> bool:
    """A gap above it says nothing in a file that has one after every line."""
    return row.follows_a_gap and not (below and all(r.follows_a_gap for r in below))


def _refuse_a_doubtful_header(rows: list[SampleRow]) -> None:
    top, *below = rows
    for index, row in enumerate(below[:_TITLE_ROWS][: len(below) - 1]):
        rest = below[index + 1 :]
        names = {cell for cell in row.cells if any(map(str.isalnum, cell))}
        if len(names) == len(row.cells) > 1 and may_be_names(row.cells) and row.cells != top.cells:
            # One word above numbers may only be a missing value, such as N/A.
            words = _words_above_figures(row, rest)
            names_gaps = "" in top.cells[1:] and (words or top.filled == 1)
            is_better = index == 0 and (words > 1 or (names_gaps and len(names) >= len(top.cells)))
            if is_better or (words and row.follows_a_gap and not rest[0].follows_a_gap):
                raise _unsure(top, row)
    if not may_be_names(top.cells) or _is_like_the_rest(top, below):
        raise bad_line(
            top.line,
            "looks like a row and not like a header. Name the columns with --columns a,b,c, or "
            f"give --header-line {top.line} if it is the header",
        )


def may_be_names(cells: list[str]) -> bool:
    numbers = filter(_NUMERIC.fullmatch, cells)
    return all(map(_YEAR.fullmatch, numbers)) and not any(map(_DATUM.fullmatch, cells))


def _column(rows: list[SampleRow], index: int) -> list[str]:
    return [cell for row in rows for cell in row.cells[index : index + 1] if cell]


def has_figures(cell: str) -> bool:
    """As a number, an amount or a date has."""
    return bool(_FIGURES.match(cell))


def _figures(rows: list[SampleRow], width: int) -> list[int]:
    whole = [row for row in rows if len(row.cells) >= width]
    return [i for i in range(width) if (c := _column(whole, i)) and all(map(has_figures, c))]


def _words_above_figures(row: SampleRow, below: list[SampleRow]) -> int:
    return sum(
        bool((cells := _column(below, index)) and all(map(has_figures, cells)))
        for index, name in enumerate(row.cells)
        if name and not has_figures(name)
    )


def _is_like_the_rest(top: SampleRow, below: list[SampleRow]) -> bool:
    """A name differs from the cells below it. A value recurs among them, or has their shape."""
    # The header again, as where files were joined, is no sign of either.
    below = [row for row in below if {c.strip('\ufeff"') for c in row.cells} - {*top.cells}]
    alike = 0
    for index, name in enumerate(top.cells):
        cells, shape = _column(below, index), _shape(name)
        if _YEAR.fullmatch(name):  # It may name a column of amounts, but not one of years.
            alike += bool(cells) and all(map(_YEAR.fullmatch, cells))
        elif not below:
            alike += has_figures(name) or bool(_CODE.fullmatch(name))
        elif "9" in shape:
            alike += 2 * list(map(_shape, cells)).count(shape) > len(cells)
        else:  # A first column of distinct words, as in a glossary, may well list its own name.
            is_a_list = len(cells) == len(set(cells)) > 2 and not any(map(has_figures, cells))
            alike += name in cells and not (index == 0 and is_a_list)
    return alike > 0 and alike >= _words_above_figures(top, below)


def _shape(cell: str) -> str:
    """`A-100` and `BC-7` have one shape, and so have `12 Main St` and `7 Elm Road`."""
    if _BOOLEAN.fullmatch(cell):
        return "true9"
    shape = re.sub(r"\d+", "9", cell[:40])
    if "9" in shape[:-1]:
        return re.sub(r"[^\W9]+", "a", shape)[:3]
    return re.sub("[A-Z]+", "A", shape)  # Names end in a number too, so its word must match.


def _unsure(first: SampleRow, second: SampleRow) -> InputError:
    return InputError(
        f"The header could be on line {first.line} or on line {second.line}. Say which with "
        "--header-line. If the file has one column, give a --delimiter that it does not use."
    )


def _fit_trailing_separators(header: list[str], rows: list[SampleRow]) -> list[str]:
    """Some programs end only the header with a separator, and others only the rows."""
    width, *others = {len(row.cells) for row in rows} or {len(header)}
    if others or any(header[width:]) or any(any(row.cells[len(header) :]) for row in rows):
        return header
    return header[:width] + [""] * (width - len(header))


def column_names(header: Sequence[str], findings: Findings) -> list[str]:
    """A name for each column. The first of a repeated name keeps it."""
    names: dict[str, None] = {}
    written_names = set(header)
    for number, written in enumerate(header, 1):
        name = written
        if not written or written in names:
            stem = written or f"column_{number}"
            numbered = (f"{stem}_{n}" if n > 1 else stem for n in count(1))
            name = next(n for n in numbered if n not in written_names and n not in names)
        if written and name != written:
            findings.repeated[name] = written
            suffix = quoted(name.removeprefix(written))
            findings.notes.append(f"Column {number} repeats a name, so {suffix} is added to it.")
        names[name] = None
    return list(names)

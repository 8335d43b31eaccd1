"""Cutting CSV text into cells.

The `csv` module cannot say whether a cell had quotes, and that is what tells empty text from null,
and a stray space from one that was meant. A test holds the two to the same cells.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, chain, islice, pairwise

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import (
    BLOCK_SIZE,
    MAX_COLUMNS,
    MAX_ROW_SIZE,
    FileOptions,
    Findings,
    bad_line,
    too_long,
)
from destination_ingress.sources.files.cells import NEXT_CELL, TEXT, RowText, escaped
from destination_ingress.sources.files.decoding import whole_lines
from destination_ingress.sources.files.header import SAMPLE_ROWS, SEPARATORS, may_be_names
from destination_ingress.sources.tables import InputError

_QUOTED = b"\x12"  # Stands in for a quoted cell while the text around it is cut.
_BREAK = b"\x13"  # Follows a line end inside a cell until the lines are counted.
_EXCEL_HINT = re.compile(rb'"?sep=([^\w\r\n"\\\x80-\xff])"?[,;\t]*[\r\n]', re.IGNORECASE)
_TEXT_AFTER_QUOTE = re.compile(b"%b[^%b\n]" % (_QUOTED, NEXT_CELL))
_DUMPED_NULL = re.compile(rb"\\(?<![^%b\n]\\)\\N(?![^%b\n])" % (NEXT_CELL, NEXT_CELL))
# By what follows the backslash, in the dumps of Postgres and MySQL. None is a cell that is \N.
_ESCAPES: dict[bytes | None, bytes] = {None: b"", b"": b"", b"\r\n": rb"\r\n"}
_ESCAPES |= {b"%c" % code: rb"\u%04x" % code for code in range(128)}
_ESCAPES |= {b"%c" % letter: rb"\%c" % letter for letter in b"bfnrt"}
_ESCAPES |= {b"0": rb"\u0000", b"v": rb"\u000b", b"Z": rb"\u001a"}
_BACKSLASH_ADVICE = (
    "Give --backslash escape if a backslash escapes the next character, as in a database dump, or "
    "else --backslash text"
)
_QUOTE_ADVICE = "If quotes are ordinary characters in this file, give --no-quotes"


def csv_rows(
    texts: Iterable[str], options: FileOptions, findings: Findings, *, is_tsv: bool
) -> tuple[str, Iterator[RowText]]:
    """The separator, and the rows from `options.header_line` on."""
    pieces: Iterator[bytes] = (piece for _, piece in whole_lines(texts))
    head: list[bytes] = []
    start, skipped = options.header_line or 1, 0
    for piece in pieces:
        lines = piece.splitlines(keepends=True)
        head += lines[max(0, start - 1 - skipped) :]
        skipped += len(lines)
        if len(head) > SAMPLE_ROWS or sum(map(len, head)) > BLOCK_SIZE // 2:
            break
    if hint := _EXCEL_HINT.match(head[0] if head else b""):
        start, head = start + 1, head[1:]
    delimiter = options.delimiter or (hint and hint[1].decode()) or _detect(head, options, is_tsv)
    findings.form.append(f"separated by {SEPARATORS.get(delimiter) or quoted(delimiter)}")
    # A last line with no end stays a piece of its own, as it is in `pieces`.
    unended = [head.pop()] if head and not head[-1].endswith((b"\n", b"\r")) else []
    pieces = chain(filter(None, [b"".join(head)]), unended, pieces)
    return delimiter, _Cutter(delimiter, options, findings).rows(pieces, start)


def _detect(lines: list[bytes], options: FileOptions, is_tsv: bool) -> str:
    """The separator that cuts out a header, and then the most rows of one width."""
    scores = {}
    for delimiter in SEPARATORS:
        quote = None if options.has_quotes is False else '"'
        starts = (line[: BLOCK_SIZE // 4].decode(errors="ignore") for line in lines)
        reader = csv.reader(starts, delimiter=delimiter, quotechar=quote, skipinitialspace=True)
        rows: list[list[str]] = []
        with suppress(csv.Error):  # The full reading names the fault.
            rows.extend(row for row in islice(reader, SAMPLE_ROWS) if "".join(row).strip())
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, agreeing = widths.most_common(1)[0] if widths else (1, 0)
        splits_top = bool(rows) and len(rows[0]) > 1
        # A mark in a few cells of a single column is no separator.
        if splits_top or agreeing * 3 > len(rows):
            has_header = any(len(row) >= width and _is_all_names(row) for row in rows[:20])
            scores[delimiter] = (has_header, agreeing / len(rows), splits_top)
    best = [delimiter for delimiter in scores if scores[delimiter] == max(scores.values())]
    if len(best) > 1 and not (is_tsv and "\t" in best):
        raise InputError(
            f"Its cells could be separated by {' or by '.join(SEPARATORS[d] for d in best)}. "
            "Say which with --delimiter."
        )
    return best[0] if len(best) == 1 else "\t" if is_tsv else ","


def _is_all_names(row: list[str]) -> bool:
    """No cell holds another separator, as the pieces of a wrongly cut row do."""
    cells = [cell.strip() for cell in row]
    return may_be_names(cells) and not any(re.search(r"\d[;\t|]|[;\t|]\d", c) for c in cells)


class _Cutter:
    def __init__(self, delimiter: str, options: FileOptions, findings: Findings) -> None:
        self._delimiter, self._options, self._findings = delimiter, options, findings
        self._mark = delimiter.encode() if delimiter.isascii() else b"\xff"  # It must be one byte.
        self._blanks = b"" if options.keeps_spaces else b" \t".replace(self._mark, b"")
        self._controls = set(range(32)) - set(b"\r\n\t" + self._mark)
        self._nulls = {b"", *map(escaped, options.nulls)}
        self._quotes_every_cell: bool | None = None  # If so, quotes say nothing about a cell.
        within = rb"[^%b\r\n]" % re.escape(self._mark)
        self._escape = re.compile(rb"(?<!%b)\\N(?!%b)|\\(\r\n|[\0-\x7f]?)" % (within, within))
        inside = rb'([^"]*+(?:""[^"]*+)*+)(?:"|\Z)'
        # A pattern that starts with the quote itself is found ten times as fast.
        self._split = re.compile(rb'"(?<!%b")%b' % (within, inside)).split
        padded = rb'(?<!%b)[%b]*+"%b' % (within, self._blanks or b" ", inside)
        self._split_padded = re.compile(padded).split

    def rows(self, pieces: Iterable[bytes], line: int) -> Iterator[RowText]:
        rest = b""
        for piece in pieces:
            is_unended = not piece.rstrip(b" ").endswith((b"\n", b"\r"))
            text = rest + self._escaped(piece + b"\n" * is_unended)
            rows, (*lines, next_line) = self._cut(text, line)
            rows, _, unfinished = rows.rpartition(b"\n")
            rest = b"".join(text.splitlines(True)[next_line - line :]) if unfinished else b""
            if lines:
                yield RowText(lines, rows, is_unended)
            line = next_line
            if len(rest) > MAX_ROW_SIZE:
                raise too_long(line)
        if rest:
            advice = _BACKSLASH_ADVICE if b'\\"' in rest else _QUOTE_ADVICE
            cause = "opens a quote that is never closed. If the file is cut off, fetch it again"
            raise bad_line(line, f"{cause}. {advice}")

    def _escaped(self, text: bytes) -> bytes:
        if self._mark == b"\xff":
            text = text.replace(self._delimiter.encode(), self._mark)
        if self._options.backslash == "escape":
            text = self._escape.sub(lambda found: _ESCAPES[found[1]], text)
        else:
            text = text.replace(b"\\", b"\\\\")
        for control in filter(text.__contains__, self._controls):
            text = text.replace(bytes([control]), escaped(chr(control)))
        return text

    def _cut(self, text: bytes, first: int) -> tuple[bytes, Sequence[int]]:
        """The rows, of which the last is empty or unfinished, and the line that each starts on."""
        parts = [text]
        if self._options.has_quotes is not False and b'"' in text:
            parts = self._split(text, BLOCK_SIZE)  # With more cells, a row is too wide anyway.
            if self._blanks and b'"' in b"".join(parts[::2]):  # Spaces may stand before it.
                parts = self._split_padded(text, BLOCK_SIZE)
        bare = self._bare_cells(_QUOTED.join(parts[::2]))
        if self._quotes_every_cell is None:
            self._quotes_every_cell = set(NEXT_CELL.join(bare.split()).split(NEXT_CELL)) == {
                _QUOTED
            }
        parts[::2] = bare.replace(b'"', rb"\"").replace(b"\t", rb"\t").split(_QUOTED)
        parts[1::2] = self._quoted_cells(parts[1::2])
        rows = b"".join(parts)
        lines: Sequence[int] = range(first, first + bare.count(b"\n") + 1)
        if _BREAK in rows:
            heights = [1 + row.count(_BREAK) for row in rows.split(b"\n")[:-1]]
            lines, rows = list(accumulate(heights, initial=first)), rows.replace(_BREAK, b"")
            self._refuse_swallowed_rows(text, rows, lines)
        if fault := self._other_quoting(bare, text):
            raise bad_line(lines[bare.count(b"\n", 0, fault[0])], fault[1])
        return rows + _QUOTED * (not parts[-1]), lines

    def _bare_cells(self, text: bytes) -> bytes:
        if b"\r" in text:
            text = b"\n".join((text + b".").splitlines())[:-1]
        text = text.replace(self._mark, NEXT_CELL)
        edges = b"\n" + text.replace(NEXT_CELL, b"\n")
        blanks = filter(text.__contains__, self._blanks)
        if any(b"%c\n" % blank in edges or b"\n%c" % blank in edges for blank in blanks):
            note = "Spaces around unquoted cells are dropped. --keep-spaces keeps them."
            self._findings.notes += [note] * (note not in self._findings.notes)
            rows = (row.split(NEXT_CELL, MAX_COLUMNS) for row in text.split(b"\n"))
            text = b"\n".join(NEXT_CELL.join(c.strip(self._blanks) for c in row) for row in rows)
        return text

    def _quoted_cells(self, cells: list[bytes]) -> list[bytes]:
        text = _QUOTED.join(cells).replace(b'""', rb"\"").replace(b"\t", rb"\t")
        text = text.replace(self._mark, escaped(self._delimiter))
        for line_end in ("\r\n", "\r", "\n"):
            text = text.replace(line_end.encode(), escaped(line_end) + _BREAK)
        cells = text.split(_QUOTED) if cells else []
        if self._quotes_every_cell or self._nulls.isdisjoint(cells):
            return cells
        return [TEXT + cell if cell in self._nulls else cell for cell in cells]

    def _refuse_swallowed_rows(self, text: bytes, rows: bytes, starts: Sequence[int]) -> None:
        """Many programs write TSV with no quoting, so that a quote in one row pairs with another.

        Between commas or semicolons a quote always quotes, and cells often hold the separator.
        """
        if self._delimiter in ",;" or self._options.has_quotes:
            return
        marks = dict(enumerate((line.count(self._mark) for line in text.splitlines()), starts[0]))
        for row, (start, end) in zip(rows.split(b"\n"), pairwise(starts), strict=False):
            if end - start > 1 and min(marks[start], marks[end - 1]) >= (row.count(NEXT_CELL) or 1):
                raise bad_line(
                    start,
                    f"opens a quote that closes on line {end - 1}, yet both lines look like whole "
                    f"rows. {_QUOTE_ADVICE}, or else --quotes",
                )

    def _other_quoting(self, bare: bytes, text: bytes) -> tuple[int, str] | None:
        """Where the bare cells show it, and a complaint."""
        may_escape = not self._options.backslash and b"\\" in text
        if found := _TEXT_AFTER_QUOTE.search(bare):
            advice = f"Double each quote inside a cell. {_QUOTE_ADVICE}"
            advice = _BACKSLASH_ADVICE if may_escape and b'\\"' in text else advice
            return found.start(), f"has text after a cell's closing quote. {advice}"
        if may_escape and r"\N" not in self._options.nulls and (found := _DUMPED_NULL.search(bare)):
            return found.start(), f"has a cell that is \\N. {_BACKSLASH_ADVICE}"
        if may_escape and 0 < bare.count(b'"') == bare.count(b'\\"'):
            return bare.index(b'"'), f"has a backslash before a quote. {_BACKSLASH_ADVICE}"
        return None

"""Cutting CSV text into cells.

The `csv` module cannot say whether a cell had quotes, and that is what tells empty text from null,
and a stray space from one that was meant. A test holds the two to the same cells.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate, chain, islice, pairwise

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import (
    BLOCK_SIZE,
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

_QUOTED = "\x12"  # Stands in for a quoted cell while the text around it is cut.
_BREAK = "\x13"  # Follows a line end inside a cell until the lines are counted.
_EXCEL_HINT = re.compile(r'"?sep=([^\w\r\n"\\])"?[,;\t]*[\r\n]', re.IGNORECASE)
_TEXT_AFTER_QUOTE = re.compile(f"{_QUOTED}[^{NEXT_CELL}\n]")
_DUMPED_NULL = re.compile(rf"\\(?<![^{NEXT_CELL}\n]\\)\\N(?![^{NEXT_CELL}\n])")
_ESCAPE = re.compile(r"\\\\|\\(\r\n|.)", re.DOTALL)
_ESCAPES: dict[str | None, str] = {
    None: r"\\",
    "N": "",
    "0": r"\u0000",
}
_ESCAPES.update((c, "\\" + c) for c in "bfnrt")
_BACKSLASH_ADVICE = (
    "Give --backslash escape if a backslash escapes the next character, as in a database dump, or "
    "else --backslash text"
)
_QUOTE_ADVICE = "If quotes are ordinary characters in this file, give --no-quotes"


def csv_rows(
    texts: Iterable[str], options: FileOptions, findings: Findings, *, is_tsv: bool
) -> tuple[str, Iterator[RowText]]:
    """The separator, and the rows from `options.header_line` on."""
    pieces = (piece for _, piece in whole_lines(texts))
    head: list[str] = []
    start, skipped, size = options.header_line or 1, 0, 0
    for piece in pieces:
        lines = _lines(piece)
        head += lines[max(0, start - 1 - skipped) :]
        skipped, size = skipped + len(lines), size + len(piece) * bool(head)
        if len(head) > SAMPLE_ROWS or size > BLOCK_SIZE // 2:
            break
    if hint := _EXCEL_HINT.match(head[0] if head else ""):
        start, head = start + 1, head[1:]
    delimiter = options.delimiter or (hint and hint[1]) or _detect(head, options, is_tsv=is_tsv)
    findings.form.append(f"separated by {SEPARATORS.get(delimiter) or quoted(delimiter)}")
    # A last line with no end stays a piece of its own, as it is in `pieces`.
    unended = [head.pop()] if head and not head[-1].endswith(("\n", "\r")) else []
    cutter = _Cutter(delimiter, options, findings)
    return delimiter, cutter.rows(chain(filter(None, ["".join(head)]), unended, pieces), start)


def _lines(text: str) -> list[str]:
    return io.StringIO(text, newline="").readlines()


def _detect(lines: list[str], options: FileOptions, *, is_tsv: bool) -> str:
    """The separator that cuts out a header, and then the most rows of one width."""
    scores = {}
    for delimiter in SEPARATORS:
        quote = None if options.has_quotes is False else '"'
        starts = (line[: BLOCK_SIZE // 4] for line in lines)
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
        self._blanks = "" if options.keeps_spaces else " \t".replace(delimiter, "")
        self._controls = set(map(chr, range(32))) - {*"\r\n\t", delimiter}
        self._nulls = {"", *map(escaped, options.nulls)}
        self._asks_about_backslashes = not (options.backslash or r"\N" in options.nulls)
        self._quotes_every_cell: bool | None = None  # If so, quotes say nothing about a cell.
        within, inside = rf"[^{re.escape(delimiter)}\r\n]", r'([^"]*+(?:""[^"]*+)*+)(?:"|\Z)'
        # A pattern that starts with the quote itself is found ten times as fast.
        self._split = re.compile(rf'"(?<!{within}"){inside}').split
        self._split_padded = re.compile(rf'(?<!{within})[{self._blanks or " "}]*+"{inside}').split

    def rows(self, pieces: Iterable[str], line: int) -> Iterator[RowText]:
        rest = ""
        for piece in pieces:
            is_unended = not piece.rstrip(" ").endswith(("\n", "\r"))
            text = rest + self._escaped(piece + "\n" * is_unended)
            rows, (*lines, next_line) = self._cut(text, line)
            rows, _, unfinished = rows.rpartition("\n")
            rest = "".join(_lines(text)[next_line - line :]) if unfinished else ""
            if lines:
                yield RowText(lines, rows, is_unended)
            line = next_line
            if len(rest) > MAX_ROW_SIZE:
                raise too_long(line)
        if rest:
            advice = _BACKSLASH_ADVICE if '\\"' in rest else _QUOTE_ADVICE
            raise bad_line(
                line,
                f"opens a quote that is never closed. If the file is cut off, fetch it again. "
                f"{advice}",
            )

    def _escaped(self, text: str) -> str:
        if self._options.backslash == "escape":
            text = _ESCAPE.sub(_json_escape, text)
        else:
            text = text.replace("\\", "\\\\")
        for control in self._controls:
            if control in text:
                text = text.replace(control, escaped(control))
        return text

    def _cut(self, text: str, first: int) -> tuple[str, list[int]]:
        """The rows, of which the last is empty or unfinished, and the line that each starts on."""
        parts = [text]
        if self._options.has_quotes is not False and '"' in text:
            is_padded = any(f'{blank}"' in text for blank in self._blanks if blank in text)
            parts = (self._split_padded if is_padded else self._split)(text)
        bare = self._bare_cells(_QUOTED.join(parts[::2]))
        if self._quotes_every_cell is None:
            self._quotes_every_cell = set(NEXT_CELL.join(bare.split()).split(NEXT_CELL)) == {
                _QUOTED
            }
        parts[::2] = bare.replace('"', '\\"').replace("\t", "\\t").split(_QUOTED)
        parts[1::2] = self._quoted_cells(parts[1::2])
        rows = "".join(parts)
        lines = list(range(first, first + bare.count("\n") + 1))
        if _BREAK in rows:
            heights = [1 + row.count(_BREAK) for row in rows.split("\n")[:-1]]
            lines, rows = list(accumulate(heights, initial=first)), rows.replace(_BREAK, "")
            self._refuse_swallowed_rows(text, lines)
        self._refuse_other_quoting(bare, lines, has_escaped_quote='\\"' in text)
        return rows + _QUOTED * (not parts[-1]), lines

    def _bare_cells(self, text: str) -> str:
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        text = text.replace(self._delimiter, NEXT_CELL)
        if blanks := [blank for blank in self._blanks if blank in text]:
            edges = "\n" + text.replace(NEXT_CELL, "\n")
            if any(f"{blank}\n" in edges or f"\n{blank}" in edges for blank in blanks):
                note = "Spaces around unquoted cells are dropped. --keep-spaces keeps them."
                self._findings.notes += [note] * (note not in self._findings.notes)
                rows = (row.split(NEXT_CELL) for row in text.split("\n"))
                text = "\n".join(NEXT_CELL.join(c.strip(self._blanks) for c in r) for r in rows)
        return text

    def _quoted_cells(self, cells: list[str]) -> list[str]:
        if not cells:
            return []
        text = _QUOTED.join(cells).replace('""', '\\"')
        for line_end in ("\r\n", "\r", "\n"):
            if line_end[0] in text:
                text = text.replace(line_end, escaped(line_end) + _BREAK)
        for control in {"\t", self._delimiter}:
            text = text.replace(control, escaped(control))
        cells = text.split(_QUOTED)
        if self._quotes_every_cell or not any(null in cells for null in self._nulls):
            return cells
        return [TEXT + cell if cell in self._nulls else cell for cell in cells]

    def _refuse_swallowed_rows(self, text: str, starts: list[int]) -> None:
        """Many programs write TSV with no quoting, so that a quote in one row pairs with another.

        Between commas a quote always quotes, and an address on two lines would look the same.
        """
        if self._delimiter == "," or self._options.has_quotes:
            return
        counts = [line.count(self._delimiter) for line in _lines(text)]
        for start, end in pairwise(starts):
            spanned = set(counts[start - starts[0] : end - starts[0]])
            if end - start > 1 and len(spanned) == 1 and spanned != {0}:
                raise bad_line(
                    start,
                    f"opens a quote that closes on line {end - 1}, yet each of those lines looks "
                    f"like a whole row. {_QUOTE_ADVICE}, or else --quotes",
                )

    def _refuse_other_quoting(
        self, bare: str, lines: list[int], *, has_escaped_quote: bool
    ) -> None:
        def refuse(offset: int, complaint: str) -> InputError:
            return bad_line(lines[bare.count("\n", 0, offset)], complaint)

        if found := _TEXT_AFTER_QUOTE.search(bare):
            advice = f"Double each quote inside a cell. {_QUOTE_ADVICE}"
            if has_escaped_quote and not self._options.backslash:
                advice = _BACKSLASH_ADVICE
            raise refuse(found.start(), f"has text after a cell's closing quote. {advice}")
        if self._asks_about_backslashes and "\\" in bare:
            if found := _DUMPED_NULL.search(bare):
                raise refuse(found.start(), f"has a cell that is \\N. {_BACKSLASH_ADVICE}")
            if 0 < bare.count('"') == bare.count('\\"'):
                complaint = f"has a backslash before a quote. {_BACKSLASH_ADVICE}"
                raise refuse(bare.index('"'), complaint)


def _json_escape(found: re.Match[str]) -> str:
    if found[1] in _ESCAPES:
        return _ESCAPES[found[1]]
    return "".join(f"\\u{ord(char):04x}" if char.isascii() else char for char in found[1])

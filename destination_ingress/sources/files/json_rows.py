"""JSON Lines and JSON arrays. A row's text stays as it is, so its numbers keep their digits."""

import json
import re
from collections.abc import Iterable, Iterator

import msgspec

from destination_ingress.records.json_text import MAX_NESTING
from destination_ingress.sources.files.base import MAX_ROW_CHARACTERS, FileTable, bad_line, too_long
from destination_ingress.sources.files.decoding import LineTooLong, line_ends, whole_lines
from destination_ingress.sources.files.spool import Spool
from destination_ingress.sources.objects import is_strict
from destination_ingress.sources.tables import InputError, RowBlock

_BLOCK_CHARACTERS = 2**18
_SPACE = re.compile(r"[ \t\r\n\ufeff]*")  # Files that were joined bring their BOMs along.
_INDENT = re.compile(r"[\r\n][ \t\r\n]*")  # Never inside a string, where it would be escaped.
_skip_value = json.JSONDecoder(parse_int=len, parse_float=len, object_pairs_hook=len).raw_decode


class _AnyObject(msgspec.Struct, gc=False):
    """Decoding to this checks a text and builds nothing."""


_check_object = msgspec.json.Decoder(_AnyObject).decode


def read_json(blocks: Iterable[RowBlock], spool: Spool) -> FileTable:
    row_count, first_row = 0, None
    for rows in blocks:
        spool.add((list(rows.lines), rows.texts, rows.strict))
        row_count += len(rows.texts)
        first_row = first_row or next(iter(rows.texts), None)
    return FileTable(
        read=lambda: (RowBlock(*block) for block in spool), row_count=row_count, first_row=first_row
    )


def rows_by_line(texts: Iterable[str]) -> Iterator[RowBlock]:
    first = 1
    try:
        for piece in whole_lines(texts):
            lines = piece.encode().splitlines()
            try:
                for line in lines:
                    _check_object(line)
                yield RowBlock(range(first, first + len(lines)), list(map(bytes.strip, lines)))
            except (msgspec.DecodeError, RecursionError):
                yield _odd_lines(lines, first)
            first += len(lines)
    except LineTooLong:
        raise too_long(first) from None


def _odd_lines(lines: list[bytes], first: int) -> RowBlock:
    """Some line is blank, holds NaN, or is broken."""
    numbers, texts, strict = [], [], True
    for number, line in enumerate(lines, first):
        if not (line := line.removeprefix(b"\xef\xbb\xbf").strip()):
            continue
        try:
            _check_object(line)
        except (msgspec.DecodeError, RecursionError):
            scanner = _Scanner(iter([line.decode()]), number)
            scanner.take_object()
            if scanner.peek():
                raise _broken(number, "more follows the object") from None
            strict = False
        numbers.append(number)
        texts.append(line)
    return RowBlock(numbers, texts, strict)


def rows_by_value(texts: Iterable[str]) -> Iterator[RowBlock]:
    """The objects of an array, or objects that follow each other however they are indented."""
    lines: list[int] = []
    rows: list[bytes] = []
    size = 0
    for line, text in _objects(_Scanner(iter(texts))):
        lines.append(line)
        rows.append((_INDENT.sub("", text) if line_ends(text) else text).encode())
        size += len(text)
        if size > _BLOCK_CHARACTERS:
            yield RowBlock(lines, rows, is_strict(rows))
            lines, rows, size = [], [], 0
    yield RowBlock(lines, rows, is_strict(rows))


def _objects(scanner: "_Scanner") -> Iterator[tuple[int, str]]:
    if not scanner.take("["):
        while scanner.peek():
            yield scanner.take_object()
        return
    has_more = scanner.peek() != "]"
    while has_more:
        yield scanner.take_object()
        has_more = scanner.take(",")
    if not scanner.take("]"):
        raise _broken(scanner.line, "a comma or the closing ] is missing")
    if scanner.peek():
        raise _broken(scanner.line, "more follows the closing ]")


class _Scanner:
    """Walks a text that arrives in pieces. The standard library finds where each object ends."""

    def __init__(self, texts: Iterator[str], line: int = 1) -> None:
        self.line = line
        self._texts = texts
        self._text = ""
        self._index = 0

    def peek(self) -> str:
        """The next character that is no space, or nothing at the end."""
        while True:
            space = _SPACE.match(self._text, self._index)
            assert space
            self._index = space.end()
            self.line += space[0].count("\n")
            if self._index < len(self._text) or not self._extend():
                return self._text[self._index : self._index + 1]

    def take(self, token: str) -> bool:
        is_next = self.peek() == token
        self._index += is_next
        return is_next

    def take_object(self) -> tuple[int, str]:
        first = self.peek()
        if first in ("", "]", ","):
            raise _broken(self.line, "a row is missing")
        if first != "{":
            raise bad_line(
                self.line, 'is not a JSON object. Each row must be one, such as {"id": 1}'
            )
        line, end = self.line, self._end_of_object()
        text, self._index = self._text[self._index : end], end
        self.line += text.count("\n")
        return line, text

    def _end_of_object(self) -> int:
        while True:
            try:
                return _skip_value(self._text, self._index)[1]
            except RecursionError:
                raise bad_line(
                    self.line,
                    f"is nested beyond the limit of {MAX_NESTING} levels (Convex stores 16). "
                    "Flatten the field, or leave it out",
                ) from None
            except json.JSONDecodeError as error:
                line = self.line + self._text.count("\n", self._index, error.pos)
                # The longest token that a piece's end can cut is -Infinity.
                may_be_cut = len(self._text) - error.pos < 16 or "Unterminated" in error.msg
                if may_be_cut and len(self._text) - self._index > MAX_ROW_CHARACTERS:
                    raise too_long(self.line) from None
                if not (may_be_cut and self._extend()):
                    raise _broken(line, re.sub(r"( starting)? at$", "", error.msg)) from None

    def _extend(self) -> bool:
        more = next(filter(None, self._texts), "")
        self._text, self._index = self._text[self._index :] + more, 0
        return bool(more)


def _broken(line: int, cause: str) -> InputError:
    return bad_line(
        line,
        f"is cut off or is not valid JSON ({cause[0].lower()}{cause[1:]}). Mend it, or fetch the "
        "file again",
    )

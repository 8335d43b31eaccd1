"""JSON Lines and JSON arrays. A row's text stays as it is, so its numbers keep their digits.

msgspec and `json` do the parsing, as no streaming parser keeps every value. ijson refuses the NaN
that Python writes. In C it turns half a surrogate pair into "?", and in Python it is eight times
as slow and reads 1_0 as 1. json-stream rounds decimals. Neither knows a row's line.
"""

import json
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from connector_kit.errors import quoted
from destination_ingress.records.json_text import MAX_NESTING, members
from destination_ingress.sources.files.base import MAX_ROW_SIZE, bad_line, too_long
from destination_ingress.sources.files.decoding import whole_lines
from destination_ingress.sources.tables import InputError, RowBlock, row_blocks

_SPACE = re.compile(r"[ \t\r\n\ufeff]*")  # Files that were joined bring their BOMs along.
_INDENT = re.compile(r"[\r\n][ \t\r\n]*")  # Never inside a string, where it would be escaped.
_LISTS_ROWS = re.compile(r"\[\s*[{\[\]]")
_HOLDS_ROWS = re.compile(r'":\s*(\[\s*[{\]]|\{\s*")')
# What mongoexport wraps a value in. Inside a string, the quotes would be escaped.
_MONGO_ID = re.compile(rb'\{\s*"\$oid"\s*:\s*("[0-9a-fA-F]{24}")\s*\}')
_MONGO_NUMBER = re.compile(
    rb'\{\s*"\$number(?:Long|Int|Double|Decimal)"\s*:\s*'
    rb'"(-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?|NaN|-?Infinity)"\s*\}'
)
_MONGO_DATE = re.compile(rb'\{\s*"\$date"\s*:\s*(?:"([-+:.\dTZ]+)"|(-?\d{1,15}))\s*\}')
_EPOCH, _MILLISECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)
_skip_value = json.JSONDecoder(parse_int=len, parse_float=len, object_pairs_hook=len).raw_decode


class _AnyObject(msgspec.Struct, gc=False):
    """Decoding to this checks a text and builds nothing."""


_check_object = msgspec.json.Decoder(_AnyObject).decode


def rows_by_line(texts: Iterable[str]) -> Iterator[RowBlock]:
    for first, piece in whole_lines(texts):
        lines = piece.splitlines()
        try:
            for line in lines:
                _check_object(line)
        except (msgspec.DecodeError, RecursionError):  # A line is blank, holds NaN, or is broken.
            yield from row_blocks(_only_objects(lines, first))
        else:
            yield RowBlock(range(first, first + len(lines)), list(map(bytes.strip, lines)))


def _only_objects(lines: list[bytes], first: int) -> Iterator[tuple[int, bytes]]:
    for number, line in enumerate(lines, first):
        scanner = _Scanner(iter([line.decode()]), number)
        if scanner.peek():
            yield scanner.take_row()
            scanner.expect("", "more follows the object")


def rows_by_value(texts: Iterable[str], rows_at: str | None) -> Iterator[RowBlock]:
    """The objects of an array, or objects that follow each other however they are indented."""
    scanner = _Scanner(iter(texts))

    def rows() -> Iterator[tuple[int, bytes]]:
        if rows_at is None and scanner.peek() == "[":
            yield from _rows_inside(scanner, [])
            scanner.expect("", "more follows the closing ]")
        while scanner.peek():
            if rows_at is None:
                yield scanner.take_row()
            else:
                yield from _rows_inside(scanner, list(filter(None, rows_at.split("."))))

    return row_blocks(rows())


def _rows_inside(scanner: "_Scanner", path: list[str]) -> Iterator[tuple[int, bytes]]:
    start, is_found = scanner.line, not path
    if not path and scanner.take("["):
        yield from (scanner.take_row() for _ in scanner.items("]"))
    elif scanner.take("{"):
        for _ in scanner.items("}"):
            if scanner.peek() != '"':
                raise _broken(scanner.line, "a name is missing")
            name = scanner.take_value()
            scanner.expect(":", "a colon is missing")
            if not path:
                yield _with_id(name, *scanner.take_row())
            elif json.loads(name) == path[0]:
                is_found = True
                yield from _rows_inside(scanner, path[1:])
            else:
                scanner.take_value()
    else:
        is_found = False
    if not is_found:
        raise bad_line(start, "has no list or object where --rows points. Check the path")


def _with_id(name: str, line: int, row: bytes) -> tuple[int, bytes]:
    """For rows that are the members of an object, as Firebase exports them."""
    fields = members(row.decode())
    if "id" not in fields:
        return line, b'{"id":%b%b%b' % (name.encode(), b"," * bool(fields), row[1:])
    if fields["id"].strip('"') != name.strip('"'):
        raise bad_line(line, 'has an "id" that differs from the name of its row. Rename the field')
    return line, row


def refuse_an_envelope(row: bytes) -> None:
    """For a file that is one object: it may only wrap the rows."""
    fields = members(row.decode())
    lists = [name for name, text in fields.items() if _LISTS_ROWS.match(text)]
    kinds = [text[0] for text in fields.values()]
    is_a_collection = 2 * kinds.count("{") > len(kinds) or set(kinds) <= {"["}  # Or of columns.
    objects = [text for text in fields.values() if text.startswith("{")]
    if lists or is_a_collection or any(map(_HOLDS_ROWS.search, objects)):
        # Other names may be ids or addresses, which no message holds.
        words = [name for name in lists if re.fullmatch(r"[A-Za-z_]+", name)]
        path = max(words, key=lambda name: len(fields[name]), default=None)
        raise InputError(
            "It is one object, and the rows seem to be inside it. Point at them with --rows "
            f"{quoted(path) if path else 'data.items, or --rows . if they are its members'}. To "
            "load the object as one row, give --format json."
        )


def without_mongo_wrappers(block: RowBlock, *, in_milliseconds: bool) -> RowBlock:
    def moment(found: re.Match[bytes]) -> bytes:
        try:
            if found[1] and in_milliseconds:
                time = datetime.fromisoformat(found[1].decode())
                return b"%d" % ((time - _EPOCH) // _MILLISECOND)
            if found[1] or in_milliseconds:
                return found[2] or b'"%b"' % found[1]
            time = _EPOCH + int(found[2]) * _MILLISECOND
            return b'"%bZ"' % time.isoformat(timespec="milliseconds")[:-6].encode()
        except (ValueError, TypeError, OverflowError):  # It stays an object, with nothing lost.
            return found[0]

    if b'"$' not in (text := b"\n".join(block.texts)):
        return block
    text = _MONGO_DATE.sub(moment, _MONGO_NUMBER.sub(rb"\1", _MONGO_ID.sub(rb"\1", text)))
    strict = block.strict and b"NaN" not in text and b"Infinity" not in text
    return RowBlock(block.lines, text.split(b"\n"), strict)


class _Scanner:
    """Hands a text that arrives in pieces to `json`, one value at a time."""

    def __init__(self, texts: Iterator[str], line: int = 1) -> None:
        self.line = line
        self._texts, self._text, self._index = texts, "", 0

    def peek(self) -> str:
        """The next character that is no space, or nothing at the end."""
        while True:
            space: Any = _SPACE.match(self._text, self._index)
            self._index = space.end()
            self.line += space[0].count("\n")
            if self._index < len(self._text) or not self._extend():
                return self._text[self._index : self._index + 1]

    def take(self, token: str) -> bool:
        is_next = self.peek() == token
        self._index += is_next
        return is_next

    def expect(self, token: str, complaint: str) -> None:
        if not self.take(token):
            raise _broken(self.line, complaint)

    def items(self, closing: str) -> Iterator[None]:
        """Stops before each item of an open array or object, which the caller takes."""
        has_more = self.peek() != closing
        while has_more:
            yield
            has_more = self.take(",")
        self.expect(closing, f"a comma or the closing {closing} is missing")

    def take_row(self) -> tuple[int, bytes]:
        if self.peek() not in "{],":
            raise bad_line(self.line, 'is not a JSON object, such as {"id": 1}. Each row must be')
        return self.line, _INDENT.sub("", self.take_value()).encode()

    def take_value(self) -> str:
        self.peek()
        while True:
            try:
                end = _skip_value(self._text, self._index)[1]
                # A piece may end inside a number.
                if len(self._text) - end > 2 or not self._extend():
                    text = self._text[self._index : end]
                    break
            except RecursionError:
                complaint = f"is nested beyond the limit of {MAX_NESTING} levels (Convex stores 16)"
                raise bad_line(self.line, f"{complaint}. Flatten the field") from None
            except json.JSONDecodeError as error:
                line = self.line + self._text.count("\n", self._index, error.pos)
                # The longest token that a piece's end can cut is -Infinity.
                may_be_cut = len(self._text) - error.pos < 16 or "Unterminated" in error.msg
                if may_be_cut and len(self._text) - self._index > MAX_ROW_SIZE:
                    raise too_long(self.line) from None
                if not (may_be_cut and self._extend()):
                    raise _broken(line, re.sub(r"( starting)? at$", "", error.msg)) from None
        self._index += len(text)
        self.line += text.count("\n")
        return text

    def _extend(self) -> bool:
        """By as much again, so that a long row is parsed only a few times."""
        rest, more = self._text[self._index :], ""
        for text in self._texts:
            if len(more := more + text) > min(len(rest), MAX_ROW_SIZE - len(rest)) and more:
                break
        if more:
            self._text, self._index = rest + more, 0
        return bool(more)


def _broken(line: int, cause: str) -> InputError:
    return bad_line(
        line,
        f"is cut off or is not valid JSON ({cause[0].lower()}{cause[1:]}). Mend it, or fetch the "
        "file again",
    )

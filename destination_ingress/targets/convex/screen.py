"""Picks out the records that may need the full treatment, without parsing any.

A whole block of records is scanned at once with bytes methods, which run at C speed. A false
alarm only costs time. A miss would store a wrong value, so a property test compares both paths.
"""

import re
from collections.abc import Iterable, Iterator

from msgspec import Raw

from destination_ingress.json_text import MAX_EXACT_INTEGER, deeper_than, mask_escapes
from destination_ingress.targets.convex import values
from destination_ingress.targets.convex.fields import STRIPPED
from destination_ingress.targets.convex.naming import MAX_FIELD_NAME


def _classes(**members: bytes) -> bytes:
    """A table for `bytes.translate` that maps each group of bytes to its name's first letter."""
    table = bytearray(range(256))
    for name, group in members.items():
        for byte in group:
            table[byte] = ord(name[0])
    return bytes(table)


def _all_but(kept: bytes) -> bytes:
    return bytes(set(range(256)) - set(kept))


# The outline of a record keeps its quotes, colons and opening brackets, and has an "x" for each
# character that a field name cannot hold as it is. A UTF-8 character has one byte above 0xBF.
_ODD = b"\\\x7f" + bytes(range(0xC0, 0x100))
_OUTLINE = (_classes(x=_ODD), _all_but(_ODD + b'":{[\n'))
_ODD_NAME = re.compile(rb'x[:{\[]*+":')
_OPENINGS = (_classes(o=b"{["), _all_but(b"{[\n"))

# The shape of a record is as long as the record, with "n" for what a number is made of.
_SHAPE = _classes(n=b"0123456789.+-", e=b"eE", _=b"_$", a=b"n")
_RESERVED_NAME = re.compile(rb'"[^"]*+"[ \t\r]*+:')
_LONG_NUMBER = b"n" * 16  # A float64 keeps any number that is shorter,
_LONG_EXPONENT = b"nennn"  # unless its exponent has three digits.
_NUMBER_BYTES = frozenset(b"0123456789.+-eE")
_WHOLE_NUMBER = re.compile(rb"-?\d++(\.\d++)?+([eE][-+]?\d++)?+(?=[ \t\r]*+[,}\]])")
_LONGEST_ORDINARY_NUMBER = 32

NEVER_PASSES = b"null"  # Stands in for a record that is known to need the full treatment.


def suspects(documents: list[bytes | Raw]) -> set[int]:
    """The indexes of the documents, each strict JSON on one line, that may not go as they are."""
    text = mask_escapes(b"\n".join(documents))
    shape = text.translate(_SHAPE)
    outline = text.translate(*_OUTLINE)
    found = {
        *_lines(outline, (match.start() for match in _ODD_NAME.finditer(outline))),
        *_lines(text, _reserved_names(text, shape)),
        *_lines(text, _find_all(text, b'"' + STRIPPED.encode())),
        *_lines(text, _inexact_numbers(text, shape, _LONG_NUMBER)),
        *_lines(text, _inexact_numbers(text, shape, _LONG_EXPONENT)),
    }
    if (b"\n" + outline).count(b"\n{") != len(documents):
        found.update(i for i, line in enumerate(outline.split(b"\n")) if not line.startswith(b"{"))
    openings = outline.translate(*_OPENINGS)
    for index in set(_lines(openings, _find_all(openings, b"o" * (values.MAX_DEPTH + 1)))):
        if deeper_than(bytes(documents[index]), values.MAX_DEPTH):
            found.add(index)
    if max(map(len, documents), default=0) > MAX_FIELD_NAME:
        lines = text.split(b"\n")
        found.update(i for i, line in enumerate(lines) if _may_be_too_large(line))
    return found


def _find_first(text: bytes, needle: bytes) -> int:
    """The needle is mostly absent, which CPython finds out twice as fast from the end."""
    return -1 if text.rfind(needle) < 0 else text.find(needle)


def _find_all(text: bytes, needle: bytes) -> Iterator[int]:
    offset = _find_first(text, needle)
    while offset >= 0:
        yield offset
        offset = text.find(needle, offset + len(needle))


def _lines(text: bytes, offsets: Iterable[int]) -> Iterator[int]:
    line = start = 0
    for offset in offsets:
        line += text.count(b"\n", start, offset)
        start = offset
        yield line


def _reserved_names(text: bytes, shape: bytes) -> Iterator[int]:
    return (offset for offset in _find_all(shape, b'"_') if _RESERVED_NAME.match(text, offset))


def _inexact_numbers(text: bytes, shape: bytes, needle: bytes) -> Iterator[int]:
    offset = _find_first(shape, needle)
    while offset >= 0:
        start = offset
        while text[start - 1] in _NUMBER_BYTES and start > 0:
            start -= 1
        number = _WHOLE_NUMBER.match(text, start)
        if number and not _is_exact(number):
            yield offset
        offset += len(needle)
        while offset < len(text) and text[offset] in _NUMBER_BYTES:
            offset += 1
        offset = shape.find(needle, offset)


def _is_exact(number: re.Match[bytes]) -> bool:
    text = number[0]
    if len(text) > _LONGEST_ORDINARY_NUMBER:
        return False
    if number.lastindex is None:
        return abs(int(text)) <= MAX_EXACT_INTEGER
    return type(values.float_if_exact(text.decode())) is float


def _may_be_too_large(line: bytes) -> bool:
    """For its size, a field name's length, an array's length or a count of fields."""
    if len(line) <= MAX_FIELD_NAME:
        return False
    if len(line) > values.ALWAYS_FITS_BYTES:
        return True
    parts = line.split(b'"')  # Strings are at the odd indexes.
    if b"".join(parts[::2]).count(b",") >= values.MAX_TOP_FIELDS:
        return True
    return max(map(len, parts)) > MAX_FIELD_NAME and any(
        len(string) > MAX_FIELD_NAME and after.lstrip().startswith(b":")
        for string, after in zip(parts[1::2], parts[2::2], strict=False)
    )

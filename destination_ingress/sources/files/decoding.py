"""Bytes as text. Nothing is guessed and no byte is replaced, so a wrong encoding is an error."""

import codecs
import json
from collections.abc import Iterable, Iterator
from itertools import chain

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import MAX_ROW_SIZE, Findings, bad_line, too_long
from destination_ingress.sources.tables import InputError

_NAME_IT = (
    "Save it as UTF-8, or name its encoding with --encoding: Excel on Windows writes cp1252 in "
    "Western Europe and the Americas, and elsewhere cp1250, cp1251, shift_jis or gbk"
)


def decoded(chunks: Iterator[bytes], encoding: str | None, findings: Findings) -> Iterator[str]:
    head = next(chunks)
    # A byte-order mark outranks --encoding, which may be meant for the run's other files.
    if not encoding or head.startswith((codecs.BOM_UTF8, codecs.BOM_LE, codecs.BOM_BE)):
        encoding = json.detect_encoding(head)
    try:
        "".encode(encoding)  # Unlike a lookup, this refuses codecs such as base64.
    except (LookupError, UnicodeError):
        raise InputError(f"The encoding {quoted(encoding)} is not known. {_NAME_IT}.") from None
    findings.form.append(name := encoding.upper().removesuffix("-SIG"))
    line = 1
    try:
        for number, text in enumerate(codecs.iterdecode(chain([head], chunks), encoding)):
            line += text.count("\n")
            yield text if number else text.removeprefix("\ufeff")
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object.count(b"\n", 0, error.start)
        raise bad_line(line, f"is not valid {name}. {_NAME_IT}") from None


def whole_lines(texts: Iterable[str]) -> Iterator[tuple[int, bytes]]:
    """As UTF-8, cut only after line ends, each piece with the number of its first line."""
    line, rest = 1, b""
    for text in map(str.encode, texts):
        text = rest + text
        # A CR at the very end may be half of a CRLF.
        end = (text.rfind(b"\n") + 1) or (text.rfind(b"\r", 0, -1) + 1)
        piece, rest = text[:end], text[end:]
        if len(text) > MAX_ROW_SIZE and not any(map(text[:MAX_ROW_SIZE].count, b"\r\n")):
            raise too_long(line)
        if piece:
            yield line, piece
            line += piece.count(b"\n") or piece.count(b"\r")
    if rest := rest.removesuffix(b"\x1a"):  # Windows' `copy a+b` ends a file with Ctrl-Z.
        yield line, rest

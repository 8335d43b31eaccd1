"""Bytes as text, in one pass. No byte is ever replaced, so a wrong encoding is an error."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import MAX_ROW_CHARACTERS, Findings, bad_line
from destination_ingress.sources.tables import InputError

_NAME_IT = "Name its encoding with --encoding, such as cp1250 or shift_jis, or save it as UTF-8"
# Almost any bytes are valid Windows-1252, so it is believed only while the result reads as a
# Western language. Other encodings, read that way, give these.
_FOREIGN = re.compile(
    r"(?<![A-Za-zÀ-ÿ])[À-ÿ]{3,}(?![A-Za-zÀ-ÿ])"  # Cyrillic, Greek, Hebrew, Arabic.
    r"|(?![À-ÿ]{4})[¡-ª¬-º¼-ÿ]{4}|[ŒœŽžŠšŸ‹›‚‰]{2}"  # Chinese, Japanese, Korean.
    r"|[ƒ†‡ˆ˜¤¦¨¬¯¸¶][^\x00-\x7f]|[^\x00-\x7f][ƒ†‡ˆ˜¤¦¨¬¯¸¶]"
    r"|[a-z][ŠŒŽŸƒ‡ˆ‰˜]|[A-Za-z][³¹¿¾¼¥ŠŽŸƒ†‡ˆ‰˜‚„”][a-z]"  # Mac Roman, DOS, Central European.
)
_ONE_ALPHABET = re.compile(r"(?i)[äöüß]+|[æøåäö]+|[áéíóúñü]+|[àâçéèêëîïôùû]+")
_LOOKS_LIKE_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|\xc2[\xa0-\xbf]|\xe2[\x80-\x84][\x80-\xbf]")
_ACCENTS = re.compile(rb"[\x80-\xff]+")


class LineTooLong(Exception):
    """The next line is past the limit. Its reader knows its number."""


class _Utf8OrWindows:
    """Stays undecided for as long as the text is ASCII, which both read alike."""

    def __init__(self) -> None:
        self.name = "UTF-8"
        self._is_decided = False
        self._pending = b""
        self._runs = self._foreign_runs = 0  # Of bytes beyond ASCII.

    def decode(self, chunk: bytes, final: bool = False) -> str:
        data, self._pending = self._pending + chunk, b""
        if self.name == "UTF-8":
            try:
                text, used = codecs.utf_8_decode(data, "strict", final)
            except UnicodeDecodeError:
                if self._is_decided:
                    raise
            else:
                self._is_decided = self._is_decided or not text.isascii()
                self._pending = data[used:]
                return text
        self._refuse_unless_western(data)
        text = data.decode("cp1252")
        self.name = "Windows-1252"
        return text

    def _refuse_unless_western(self, data: bytes) -> None:
        runs = list(_ACCENTS.finditer(data))
        in_context = Counter(data[max(0, run.start() - 1) : run.end() + 1] for run in runs)
        self._runs += len(runs)
        for run, count in in_context.items():
            found = _FOREIGN.search(run.decode("cp1252", "replace"))
            self._foreign_runs += count * bool(found and not _ONE_ALPHABET.fullmatch(found[0]))
        if self._foreign_runs * 4 > self._runs or any(map(_LOOKS_LIKE_UTF8.search, in_context)):
            data.decode()  # Its error points at the first byte that is no UTF-8.
            raise UnicodeDecodeError("cp1252", data, runs[0].start(), runs[0].end(), "mixed")


def decoded(chunks: Iterator[bytes], encoding: str | None, findings: Findings) -> Iterator[str]:
    head = next(chunks)
    marked = json.detect_encoding(head)  # By the byte-order mark, or the zeros of UTF-16.
    if encoding is None and marked != "utf-8":
        encoding = marked
    if encoding is None and head.count(0) > len(head) // 10:
        raise InputError(f"It is not text, or is UTF-16 with no byte-order mark. {_NAME_IT}.")
    decoder = _decoder(encoding) if encoding else _Utf8OrWindows()
    name = (encoding or "").upper().replace("-SIG", " with a BOM")
    lines = 0
    for chunk in chain([head], chunks, [b""]):
        try:
            text = decoder.decode(chunk, not chunk)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                lines += error.object.count(b"\n", 0, error.start)
            expected = f"valid {name}" if name else "UTF-8, and the file is not all Windows-1252"
            raise bad_line(lines + 1, f"is not {expected}. {_NAME_IT}") from None
        lines += text.count("\n")
        yield text.removeprefix("\ufeff") if chunk is head else text
    if isinstance(decoder, _Utf8OrWindows) and (name := decoder.name) != "UTF-8":
        findings.warnings.append(
            f"The file is not UTF-8, so it is read as {name}. If accents come out wrong, name "
            "its encoding with --encoding."
        )
    findings.form.append(name)


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        "".encode(encoding)  # Unlike a lookup, this refuses codecs such as base64.
        return codecs.getincrementaldecoder(encoding)()
    except (LookupError, UnicodeError):
        raise InputError(
            f"--encoding {quoted(encoding)} is not known. Try utf-8, utf-16, cp1252 or shift_jis."
        ) from None


def whole_lines(texts: Iterable[str]) -> Iterator[str]:
    """The same text, cut only after line ends."""
    rest = ""
    for text in texts:
        text = rest + text
        # A CR at the very end may be half of a CRLF.
        end = (text.rfind("\n") + 1) or (text.rfind("\r", 0, -1) + 1)
        rest = text[end:]
        if end:
            yield text[:end]
        if len(rest) > MAX_ROW_CHARACTERS:
            raise LineTooLong
    if rest := rest.removesuffix("\x1a"):  # Windows' `copy a+b` ends a file with Ctrl-Z.
        yield rest


def line_ends(text: str) -> int:
    count = text.count("\n")
    return count + text.count("\r") - text.count("\r\n") if "\r" in text else count

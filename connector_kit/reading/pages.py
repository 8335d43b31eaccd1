"""One page of an export, in bounded memory. Documents stay the bytes that the server sent."""

import json
import re
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import IO, Any, Generic, TypeVar

import msgspec
from msgspec import Raw

from connector_kit.catalog import StreamId
from connector_kit.files import writing

T = TypeVar("T")

# Convex caps a page at 64 MiB, or only by count, and never splits a commit.
_IN_MEMORY_BYTES = 8 * 2**20
ONE_RUN_BYTES = 2 * 2**20  # Decoding takes several times the room of the text.
_RUN_BYTES = 2**20
_BATCH_REVISIONS = 1024
_PUNCTUATION = re.compile(r"[ \t\r\n]*([][{}:,]?)[ \t\r\n]*")
_FIRST_NAME = re.compile(r'\s*\{\s*"\w+"')


class Revision(msgspec.Struct, gc=False):
    """One version of a document, or its delete. The data sync API sends this very shape."""

    ts: int
    value: Raw
    table: str
    component: str
    deleted: bool | None  # `list_snapshot` does not say.
    id: str = ""

    @property
    def owner(self) -> StreamId:
        return (self.component or None, self.table)


class PageFile(tempfile.SpooledTemporaryFile[bytes]):
    def __init__(self) -> None:
        super().__init__(_IN_MEMORY_BYTES)

    def writelines(self, chunks: Iterable[Any]) -> None:
        for chunk in chunks:  # Before Python 3.13, the base class spills only after the last.
            with writing("a large page"):
                self.write(chunk)


class Page(Generic[T]):
    """A reply's `values` as short batches, and its other members as `head`.

    `understood` surrounds all decoding, which raises `ValueError` for what is no such page.
    """

    def __init__(
        self,
        file: IO[bytes],
        head: type[T],
        decode: Callable[[bytes], list[Revision]],
        understood: Callable[[], AbstractContextManager[None]],
    ) -> None:
        weakref.finalize(self, file.close)
        self._file, self._decode, self._understood = file, decode, understood
        self._values = b""
        self._runs: list[tuple[int, int]] = []
        self.size = file.seek(0, 2)
        file.seek(0)
        with understood():
            if self.size <= ONE_RUN_BYTES:
                members = msgspec.json.decode(file.read(), type=dict[str, Raw])
                self._values = bytes(members.pop("values", b"null"))
                self.head = msgspec.json.decode(msgspec.json.encode(members), type=head)
                file.close()
            else:
                others, self._runs = _Scanner(file).index()
                self.head = msgspec.convert(others, head)

    def runs(self) -> Iterator[list[Revision]]:
        """All the revisions of a small page, else about 1 MiB at a time.

        A page can be read once, so that one which is still referred to holds nothing.
        """
        values, self._values = self._values, b""
        if values:
            yield self._revisions(values)
        for start, end in self._runs:
            self._file.seek(start)
            yield self._revisions(b"[%b]" % self._file.read(end - start))
        self._file.close()

    def batches(self, table: StreamId) -> Iterator[list[Revision]]:
        """The revisions of one table, since servers have ignored the filter in a request."""
        component, name = table[0] or "", table[1]
        for run in self.runs():
            yield from in_batches([r for r in run if r.table == name and r.component == component])

    def _revisions(self, array: bytes) -> list[Revision]:
        # A line break would split a record. In JSON it can only be space between tokens.
        array = array.replace(b"\n", b" ").replace(b"\r", b" ")
        with self._understood():
            if not array.isascii():
                array.decode()  # msgspec does not check the text of what it skips.
            return self._decode(array)


def in_batches(revisions: list[Revision]) -> Iterator[list[Revision]]:
    for start in range(0, len(revisions), _BATCH_REVISIONS):
        yield revisions[start : start + _BATCH_REVISIONS]


class _Scanner:
    """Finds where the values of a large page begin and end, holding a few at a time."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._text = ""  # As Latin-1, so that a character is a byte.
        self._text_offset = 0
        self._at = 0
        self._parse = json.JSONDecoder().raw_decode

    def index(self) -> tuple[dict[str, Any], list[tuple[int, int]]]:
        """The members other than `values`, and the byte ranges of runs of its elements."""
        others: dict[str, Any] = {}
        runs = None
        mark = self._punctuation("{")
        while mark != "}":
            name = str(self._value())
            self._punctuation(":")
            if name == "values":
                runs = list(self._runs())
            else:
                others[name] = self._value()
            mark = self._punctuation(",", "}")
        if runs is None:
            raise ValueError("The page has no values.")
        return others, runs

    def _runs(self) -> Iterator[tuple[int, int]]:
        self._punctuation("[")
        mark, start = self._punctuation("]", ""), self._offset
        while mark != "]":
            is_run = self._offset == start and self._skip_a_run()
            if not is_run:
                self._value()
            end = self._offset
            mark = self._punctuation(",", "]")
            if is_run or mark == "]" or end - start >= _RUN_BYTES:
                yield start, end
                start = self._offset

    def _skip_a_run(self) -> bool:
        """Many times quicker than parsing each value. It guesses where a later one starts, from
        how this one does. The guess is right if, and only if, the text up to there is whole values.
        """
        if len(self._text) - self._at < _RUN_BYTES:
            self._read_more()
        opening = _FIRST_NAME.match(self._text, self._at)
        end = self._text.rfind(f",{opening[0]}", self._at, self._at + _RUN_BYTES) if opening else -1
        if end < 0:
            return False
        try:
            msgspec.json.decode(f"[{self._text[self._at : end]}]".encode("latin-1"), type=Raw)
        except msgspec.DecodeError:
            return False
        self._at = end
        return True

    @property
    def _offset(self) -> int:
        return self._text_offset + self._at

    def _punctuation(self, *allowed: str) -> str:
        """Takes one of these marks. With "" among them, it may take none."""
        while True:
            match = _PUNCTUATION.match(self._text, self._at)
            assert match is not None
            if match.end() < len(self._text) or not self._read_more():
                break
        if match[1] in allowed:
            self._at = match.end()
            return match[1]
        if "" not in allowed:
            raise ValueError("The page is not JSON.")
        return ""

    def _value(self) -> Any:
        while True:
            try:
                value, end = self._parse(self._text, self._at)
                if end < len(self._text):  # Else it may be the front of a number.
                    self._at = end
                    return value
            except json.JSONDecodeError:
                pass
            # A document is at most 1 MiB to Convex, and escapes can make it six times that.
            if len(self._text) - self._at > 32 * _RUN_BYTES or not self._read_more():
                raise ValueError("The page is not JSON.")

    def _read_more(self) -> bool:
        more = self._file.read(2 * _RUN_BYTES)
        self._text_offset += self._at
        self._text, self._at = self._text[self._at :] + more.decode("latin-1"), 0
        return bool(more)

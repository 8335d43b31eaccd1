"""A path or stdin as chunks of bytes: unzipped, and refused if it is a kind we do not read."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import PurePath
from typing import IO, TYPE_CHECKING

from connector_kit.errors import quoted
from destination_ingress.sources.files.base import Findings, Format
from destination_ingress.sources.tables import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

STDIN = "-"
CHUNK_BYTES = 2**18
_SUFFIXES: dict[str, Format] = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "json",
    ".parquet": "parquet",
}
_SAVE_AS_CSV = 'Open it, save the sheet that you want as "CSV UTF-8", and load that'
_UNPACK = "Unpack it, or pipe its content into `load -`. Only gzip is read as it is"
_FOREIGN = [
    (
        rb"PK\x03\x04.*?(\[Content_Types\]\.xml|xl/|opendocument\.spreadsheet|\.iwa)",
        f"a workbook. {_SAVE_AS_CSV}",
    ),
    (rb"\xd0\xcf\x11\xe0", f"an Excel 97 workbook, or one with a password. {_SAVE_AS_CSV}"),
    (rb"PK\x03\x04", f"a ZIP archive. {_UNPACK}"),
    (rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", f"compressed with bzip2, xz or zstd. {_UNPACK}"),
    (rb".{257}ustar[\x00 ]", f"a tar archive. {_UNPACK}"),
    (rb"SQLite format 3\x00", "a SQLite database. Pass a cursor to `load` in Python"),
    (rb"%PDF-\d", "a PDF. Export the table as CSV"),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)",
        "a web page or XML. If it is a download, check that it worked. Export a table as CSV",
    ),
]


class Opened:
    """The file's content, of which `head` has been looked at."""

    def __init__(self, path: str, stack: ExitStack, findings: Findings) -> None:
        self._file: IO[bytes] | gzip.GzipFile = stack.enter_context(_open(path))
        self.seekable_file = self._file if path != STDIN and self._file.seekable() else None
        self.head = self._read()
        if self.head.startswith(b"\x1f\x8b"):
            findings.form.append("gzipped")
            self._file = gzip.GzipFile(fileobj=_Rewound(self.head, self._file))
            self.head, self.seekable_file = self._read(), None
        for signature, complaint in _FOREIGN:
            if re.match(signature, self.head, re.DOTALL):
                raise InputError(f"It is {complaint}.")

    def chunks(self) -> Iterator[bytes]:
        yield self.head
        yield from iter(self._read, b"")

    def _read(self) -> bytes:
        try:
            return self._file.read(CHUNK_BYTES)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError("Its gzip data is cut off or damaged. Fetch the file again.") from None
        except OSError as error:
            raise InputError(f"The operating system reported: {error.strerror}.") from None


class _Rewound(io.RawIOBase):
    """A pipe cannot seek back to the bytes that told us it is gzip."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._head.read(len(view)) or self._rest.read(len(view))
        view[: len(data)] = data
        return len(data)


def _open(path: str) -> IO[bytes]:
    if path == STDIN and os.isatty(0):
        raise InputError("It is a terminal. Pipe the rows in, or name a file.")
    try:
        return open(0 if path == STDIN else path, "rb", closefd=path != STDIN)
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from None


def label(path: str) -> str:
    return "stdin" if path == STDIN else quoted(path)


def format_by_name(path: str) -> Format | None:
    return _SUFFIXES.get(_unzipped(path).suffix.lower())


def bare_name(path: str) -> str:
    """`exports/orders.csv.gz` is `orders`."""
    name = _unzipped(path)
    return name.stem if name.suffix.lower() in {*_SUFFIXES, ".txt"} else name.name


def _unzipped(path: str) -> PurePath:
    return PurePath(re.sub(r"(?i)\.gz$", "", path))

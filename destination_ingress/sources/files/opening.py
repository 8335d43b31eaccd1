"""A file as chunks of bytes: fetched, unzipped, and refused if it is a kind we do not read."""

import gzip
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

from destination_ingress.sources.files.base import BLOCK_SIZE, Findings, Format
from destination_ingress.sources.files.locations import STDIN, Location
from destination_ingress.sources.files.working_copy import temporary_file
from destination_ingress.sources.tables import InputError

_BINARY: dict[bytes, Format] = {
    rb"PAR1[^a-zA-Z0-9].*\x00": "parquet",
    rb"\xd0\xcf\x11\xe0": "excel",
    rb"PK\x03\x04.*?(\[Content_Types\]\.xml|xl/|opendocument\.spreadsheet)": "excel",
}
_UNPACK = "Unpack it, or pipe its content into `load -`. Only gzip is read as it is"
_FOREIGN = {
    rb"PK\x03\x04.*?\.iwa": "a Numbers document. Export it for Excel, or as CSV",
    rb"PK\x03\x04": f"a ZIP archive. {_UNPACK}",
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": f"compressed with bzip2, xz or zstd. {_UNPACK}",
    rb".{257}ustar[\x00 ]": f"a tar archive. {_UNPACK}",
    rb"SQLite format 3\x00": "a SQLite database. Use `sync --source sqlite:///FILE`",
    rb"%PDF-\d": "a PDF. Export the table as CSV",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|!--|html|head|body|div|h1|\?xml|table|error)\b": (
        "a web page or XML. If it is a download, check that it worked. Export a table as CSV"
    ),
    rb"(\xef\xbb\xbf)?\s*```": "in a Markdown code fence. Delete the lines with ```",
}


class OpenFile:
    """A file's content, which can be gone through any number of times."""

    def __init__(self, location: Location, stack: ExitStack, findings: Findings) -> None:
        self._stack = stack
        self._file: IO[bytes] | gzip.GzipFile = _open(location, stack)
        for _ in range(2):  # A server may gzip a gzipped file.
            if next(self.chunks()).startswith(b"\x1f\x8b"):
                findings.form.append("gzipped")
                self._file.seek(0)
                self._file = gzip.GzipFile(fileobj=self._file, mode="rb")
        head = next(self.chunks())
        self.format = next((f for s, f in _BINARY.items() if re.match(s, head, re.DOTALL)), None)
        for signature, complaint in _FOREIGN.items():
            if not self.format and re.match(signature, head, re.DOTALL):
                raise InputError(f"It is {complaint}.")

    def chunks(self) -> Iterator[bytes]:
        self._file.seek(0)
        yield self._read()
        yield from iter(self._read, b"")

    def on_disk(self) -> IO[bytes]:
        if isinstance(self._file, gzip.GzipFile):
            return temporary_file(self.chunks(), self._stack)
        return self._file

    def _read(self) -> bytes:
        try:
            return self._file.read(BLOCK_SIZE)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError("Its gzip data is cut off or damaged. Fetch the file again.") from None
        except OSError as error:
            raise InputError(f"The operating system reported: {error.strerror}.") from None


def _open(location: Location, stack: ExitStack) -> IO[bytes]:
    """A download or a pipe is saved first, so that one that fails is not read at all."""
    address = location.address
    if location.scheme != "file":
        from destination_ingress.sources.files.downloads import http_chunks, s3_chunks

        fetch = http_chunks if location.scheme == "http" else s3_chunks
        return temporary_file(fetch(address), stack)
    if address == STDIN and os.isatty(0):
        raise InputError("It is a terminal. Pipe the rows in, or name a file.")
    try:
        file = open(0 if address == STDIN else address, "rb", closefd=address != STDIN)  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the path.") from None
    stack.enter_context(file)
    if address != STDIN and file.seekable():
        return file
    return temporary_file(iter(lambda: file.read(BLOCK_SIZE), b""), stack)

"""The input as blocks of whole UTF-8 lines."""

import codecs
import contextlib
import errno
import io
import json
import os
import select
import sys
from collections.abc import Iterable, Iterator
from itertools import chain

from connector_kit.errors import ConfigError
from destination_ingress.records.json_text import LONG_BYTES

MAX_LINE_BYTES = 64 * 2**20
BLOCK_BYTES = 2**20  # Spreads the fixed cost of a block. More would take too much memory to scan.
_PIPE_BYTES = 2**20  # The most that Linux grants by default.


class UnreadableLine(Exception):
    """The next line cannot be read. The text completes "Line 7 of the input ..."."""


def read_stdin() -> Iterator[bytes]:
    """Whatever has arrived, without waiting for more, so that a quiet source is answered."""
    # Checked at once, since the next file or socket to be opened would take a closed one's place.
    if sys.stdin is None:
        raise _unreadable_stdin("it is closed")
    try:
        return read_descriptor(sys.stdin.fileno())
    except io.UnsupportedOperation:  # A Python caller has put its own in place.
        return iter(sys.stdin.buffer)


def read_descriptor(descriptor: int) -> Iterator[bytes]:
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):  # Not a pipe.
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    while True:
        try:
            chunk = os.read(descriptor, BLOCK_BYTES)
        except BlockingIOError:  # Some parents, such as Node.js, hand over a pipe that never waits.
            select.select([descriptor], [], [])
            continue
        except OSError as error:
            is_closed = error.errno == errno.EBADF
            raise _unreadable_stdin("it is closed" if is_closed else str(error.strerror)) from None
        if not chunk:
            return
        yield chunk


def _unreadable_stdin(cause: str) -> ConfigError:
    return ConfigError(
        f"Cannot read stdin: {cause}. Pipe in the output of a source's `read` command."
    )


def blocks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks of lines, each with its newline, which only the last line of all may lack.

    A line that gathers to `LONG_BYTES` is a block of its own, and is held in memory just once.
    """
    unfinished = io.BytesIO()
    for chunk in _as_utf8(iter(chunks)):
        first_end, last_end = chunk.find(b"\n") + 1, chunk.rfind(b"\n") + 1
        length = unfinished.tell() + (first_end - 1 if first_end else len(chunk))
        if length > MAX_LINE_BYTES:
            raise UnreadableLine(
                f"is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. Leave the oversized "
                "field out at the source, and check that each message ends with a newline"
            )
        view = memoryview(chunk)
        if first_end:
            cut = first_end if length >= LONG_BYTES else last_end
            unfinished.write(view[:cut])
            yield unfinished.getvalue()
            unfinished = io.BytesIO()
            if cut < last_end:
                yield chunk[cut:last_end]
        unfinished.write(view[last_end:])
    if unfinished.tell():
        yield unfinished.getvalue()


def _as_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """PowerShell's `>` saves UTF-16, which would otherwise pass for lines to skip."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= 4:
            break
    encoding = json.detect_encoding(head)
    if encoding.startswith("utf-8"):
        yield from chain([head], chunks)
        return
    try:
        for text in codecs.iterdecode(chain([head], chunks), encoding, "surrogatepass"):
            # Half a surrogate pair becomes the JSON escape that stands for it.
            yield text.encode("utf-8", "backslashreplace")
    except UnicodeDecodeError:
        raise UnreadableLine(
            f"is cut or damaged {encoding.upper()} text. Save the input again, as UTF-8"
        ) from None

"""The input as blocks of whole UTF-8 lines."""

import codecs
import contextlib
import json
import os
import sys
from collections.abc import Iterable, Iterator
from itertools import chain

MAX_LINE_BYTES = 64 * 2**20
BLOCK_BYTES = 2**19  # Large enough to spread the cost of a block, small enough for the CPU's cache.
_PIPE_BYTES = 2**20  # The most that Linux grants by default.


class UnreadableLine(Exception):
    """The next line cannot be read. The text completes "Line 7 of the input ..."."""


def read_stdin() -> Iterator[bytes]:
    """Whatever has arrived, without waiting for more, so that a quiet source is answered."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):  # Not a pipe.
            fcntl.fcntl(0, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    while chunk := os.read(0, BLOCK_BYTES):
        yield chunk


def blocks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks of lines, each with its newline, which only the last line of all may lack."""
    unfinished: list[bytes] = []
    length = 0
    for chunk in _as_utf8(iter(chunks)):
        end = chunk.rfind(b"\n")
        length += len(chunk) if end < 0 else chunk.find(b"\n")
        if length > MAX_LINE_BYTES:
            raise UnreadableLine(
                f"is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB. Leave the oversized "
                "field out at the source, and check that each message ends with a newline"
            )
        if end < 0:
            unfinished.append(chunk)
            continue
        block = b"".join([*unfinished, memoryview(chunk)[: end + 1]])
        unfinished = [chunk[end + 1 :]]
        length = len(unfinished[0])
        yield block
    if length:
        yield b"".join(unfinished)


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

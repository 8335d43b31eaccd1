"""Document ids.

Like Convex's they are 32 characters that carry the table's number and a checksum, and they do not
sort in creation order. The layout is our own.
"""

import random
import re
import zlib

_ID = re.compile(r"[0-9a-f]{32}")
# A generator of its own, so that a test which seeds `random` cannot make an id repeat.
_RANDOM = random.Random()


def new_id(table_number: int) -> str:
    head = f"{table_number:06x}{_RANDOM.getrandbits(88):022x}"
    return head + _checksum(head)


def table_number_of(text: str) -> int | None:
    """None when the text is not an id."""
    if _ID.fullmatch(text) and text[28:] == _checksum(text[:28]):
        return int(text[:6], 16)
    return None


def _checksum(head: str) -> str:
    return f"{zlib.crc32(head.encode()) & 0xFFFF:04x}"

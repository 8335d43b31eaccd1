"""Document ids, in Convex's encoding, so that ids from a real export can be imported.

An id is base 32 of: the table's number as a varint, 16 random bytes, and a 2-byte checksum.
"""

import random
import re
import zlib
from itertools import accumulate

_ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"
_PAIRS = [first + second for first in _ALPHABET for second in _ALPHABET]
_AS_DIGITS = str.maketrans(_ALPHABET, "0123456789abcdefghijklmnopqrstuv")
_ID = re.compile(f"[{_ALPHABET}]{{31,37}}")
_RANDOM_BYTES = 16
# Files of format version 1 hold these: the number, random digits and a checksum, all in hex.
_VERSION_1_ID = re.compile(r"[0-9a-f]{32}")
# A generator of its own, so that a test which seeds `random` cannot make an id repeat.
_RANDOM = random.Random()


def new_id(table_number: int) -> str:
    return _encoded(table_number, _RANDOM.randbytes(_RANDOM_BYTES))


def table_number_of(text: str) -> int | None:
    """None when the text is not an id."""
    if not _ID.fullmatch(text):
        return None
    if _VERSION_1_ID.fullmatch(text):
        checksum = zlib.crc32(text[:28].encode()) & 0xFFFF
        return int(text[:6], 16) if checksum == int(text[28:], 16) else None
    length, spare_bits = divmod(len(text) * 5, 8)
    raw = (int(text.translate(_AS_DIGITS), 32) >> spare_bits).to_bytes(length)
    varint, unique = raw[: -_RANDOM_BYTES - 2], raw[-_RANDOM_BYTES - 2 : -2]
    number = sum((byte & 0x7F) << (7 * place) for place, byte in enumerate(varint))
    return number if 0 < number < 2**32 and _encoded(number, unique) == text else None


def _encoded(number: int, unique: bytes) -> str:
    raw = bytearray()
    while number > 0x7F:
        raw.append(number & 0x7F | 0x80)
        number >>= 7
    raw.append(number)
    raw += unique
    # Fletcher's checksum, with sums that wrap at 256.
    raw += bytes((sum(raw) & 0xFF, sum(accumulate(raw)) & 0xFF))
    bits = len(raw) * 8
    padded = int.from_bytes(raw) << (-bits % 10)
    shifts = range((bits - 1) // 10 * 10, -1, -10)
    return "".join([_PAIRS[padded >> shift & 0x3FF] for shift in shifts])[: (bits + 4) // 5]

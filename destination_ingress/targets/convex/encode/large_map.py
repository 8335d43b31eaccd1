"""A map of bytes that may outgrow memory, for keys that are seldom asked for again."""

from itertools import compress, pairwise

import msgspec
import numpy as np

from connector_kit.scratch import Scratch
from destination_ingress.targets.convex.encode.spans import Integers

_MEMORY_BYTES = 16 * 2**20
_ENTRY_BYTES = 130  # Python's own, beside the key and the value.
_BUCKETS = 1024
_FILTER_BITS = 27
_SCHEMA = """
    CREATE TABLE pages (bucket INTEGER, page BLOB);
    CREATE INDEX by_bucket ON pages (bucket);
    CREATE TABLE postponed (keys BLOB, "values" BLOB);
"""
_SEARCH = "SELECT page FROM pages WHERE bucket = ? AND instr(page, ?) ORDER BY rowid DESC LIMIT ?"
_decode_page = msgspec.msgpack.Decoder(dict[bytes, bytes]).decode


class LargeMap:
    """Recent entries are in memory. Older ones go to disk by the page, which is far cheaper than
    by the row, and a Bloom filter says which keys are worth looking for there."""

    def __init__(self, what: str) -> None:
        self._recent: dict[bytes, bytes] = {}
        self._size = 0
        self._postponed = 0
        self._scratch = Scratch(what, _SCHEMA)
        self._filter: Integers | None = None

    def update_later(self, keys: bytes, values: bytes) -> None:
        """Each has one to a line. They cost next to nothing until something is looked for."""
        self._scratch.run("INSERT INTO postponed VALUES (?, ?)", keys, values)
        self._postponed += 1

    def find(self, keys: list[bytes]) -> dict[bytes, bytes]:
        for row in range(1, self._postponed + 1):
            (lines,) = self._scratch.run("SELECT * FROM postponed WHERE rowid = ?", row)
            self.update(dict(zip(*map(bytes.splitlines, lines), strict=True)))
        if self._postponed:
            self._scratch.run("DELETE FROM postponed")
            self._postponed = 0
        found = {key: self._recent[key] for key in self._recent.keys() & keys}
        if self._filter is not None:
            places, bits = _filter_bits(_hashes(keys))
            for key in compress(keys, (self._filter.take(places) & bits == bits).tolist()):
                if key not in found and (value := self._from_disk(key)) is not None:
                    found[key] = value
        return found

    def update(self, entries: dict[bytes, bytes]) -> None:
        before = len(self._recent)
        self._recent |= entries
        each = _ENTRY_BYTES + len(b"".join([*entries, *entries.values()])) // len(entries)
        self._size += (len(self._recent) - before) * each
        if self._size > _MEMORY_BYTES:
            self._move_to_disk()

    def _move_to_disk(self) -> None:
        keys, values = np.array([*self._recent], object), np.array([*self._recent.values()], object)
        hashes = _hashes([*self._recent])
        if self._filter is None:
            self._filter = np.zeros(2**_FILTER_BITS // 64, np.uint64)
        np.bitwise_or.at(self._filter, *_filter_bits(hashes))
        buckets = (hashes % _BUCKETS).astype(np.uint16)
        order = buckets.argsort(kind="stable")
        keys, values = keys.take(order), values.take(order)
        edges = pairwise(buckets.take(order).searchsorted(range(_BUCKETS + 1)).tolist())
        pages = (dict(zip(keys[a:b].tolist(), values[a:b].tolist(), strict=True)) for a, b in edges)
        rows = enumerate(map(msgspec.msgpack.encode, pages))
        self._scratch.run_many("INSERT INTO pages VALUES (?, ?)", rows)
        self._recent, self._size = {}, 0

    def _from_disk(self, key: bytes) -> bytes | None:
        for limit in (1, -1):  # The first page that holds these bytes may hold them in a value.
            pages = self._scratch.run(_SEARCH, hash(key) % _BUCKETS, key, limit)
            if not pages:
                break
            for (page,) in pages:
                if (value := _decode_page(page).get(key)) is not None:
                    return value
        return None


def _hashes(keys: list[bytes]) -> Integers:
    return np.fromiter(map(hash, keys), np.int64, len(keys)).view(np.uint64)


def _filter_bits(hashes: Integers) -> tuple[Integers, Integers]:
    """For each, one word of the filter, and four bits in it."""
    bits = np.bitwise_or.reduce([np.uint64(1) << (hashes >> at & 63) for at in (10, 16, 22, 28)])
    return (hashes >> 64 - _FILTER_BITS + 6).view(np.intp), bits

"""What a table's rows hold, learned by reading them."""

import math
from collections.abc import Iterable, Iterator

import msgspec

from connector_kit.catalog import KeyPaths
from destination_ingress.records.data import key_values
from destination_ingress.targets.convex.encode.keys import key_of
from destination_ingress.targets.convex.encode.seen import kind_of

_SYSTEM_FIELDS = {"_id", "_creationTime"}
_MOST_FIELDS = 20_000  # More than are ever remembered, so one that is not ours is among them.


class Survey:
    """With a key, the rows that hold it are ours. With none, any row may be."""

    def __init__(self, key: KeyPaths) -> None:
        self.key = key
        self.keyed = 0
        self.keyless = 0
        self.oldest, self.newest = math.inf, 0.0
        self.key_kinds: list[set[str]] = [set() for _ in key]
        self._keyed_fields: set[str] = set()
        self._keyless_fields: set[str] = set()
        self._common: set[str] | None = None

    @property
    def keyed_fields(self) -> set[str]:
        return self._keyed_fields - _SYSTEM_FIELDS

    @property
    def fields(self) -> set[str]:
        return (self._keyed_fields | self._keyless_fields) - _SYSTEM_FIELDS

    @property
    def common_fields(self) -> set[str]:
        """Those of every row that may be ours."""
        return (self._common or set()) - _SYSTEM_FIELDS

    def of(self, pages: Iterable[list[bytes]]) -> "Survey":
        for _page in self.watching(pages):
            pass
        return self

    def watching(self, pages: Iterable[list[bytes]]) -> Iterator[list[bytes]]:
        """For a caller that reads the table anyway."""
        for page in pages:
            for row in map(msgspec.json.decode, page):
                if key_of(row, self.key) is None:
                    self.keyless += 1
                    fields = self._keyless_fields
                else:
                    self.keyed += 1
                    fields = self._keyed_fields
                    for kinds, part in zip(self.key_kinds, key_values(row, self.key), strict=True):
                        if kind := kind_of(part):
                            kinds.add(kind)
                if len(fields) < _MOST_FIELDS:
                    fields.update(row)
                if fields is self._keyed_fields or not self.key:
                    self._common = set(row) if self._common is None else self._common & row.keys()
                created = row.get("_creationTime", 0)
                self.oldest, self.newest = min(self.oldest, created), max(self.newest, created)
            yield page

"""What a table's rows hold, learned by reading them."""

import math
from collections.abc import Iterable, Iterator

import msgspec

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Payload
from destination_ingress.records.data import key_values
from destination_ingress.targets.convex.deployment.row_ids import IdsFile, RowIds
from destination_ingress.targets.convex.encode.documents import as_exported, as_stored, digests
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


def fields_under(keys: Iterable[bytes], pages: Iterable[list[bytes]], key: KeyPaths) -> set[str]:
    """Those of the rows that have one of these keys."""
    wanted, fields = RowIds(IdsFile()), set[str]()
    wanted.put((each, "wanted") for each in keys)
    for page in pages:
        rows = {key_of(row, key) or b"": row for row in as_exported(page)}
        fields.update(*(rows[each] for each in wanted.of_keys(rows)))
    return fields


def count_stored(
    payloads: list[Payload], pages: Iterable[list[bytes]], id_field: str | None
) -> tuple[int, int]:
    """How many of the distinct records are rows already, and how many there are."""
    sent = set(digests(as_stored([payload.body for payload in payloads]), id_field))
    held: set[bytes] = set()
    for page in pages:
        held |= sent.intersection(digests(as_exported(page), id_field))
    return len(held), len(sent)

"""What a write takes from the deployment's write budget, estimated from a sample of its rows.

The constants were measured on Convex's server. Every row is taken to be new, since only the server
knows which are not: an identical row costs nothing, and an update about as much as a new row, plus
a second entry in each index whose values it changes.
"""

import random
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate, chain
from typing import Any, NamedTuple

import msgspec

from connector_kit.catalog import KeyPaths
from destination_ingress.records import Json
from destination_ingress.records.data import key_values
from destination_ingress.targets.convex.plan.values import convex_size

_PER_ROW = 292  # Beside its size by Convex's own measure.
_PER_INDEX_ENTRY = 100  # Beside the size of the indexed values.
_PER_DELETE = 250  # With the upsert that goes before it.


class TableWrite(NamedTuple):
    table: str
    key: KeyPaths  # Empty for a plain append.
    documents: Sequence[Json]  # A delete's entry has two lines: an upsert, and then the delete.


class WriteCost:
    def __init__(self, schema: Mapping[str, Any]) -> None:
        """`schema` is the answer of `get_schema`."""
        self._indexes = {table["tableName"]: _indexes(table) for table in schema.get("tables", [])}
        self._random = random.Random(0)

    def estimate(self, tables: Sequence[TableWrite], *, samples: int) -> float:
        documents = list(chain.from_iterable(rows.documents for rows in tables))
        ends = list(accumulate(len(rows.documents) for rows in tables))

        def cost(number: int) -> int:
            return self._exact(tables[bisect_right(ends, number)], bytes(documents[number]))

        if len(documents) <= samples:
            return sum(map(cost, range(len(documents))))
        # One row is drawn from each equal stretch of a rough cost, and corrects that stretch. So a
        # rare large row is neither missed nor taken for the rule.
        rough = list(accumulate([_PER_ROW + length for length in map(len, documents)]))
        stretch = rough[-1] / samples
        drawn = [bisect_right(rough, (n + self._random.random()) * stretch) for n in range(samples)]
        return stretch * sum(cost(n) / (_PER_ROW + len(documents[n])) for n in drawn)

    def _exact(self, rows: TableWrite, text: bytes) -> int:
        if b"\n" in text:
            return _PER_DELETE
        document = msgspec.json.decode(text)
        indexes = self._indexes.get(rows.table, []) + [rows.key] * bool(rows.key)
        values = sum(convex_size(part) for index in indexes for part in key_values(document, index))
        return _PER_ROW + convex_size(document) + _PER_INDEX_ENTRY * len(indexes) + values


def _indexes(table: Mapping[str, Any]) -> list[KeyPaths]:
    """Each index ends in `_creationTime`, which the fixed cost of an entry covers."""
    return [
        tuple(tuple(field.split(".")) for field in index["fields"] if field != "_creationTime")
        for kind in ("indexes", "stagedDbIndexes")
        for index in table.get(kind) or []
    ]

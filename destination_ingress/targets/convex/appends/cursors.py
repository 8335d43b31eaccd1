"""The cursors of records, read without parsing the rest."""

from typing import Any

import msgspec

from destination_ingress.records import Json

Highest = tuple[bool, Any]  # Text and numbers are each compared among themselves.


class Cursors:
    def __init__(self, path: tuple[str, ...]) -> None:
        shape: Any = Any
        for name in reversed(path):
            fields = [("inner", shape | None, None)]
            shape = msgspec.defstruct("Step", fields, rename={"inner": name}, gc=False)
        self._depth = len(path)
        self._decode = msgspec.json.Decoder(list[shape]).decode

    def highest(self, records: list[Json]) -> Highest | None:
        """None if no record has a cursor."""
        try:
            values = self._decode(b"[%b]" % b",".join(records))
        except (msgspec.DecodeError, RecursionError):  # As for NaN, which is no JSON.
            each = (self.highest([record]) for record in records if len(records) > 1)
            return max(filter(None, each), default=None)
        for _ in range(self._depth):
            values = [value.inner for value in values if value is not None]
        if texts := [value for value in values if type(value) is str]:
            return True, max(texts)
        numbers = [value for value in values if type(value) in (int, float)]
        return (False, max(numbers)) if numbers else None

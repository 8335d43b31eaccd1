"""What this run's documents hold, as far as the guards need to know."""

import re
from collections.abc import Iterable
from typing import Any

from destination_ingress.records import Payload
from destination_ingress.records.json_text import MAX_EXACT_INTEGER, key_values
from destination_ingress.targets.convex.modes.documents import as_stored
from destination_ingress.targets.convex.plan.table import TablePlan

_HASH = re.compile("[0-9a-f]{64}")
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,400})(\.[0-9]+)?")


def kind_of(value: Any) -> str | None:
    if type(value) is not str:
        return (
            None
            if value is None
            else {float: "number", int: "number", bool: "boolean"}.get(type(value), "other")
        )
    if _HASH.fullmatch(value):
        return "hash"
    if _NUMBER.fullmatch(value):
        return "number" if abs(float(value)) >= MAX_EXACT_INTEGER else "numeric text"
    return "text"


class Written:
    def __init__(self, plan: TablePlan) -> None:
        self._plan = plan
        self.fields: set[str] | None = set()
        self.key_kinds: list[set[str]] = [set() for _ in plan.key]
        self.unmatched_rules: set[str] = set()
        self.matched_rules: set[str] = set()
        self.names = ""

    def add(self, payloads: Iterable[Payload]) -> None:
        for document in as_stored([p.body for p in payloads]):
            assert self.fields is not None
            self.fields.update(document)
            for kinds, value in zip(
                self.key_kinds, key_values(document, self._plan.key), strict=True
            ):
                kinds.update(filter(None, [kind_of(value)]))

"""A look at one stored row, to warn when this sync's keys would match none of the old ones."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import msgspec

from connector_kit.convex import ConvexAccess, connect
from connector_kit.errors import ConnectorError
from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from destination_ingress.records import Payload, payloads_by_stream
from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.mapping.stored_keys import stored_key
from destination_ingress.targets.convex.plan.old_rows import OldRows
from destination_ingress.targets.convex.plan.table import TablePlan

FirstRows = Callable[[str, int], list[bytes]]
_SECONDS_FOR_ONE = 3.0
_SECONDS_FOR_ALL = 10.0
_ABSENT = object()
_HASH = re.compile("[0-9a-f]{64}")
_LONG_INTEGER = re.compile("-?[0-9]{16,400}")
_KINDS = {float: "a number", int: "an int64", bool: "a boolean", list: "an array", str: "text"}


def impatient_reader(access: ConvexAccess, client: str, policy: RetryPolicy) -> FirstRows:
    """It tries once and logs nothing, since the sync does not depend on it."""
    from connector_kit.reading import TableReader  # Most syncs never read.

    silent = Output(lambda _line: None)
    timeout = min(policy.timeout_seconds, _SECONDS_FOR_ONE)
    once = RetryPolicy(timeout_seconds=timeout, deadline_seconds=0)
    return TableReader(
        connect(access, client=client, output=silent, policy=once), silent
    ).first_rows


class KeyDrift:
    """A table is looked at when its first record comes, so an idle stream costs no request."""

    def __init__(
        self,
        plans: Iterable[TablePlan],
        open_reader: Callable[[], FirstRows],
        report: Report,
        clock: Callable[[], float],
    ) -> None:
        self._waiting = {p.stream: p for p in plans if p.key and p.old_rows is OldRows.KEEP}
        self._open_reader = open_reader
        self._first_rows: FirstRows | None = None
        self._report = report
        self._clock = clock
        self._seconds_left = _SECONDS_FOR_ALL

    def look(self, payloads: list[Payload]) -> None:
        if not self._waiting:
            return
        for stream, group in payloads_by_stream(payloads).items():
            if (plan := self._waiting.pop(stream, None)) and (row := self._stored_row(plan.table)):
                self._compare(plan, row, stored_key(group[0].body, plan.key))

    def _stored_row(self, table: str) -> dict[str, Any] | None:
        start = self._clock()
        try:
            self._first_rows = self._first_rows or self._open_reader()
            rows = self._first_rows(table, 1)
            return msgspec.json.decode(rows[0], type=dict[str, Any]) if rows else None
        except (ConnectorError, msgspec.DecodeError):  # The other tables would fare no better.
            self._waiting.clear()
            return None
        finally:
            self._seconds_left -= self._clock() - start
            if self._seconds_left <= 0:
                self._waiting.clear()

    def _compare(self, plan: TablePlan, row: dict[str, Any], key: list[Any]) -> None:
        for path, new in zip(plan.key, key, strict=True):
            old, name = _value_at(row, path), field_label(path)
            if old is _ABSENT:
                finding = f"has no field {name}, which is in the primary key"
            elif old is not None and new is not None and _kinds(old).isdisjoint(_kinds(new)):
                finding = (
                    f"holds {min(_kinds(old))} in its key field {name}, and this sync sends "
                    f"{min(_kinds(new))}"
                )
            else:
                continue
            self._report.warn_once(
                plan.stream,
                f'a row of table "{plan.table}" {finding}. If the key has changed, no old row '
                "matches it, and each gets a duplicate. Refresh or clear the stream, or give the "
                'key its old name and type with "target" and "as" in the option streams.',
            )
            return


def _value_at(value: Any, path: FieldPath) -> Any:
    for name in path:
        value = value.get(name, _ABSENT) if type(value) is dict else _ABSENT
    return value


def _kinds(value: Any) -> set[str]:
    if type(value) is str and _HASH.fullmatch(value):
        return {"a hash"}
    if (
        type(value) is str
        and _LONG_INTEGER.fullmatch(value)
        and abs(int(value)) > MAX_EXACT_INTEGER
    ):
        return {"a number", "text"}  # Such an integer is stored as its digits.
    return {_KINDS.get(type(value), "an object")}

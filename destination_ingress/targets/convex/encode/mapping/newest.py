"""`dedup_winner: newest_cursor`: within a sync, a lower cursor never replaces a higher one."""

import json
import sqlite3
import weakref
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from hashlib import blake2b
from typing import Any, NamedTuple

from connector_kit.errors import ConfigError
from destination_ingress.records import Payload
from destination_ingress.records.cdc import DELETED_AT, is_delete
from destination_ingress.records.json_text import exact_reader, key_values
from destination_ingress.records.paths import field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.mapping.conversions import NUMBER_TEXT
from destination_ingress.targets.convex.encode.mapping.instants import finer_digits, microseconds
from destination_ingress.targets.convex.encode.mapping.stored_keys import stored_key
from destination_ingress.targets.convex.plan.table import TablePlan

_NONE, _NUMBER, _INSTANT, _TEXT = range(4)
_canonical = json.JSONEncoder(sort_keys=True).encode
_NO_CURSORS = "two records of one key have no value for its cursor {cursor}, so the later one wins."
_DIFFERENT_KINDS = (
    "two values of its cursor {cursor} are of different kinds and cannot be compared, so the "
    "later record wins."
)
_AS_TEXT = (
    "its cursor {cursor} is neither a number nor an ISO 8601 timestamp, so it is compared as text, "
    'and by that a record has lost. If such text does not sort by time, set dedup_winner to "last".'
)
# Debezium fills the columns that a delete lacks with 0 or 1970, and a row's version can restart.
_CURE = ' If the source sends its changes in order, as CDC does, set dedup_winner to "last".'
_OLD_DELETE = "a delete has a lower {cursor} than the row before it, so the row stays." + _CURE
_STAYS_DELETED = "a record after a delete has a lower {cursor}, so its row stays deleted." + _CURE


class _Mark(NamedTuple):
    """A record's cursor. It is kept as text, since SQLite's numbers would round a long one."""

    kind: int
    value: bytes
    is_delete: bool


class NewestCursor:
    def __init__(self, plans: Iterable[TablePlan], report: Report) -> None:
        keyed = [plan for plan in plans if plan.key]
        self._plans = {plan.stream: plan for plan in keyed if plan.stream.cursor}
        self._report = report
        for stream in (p.stream for p in keyed if not p.stream.cursor):
            report.warn_once(stream, "it has no cursor field, so the last record of a key wins.")
        # With no name, SQLite uses a temporary file once its 2 MB of cache are full.
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._database.executescript(
            "PRAGMA journal_mode = OFF; CREATE TABLE marks "
            "(key BLOB PRIMARY KEY, kind INTEGER, value BLOB, is_delete INTEGER) WITHOUT ROWID"
        )

    def winners(self, payloads: list[Payload]) -> list[Payload]:
        """An outdated record counts as stored, since the one that outranks it stands for it."""
        winners = []
        try:
            for payload in payloads:
                plan = self._plans.get(payload.record.stream)
                if plan is None or self._wins(payload, plan):
                    winners.append(payload)
                else:
                    self._report.count(plan.stream, stored=1)
        except sqlite3.OperationalError as error:
            raise ConfigError(
                f'dedup_winner "newest_cursor" cannot write its temporary file: {error}. Free some '
                "space, or set the environment variable TMPDIR to a folder that has it."
            ) from None
        return winners

    def _wins(self, payload: Payload, plan: TablePlan) -> bool:
        identity = _canonical([plan.table, stored_key(payload.body, plan.key)])
        key = blake2b(identity.encode(), digest_size=16).digest()
        cursor = plan.stream.cursor
        data = exact_reader.read_only(payload.record, {cursor[0], DELETED_AT})
        mark = _Mark(*_comparable(key_values(data, (cursor,))[0]), is_delete(data))
        execute = self._database.execute
        if execute("INSERT OR IGNORE INTO marks VALUES (?, ?, ?, ?)", (key, *mark)).rowcount:
            return True
        row = execute("SELECT kind, value, is_delete FROM marks WHERE key = ?", (key,)).fetchone()
        best = _Mark(*row)
        if mark.kind == _NONE:
            # A delete often carries only its key, and must not leave the row alive. Whatever
            # follows a delete with no cursor of its own is the row's new life.
            if not (best.kind == _NONE or mark.is_delete or best.is_delete):
                return False
            if best.kind == _NONE and not (mark.is_delete or best.is_delete):
                self._warn(plan, _NO_CURSORS)
            mark = best._replace(is_delete=mark.is_delete)
        elif mark.kind == best.kind:
            if _order(mark) < _order(best):
                if mark.is_delete != best.is_delete:
                    self._warn(plan, _OLD_DELETE if mark.is_delete else _STAYS_DELETED)
                elif mark.kind == _TEXT:
                    self._warn(plan, _AS_TEXT)
                return False
        elif best.kind != _NONE:
            self._warn(plan, _DIFFERENT_KINDS)
        execute("REPLACE INTO marks VALUES (?, ?, ?, ?)", (key, *mark))
        return True

    def _warn(self, plan: TablePlan, text: str) -> None:
        self._report.warn_once(plan.stream, text.format(cursor=field_label(plan.stream.cursor)))


def _comparable(value: Any) -> tuple[int, bytes]:
    if type(value) is not int and not isinstance(value, str):
        return _NONE, b""
    text = str(value)
    if NUMBER_TEXT.fullmatch(text):  # Sources send the longest numbers as text.
        try:
            return _NUMBER, str(Decimal(text)).encode()
        except InvalidOperation:  # An exponent of some twenty digits.
            return _NONE, b""
    if type(value) is not str or not text:  # NaN, an infinity, or an empty cell.
        return _NONE, b""
    if (micros := microseconds(text)) is None:
        return _TEXT, text.encode("utf-8", "surrogatepass")
    return _INSTANT, f"{micros} {finer_digits(text)}".encode()


def _order(mark: _Mark) -> Any:
    if mark.kind == _NUMBER:
        return Decimal(mark.value.decode())
    if mark.kind == _INSTANT:
        micros, finer = mark.value.split(b" ")
        return int(micros), finer
    return mark.value

"""`dedup_winner: newest_cursor`: within a sync, a lower cursor never replaces a higher one.

Most keys come once. So a cursor is only copied, as its JSON text, and is read when its key returns.
While cursors only rise, as most sources send them, not even the key is looked up.
"""

import re
from decimal import Decimal, InvalidOperation
from itertools import compress
from typing import Any

import msgspec

from connector_kit.catalog import Stream
from destination_ingress.records import Record
from destination_ingress.records.cdc import CDC_PREFIX, LOG_POSITIONS
from destination_ingress.records.data import exact_reader, key_values
from destination_ingress.records.paths import field_label
from destination_ingress.records.timestamps import NUMBER_TEXT, finer_digits, microseconds
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode import exact_json
from destination_ingress.targets.convex.encode.keys import Key
from destination_ingress.targets.convex.encode.large_map import LargeMap
from destination_ingress.targets.convex.plan.table import TablePlan

_NONE, _NUMBER, _INSTANT, _TEXT = range(4)
_DELETED = b"!"  # After the cursor of a delete. No JSON ends in it.
# Debezium fills the columns that a delete lacks with these.
_FILLERS = ((_NUMBER, 0), (_INSTANT, (0, "")))
_UNSORTED_DATE = re.compile(r"^\d\d?[-/. ]|[A-Za-z]{3}[,. ]+\d|[AP]M$")
_SORTS_AS_TEXT = re.compile(rb'\d+|"\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?(?P<zone>(?:Z|[-+][\d:]+)?")')
_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_canonical_lines = msgspec.json.Encoder(order="sorted").encode_lines
_CANNOT_COMPARE = "two values of its cursor {cursor} cannot be compared, so the later record wins."
_AS_TEXT = (
    "its cursor {cursor} is neither a number nor an ISO 8601 timestamp, so it is compared as text, "
    'and by that a record has lost. If such text does not sort by time, set dedup_winner to "last".'
)
_CURE = ' If the source sends its changes in order, set dedup_winner to "last".'
_OLD_DELETE = "a delete has a lower {cursor} than the row before it, so the row stays." + _CURE
_STAYS_DELETED = "a record after a delete has a lower {cursor}, so its row stays deleted." + _CURE


class NewestCursor:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._cursors = LargeMap("the cursor of each key")
        self._numbers: dict[Stream, int] = {}
        self._highest: dict[Stream, bytes | None] = {}  # None once the order is in doubt.
        self._is_a_log: dict[Stream, bool] = {}

    def winners(
        self,
        plan: TablePlan,
        records: list[Record],
        keys: list[Key],
        deletes: list[bool],
        texts: list[bytes | None],
    ) -> list[bool]:
        """An outdated record counts as stored, since the one that outranks it stands for it.

        `texts` are the cursors that are known already.
        """
        stream, wins = plan.stream, [True] * len(records)
        if plan.root.options.dedup_winner == "last" or not (stream.cursor and records):
            return wins
        if plan.may_repeat_its_key or self._is_in_log_order(stream, records, deletes):
            return wins
        ending = b"%d\n" % self._numbers.setdefault(stream, len(self._numbers))
        lines = _canonical_lines(keys).replace(b"\n", ending)
        pairs = zip(texts, records, strict=True)
        cursors = [text or _cursor_text(record, stream.cursor[0]) for text, record in pairs]
        rises = self._rises(stream, cursors)
        for index in compress(range(len(deletes)), deletes):
            cursors[index] += _DELETED
        if rises:
            self._cursors.update_later(lines, b"\n".join(cursors))
            return wins
        names = lines.splitlines()
        best, latest = self._cursors.find(names), dict(zip(names, cursors, strict=True))
        if best or len(latest) < len(names):
            for index, (name, cursor) in enumerate(zip(names, cursors, strict=True)):
                winner = self._winner(stream, best[name], cursor) if name in best else cursor
                wins[index] = winner is not None
                best[name] = winner or best[name]
            latest = best
            self._report.count(stream, stored=wins.count(False))
        self._cursors.update(latest)
        return wins

    def _rises(self, stream: Stream, cursors: list[bytes]) -> bool:
        """Whether the stream's cursors have all had one form, and have never fallen."""
        highest = self._highest.get(stream, cursors[0])
        self._highest[stream] = None
        if highest is None or not (form := _SORTS_AS_TEXT.fullmatch(highest)):
            return False
        texts, zone = [highest, *cursors], (form["zone"] or b"") + b"\n"
        joined = b"\n".join(texts) + b"\n"
        is_alike = joined.translate(_ZEROS) == (highest.translate(_ZEROS) + b"\n") * len(texts)
        if is_alike and joined.count(zone) == len(texts) and texts == sorted(texts):
            self._highest[stream] = texts[-1]
        return self._highest[stream] is not None

    def _is_in_log_order(self, stream: Stream, records: list[Record], deletes: list[bool]) -> bool:
        """Then a column says nothing of which change is newer: an update can set it back."""
        if stream not in self._is_a_log and False in deletes:
            positions = exact_reader.read_only(records[deletes.index(False)], LOG_POSITIONS)
            has_position = any(value is not None for value in positions.values())
            self._is_a_log[stream] = has_position and not stream.cursor[0].startswith(CDC_PREFIX)
        return self._is_a_log.get(stream, False)

    def _winner(self, stream: Stream, old: bytes, new: bytes) -> bytes | None:
        """What to remember for the key, or None if the new record loses."""
        if old.isdigit() and new.isdigit():  # The usual case, and quicker.
            return new if (len(new), new) >= (len(old), old) else None
        was_deleted, deletes = old.endswith(_DELETED), new.endswith(_DELETED)
        (old_kind, best), (kind, value) = _read(old, stream), _read(new, stream)
        if kind == _NONE:
            # A delete often carries only its key, and must not leave the row alive. Whatever
            # follows a delete with no cursor of its own is the row's new life.
            wins = deletes or was_deleted or old_kind == _NONE
            return b"null" + _DELETED * deletes if wins else None
        if old_kind == _NONE or value == best:
            return new
        if kind != old_kind or (kind == _TEXT and not _sorts(value, best)):
            self._warn(stream, _CANNOT_COMPARE)
        elif value < best:
            if deletes != was_deleted:
                self._warn(stream, _OLD_DELETE if deletes else _STAYS_DELETED)
            elif kind == _TEXT:
                self._warn(stream, _AS_TEXT)
            return None
        return new

    def _warn(self, stream: Stream, text: str) -> None:
        self._report.warn_once(stream, text.format(cursor=field_label(stream.cursor)))


def cursor_order(first: Any, second: Any) -> int | None:
    """Of two stored cursors: -1, 0 or 1, or None if they cannot be compared."""
    values = (repr(each) if type(each) is float else each for each in (first, second))
    (kind, ours), (other_kind, theirs) = map(_comparable, values)
    if kind in (_NONE, _TEXT) or kind != other_kind:  # Other text need not sort by time.
        return None
    return int(ours > theirs) - int(ours < theirs)


def _cursor_text(record: Record, name: str) -> bytes:
    return exact_json.write(exact_json.reader.read_only(record, {name}).get(name))


def _read(text: bytes, stream: Stream) -> tuple[int, Any]:
    field = exact_reader.parse(text.removesuffix(_DELETED))
    cursor = _comparable(key_values({stream.cursor[0]: field}, (stream.cursor,))[0])
    return (_NONE, None) if text.endswith(_DELETED) and cursor in _FILLERS else cursor


def _sorts(first: str, second: str) -> bool:
    """Not v9 and v10, nor a date that starts with its day or month, or has a name for one."""
    return len(first) == len(second) and not _UNSORTED_DATE.search(first)


def _comparable(value: Any) -> tuple[int, Any]:
    if type(value) is not int and not isinstance(value, str):
        return _NONE, None
    if NUMBER_TEXT.fullmatch(text := str(value)):  # Sources send the longest numbers as text.
        try:
            return _NUMBER, Decimal(text)
        except InvalidOperation:  # An exponent of some twenty digits.
            return _NONE, None
    if type(value) is not str or not text:  # NaN, an infinity, or an empty cell.
        return _NONE, None
    if (micros := microseconds(text)) is None:
        return _TEXT, text
    return _INSTANT, (micros, finer_digits(text))

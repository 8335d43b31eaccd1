"""Reading only what is new: where a cursor goes on from, and the state that says so.

A row can commit after rows with a later cursor were read. So each run reads a margin again, with
the rows whose cursor is null. An upsert of those does no harm. A stream that is appended to would
get them twice, so its position also holds a digest of each.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from hashlib import blake2b
from itertools import islice
from typing import Any

import msgspec
import sqlalchemy as sa

from connector_kit.catalog import Stream, StreamId
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records.schemas import types_of
from destination_ingress.sources.sql.dialect import BASE64, Dialect, embedded
from destination_ingress.sources.sql.tables import Table

MARGIN = timedelta(minutes=10)
MARGIN_ROWS = 1000  # For a cursor that is no time, whatever the size of its steps.
MOST_DIGESTS = 100_000
_VERSION = 1
_TIME = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?", re.ASCII)
Value = str | int | float


class Position(msgspec.Struct, frozen=True, omit_defaults=True):
    version: int
    cursor: str
    since: Value | None  # None means from the start.
    columns: list[str]
    digests: list[bytes] = []


class _Descriptor(msgspec.Struct):
    name: str
    namespace: str | None = None


class _StreamState(msgspec.Struct):
    stream_descriptor: _Descriptor
    stream_state: dict[str, Any] | None = None


class _Saved(msgspec.Struct):
    stream: _StreamState


def parse_positions(state: str | None, streams: list[Stream]) -> dict[StreamId, Position]:
    positions, wanted = {}, {stream.id for stream in streams}
    try:
        for saved in msgspec.json.decode(state or "[]", type=list[_Saved]):
            described, body = saved.stream.stream_descriptor, saved.stream.stream_state
            if body and (stream := (described.namespace or None, described.name)) in wanted:
                if msgspec.convert(body.get("version"), int) > _VERSION:
                    raise ConfigError(
                        "The state was saved by a newer destination-ingress. Upgrade this one."
                    )
                positions[stream] = msgspec.convert(body, Position)
    except msgspec.DecodeError:
        raise ConfigError(
            "The state is that of another source. Keep this one's under another name, or give "
            "--refresh for each stream."
        ) from None
    return positions


def state_message(stream: Stream, position: Position) -> str:
    body = _StreamState(_Descriptor(stream.name, stream.namespace), msgspec.to_builtins(position))
    message = {"type": "STATE", "state": {"type": "STREAM", "stream": body}}
    return msgspec.json.encode(message).decode()


def refuse_an_unfit_cursor(stream: Stream, table: Table) -> None:
    column = table.columns.get(stream.cursor[0]) if len(stream.cursor) == 1 else None
    if column:
        schema = column.usual.schema if column.usual else column.schema
        is_ordered = {"integer", "number", "string"} >= set(types_of(schema))
        is_untyped = not schema and column.convert not in (None, embedded)  # Only in SQLite.
        if is_untyped or (is_ordered and schema != BASE64):
            return
    raise ConfigError(
        f"{quoted('.'.join(stream.cursor))} cannot be the cursor of {table.label}. Choose a column "
        "of times, numbers or text that rises with each change, such as updated_at."
    )


class Increment:
    """What one snapshot holds of a table since a position, and the position after it."""

    def __init__(
        self,
        connection: sa.Connection,
        dialect: Dialect,
        table: Table,
        stream: Stream,
        saved: Position | None,
    ) -> None:
        self._connection, self._dialect, self._table = connection, dialect, table
        (self._name,) = stream.cursor
        self._cursor = table.clause.c[self._name]
        appends = stream.mode == "append"
        columns = list(table.columns)
        if saved and (saved.cursor, saved.columns) != (self._name, columns):
            if appends:
                raise ConfigError(
                    f"The cursor or the columns of {table.label} have changed, so its new rows "
                    f"cannot be told from those appended before. Give --refresh {stream.name}."
                )
            saved = None  # Which also gives the old rows a new column.
        if saved and self._has_gone_back(saved.since):
            if not appends:
                saved = None
            elif not _time_in(saved.since):  # Time goes on, even if the latest rows were deleted.
                raise ConfigError(
                    f"The cursor of {table.label} has gone back, as when a table is restarted, so "
                    f"its new rows cannot be told from those before. Give --refresh {stream.name}."
                )
        self._saved = saved or Position(_VERSION, self._name, None, columns)
        since = self._next_start()
        digests = self._digests_since(since) if appends else []
        self.position = Position(_VERSION, self._name, since, columns, digests)

    def rows(self) -> Iterator[bytes]:
        rows = self._rows_since(self._saved.since)
        return _without(rows, Counter(self._saved.digests)) if self._saved.digests else rows

    def _has_gone_back(self, since: Value | None) -> bool:
        """Even the rows of the margin are gone, and yet there are rows before it."""
        if since is None or self._highest(self._cursor >= _untyped(since)) is not None:
            return False
        return self._highest(self._cursor.is_not(None)) is not None

    def _rows_since(self, since: Value | None) -> Iterator[bytes]:
        query = self._table.select()
        if since is not None:
            is_new = self._cursor >= _untyped(since)
            query = query.where(is_new | self._dialect.is_incomparable(self._cursor, since))
        return self._dialect.rows(self._connection, query, self._table.columns)

    def _next_start(self) -> Value | None:
        """Never before the last one, since the digests of earlier rows are gone."""
        last = self._saved.since
        newer = self._cursor.is_not(None) if last is None else self._cursor >= _untyped(last)
        is_time = "format" in self._table.columns[self._name].schema
        if not (is_time or _time_in(self._highest(newer))):
            start = self._highest(newer, skipping=MARGIN_ROWS)
            return last if start is None else start
        # One row dated 2999, or infinity, must not hide all that comes before then.
        now = datetime.now(UTC).replace(tzinfo=None).isoformat(" ")
        if not (found := _time_in(self._highest(newer, self._cursor <= _untyped(now)))):
            return last
        moment, is_date = found
        # With a space, it sorts before both ways in which SQLite's text writes the same time.
        start = (moment - MARGIN).isoformat(" ")[: len("2000-01-01") if is_date else None]
        return max(start, last) if isinstance(last, str) else start

    def _highest(self, *conditions: sa.ColumnElement[bool], skipping: int = 0) -> Value | None:
        query = self._table.select(*conditions).order_by(self._cursor.desc())
        column = {"cursor_value": self._table.columns[self._name]}
        rows = list(self._dialect.rows(self._connection, query.limit(1).offset(skipping), column))
        return json.loads(rows[0])["cursor_value"] if rows else None

    def _digests_since(self, since: Value | None) -> list[bytes]:
        digests = list(map(_digest, islice(self._rows_since(since), MOST_DIGESTS + 1)))
        if len(digests) > MOST_DIGESTS:
            raise ConfigError(
                f"Over {MOST_DIGESTS:,} rows of {self._table.label} have a null cursor or one of "
                "the latest, which is too many to remember as appended. Give it a --key, or leave "
                "out its --cursor."
            )
        return sorted(digests)


def _untyped(value: Value) -> sa.BindParameter[Any]:
    """The database reads it as a value of the column's own type."""
    return sa.literal(value, sa.types.NullType())


def _time_in(value: Value | None) -> tuple[datetime, bool] | None:
    """To the second, and whether it is only a date. None also for a zero date, or one BC."""
    if not isinstance(value, str) or value.endswith("BC") or not (found := _TIME.match(value)):
        return None
    try:
        moment = datetime.fromisoformat(found[0])
    except ValueError:
        return None
    return (moment, ":" not in found[0]) if moment > datetime.min + MARGIN else None


def _digest(row: bytes) -> bytes:
    return blake2b(row, digest_size=9).digest()


def _without(rows: Iterable[bytes], sent: Counter[bytes]) -> Iterator[bytes]:
    """Each digest stands for one row, so a new row that equals an old one is still sent."""
    for row in rows:
        if sent[digest := _digest(row)]:
            sent[digest] -= 1
        else:
            yield row

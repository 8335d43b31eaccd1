"""What differs from one kind of database to the next."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import msgspec
import sqlalchemy as sa
from sqlalchemy.engine.interfaces import ReflectedColumn, ReflectedForeignKeyConstraint

from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.records.schemas import Schema, types_of

Expression = sa.ColumnElement[Any]
Columns = dict[str, list[ReflectedColumn] | Exception]  # By table, or why it has none.
ForeignKeys = dict[tuple[str | None, str], list[ReflectedForeignKeyConstraint]]

ANY: Schema = {}
BOOLEAN: Schema = {"type": "boolean"}
TEXT: Schema = {"type": "string"}
BASE64: Schema = {"type": "string", "contentEncoding": "base64"}
DATE: Schema = {"type": "string", "format": "date"}
TIMESTAMP: Schema = {"type": "string", "format": "date-time"}
WIDE_INTEGER: Schema = {"type": "integer"}
INTEGER: Schema = {"type": "integer", "x-always-float64": True}
NUMBER: Schema = {"type": "number", "x-always-float64": True}
NUMBER_OR_TEXT: Schema = {"type": ["number", "string"]}

CONNECT_SECONDS = 20
_FLOAT64_DIGITS = 15
_encode = msgspec.json.Encoder().encode
_check_json = msgspec.json.Decoder(msgspec.Raw).decode


@dataclass(frozen=True)
class Usual:
    """A closer type for a column, true of it as long as it holds no odd value, such as NaN."""

    schema: Schema
    is_odd: Callable[[], Expression]  # Only a survey needs it, and it takes kilobytes.


@dataclass(frozen=True)
class Column:
    """How one column becomes JSON."""

    schema: Schema  # Admits every value, null apart, that the column can hold.
    selected: Expression
    convert: Callable[[Any], Any] | None = None  # For what the driver gives, null apart.
    usual: Usual | None = None
    # The text is as a user wrote it, and may have line breaks or half a surrogate pair.
    is_verbatim: bool = False


class Dialect(ABC):
    driver: ClassVar[str]
    # Run on connecting. Whatever follows is read-only, and sees one snapshot.
    begin: ClassVar[tuple[str, ...]]

    @abstractmethod
    def engine(self, url: sa.URL) -> sa.Engine: ...

    @abstractmethod
    def column(self, value: Expression, reflected: ReflectedColumn) -> Column: ...

    @abstractmethod
    def spelling(self, value: Expression) -> Expression:
        """Equal for two values only if they are written alike, whatever their collation."""

    @abstractmethod
    def stream(self, driver: Any, query: str, values: Mapping[str, Any]) -> Iterator[Any]:
        """The rows of a query, of which only a few are in memory at a time."""

    def fetch(self, connection: sa.Connection, query: sa.Select[Any]) -> Iterator[Any]:
        compiled = query.compile(connection)
        return self.stream(connection.connection.driver_connection, str(compiled), compiled.params)

    def default_schema(self, inspector: sa.Inspector) -> str | None:
        return inspector.default_schema_name

    def foreign_keys(self, inspector: sa.Inspector, schema: str, names: list[str]) -> ForeignKeys:
        # Else a parent anywhere on Postgres's search path would seem to be in this schema.
        return inspector.get_multi_foreign_keys(schema, names, postgresql_ignore_search_path=True)

    def internal_tables(self, connection: sa.Connection, schema: str) -> set[str]:
        """Those that are read only when they are asked for by name."""
        return set()

    def columns(self, inspector: sa.Inspector, schema: str) -> Columns:
        """One by one, since a broken or forbidden table must stop only a sync that reads it."""
        found: Columns = {}
        for name in (*inspector.get_table_names(schema), *inspector.get_view_names(schema)):
            try:
                found[name] = inspector.get_columns(name, schema)
            except (sa.exc.DBAPIError, sa.exc.UnreflectableTableError) as error:
                if getattr(error, "connection_invalidated", False):
                    raise
                found[name] = error
        return found

    def key(self, connection: sa.Connection, table: sa.TableClause, names: list[str]) -> list[str]:
        """The columns of the declared primary key, if they do tell the rows apart."""
        return names

    def is_incomparable(self, cursor: Expression, since: object) -> Expression:
        """Of a row whose cursor does not tell whether it is new."""
        return cursor.is_(None)

    def hold(self, connection: sa.Connection, table: sa.TableClause) -> None:
        """Before the first query, keep changes that no snapshot hides away from a table."""
        return

    def rows(
        self, connection: sa.Connection, query: sa.Select[Any], columns: Mapping[str, Column]
    ) -> Iterator[bytes]:
        """Each row as a JSON object on one line. `query` says which, and selects nothing yet."""
        conversions = [(name, each.convert) for name, each in columns.items() if each.convert]
        names = list(columns)
        query = query.add_columns(*(each.selected.label(None) for each in columns.values()))
        for values in self.fetch(connection, query):
            row = dict(zip(names, values, strict=True))
            for name, convert in conversions:
                if (value := row[name]) is not None:
                    row[name] = convert(value)
            yield _encode(row)


def fits_a_float(decimal: sa.Numeric[Any]) -> bool:
    """Postgres's scale can lie outside the digits, and take a value out of a float's range."""
    digits = decimal.precision
    return digits is not None and 0 <= (decimal.scale or 0) <= digits <= _FLOAT64_DIGITS


def is_outside(value: Expression, lowest: int, highest: int) -> Expression:
    """Else SQLAlchemy names a parameter after the column, and not every name is fit for that."""
    return ~value.between(sa.literal(lowest), sa.literal(highest))


def is_wide(integer: Expression) -> Expression:
    return is_outside(integer, -MAX_EXACT_INTEGER, MAX_EXACT_INTEGER)


def big_integer(value: Expression, reflected: ReflectedColumn) -> Column:
    """A counter does not reach 2^53 by counting. Any other such column may at any time."""
    is_a_counter = reflected.get("autoincrement") is True
    usual = Usual(INTEGER, lambda: is_wide(value)) if is_a_counter else None
    return Column(WIDE_INTEGER, value, usual=usual)


def embedded(text: str) -> msgspec.Raw | str:
    """JSON as it was written, so that its numbers keep their digits. Other text stays text."""
    try:
        _check_json(text)
    except (msgspec.DecodeError, RecursionError):
        try:
            json.loads(text, parse_int=len, parse_constant=int)  # It takes half a surrogate pair.
        except (ValueError, RecursionError):
            return text
    return msgspec.Raw(on_one_line(text.strip().encode()))


def on_one_line(text: bytes) -> bytes:
    """JSON can have a line break only where it can have a space."""
    return text.replace(b"\n", b" ").replace(b"\r", b" ")


def nullable(schema: Schema) -> Schema:
    return schema | {"type": [*types_of(schema), "null"]} if "type" in schema else schema

"""SQLite, where any column can hold any kind of value, whatever type it declares."""

import json
import math
import sqlite3
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine.interfaces import ReflectedColumn

from connector_kit.errors import ConfigError, quoted
from destination_ingress.sources.sql import dialect as types
from destination_ingress.sources.sql.dialect import Column, Dialect, Expression, Usual
from destination_ingress.sources.values import text_value


class Sqlite(Dialect):
    driver = "sqlite"
    begin = ("BEGIN",)

    def engine(self, url: sa.URL) -> sa.Engine:
        path = Path(url.database or "").expanduser()
        if url.host or not path.is_file():
            raise ConfigError(
                f"There is no SQLite file {quoted(str(path))}. Write sqlite:///shop.db for a "
                "relative path, and sqlite:////data/shop.db for an absolute one."
            )

        def connect() -> sqlite3.Connection:
            address = f"{path.absolute().as_uri()}?mode=ro"
            connection = sqlite3.connect(address, uri=True, isolation_level=None)
            connection.text_factory = lambda data: data.decode(errors="surrogateescape")
            return connection

        # With question marks, SQLAlchemy would take a column named "%(x)s" for a parameter.
        return sa.create_engine(
            "sqlite://", creator=connect, poolclass=sa.NullPool, paramstyle="named"
        )

    def foreign_keys(
        self, inspector: sa.Inspector, schema: str, names: list[str]
    ) -> types.ForeignKeys:
        """A constraint may spell its parent's names in any case, and leave out its key."""
        found = super().foreign_keys(inspector, schema, names)
        tables = {name.lower(): name for name in names}
        for key in chain(*found.values()):
            if parent := tables.get(key["referred_table"].lower()):
                known = {
                    c["name"].lower(): c["name"] for c in inspector.get_columns(parent, schema)
                }
                given = [known.get(name.lower(), name) for name in key["referred_columns"]]
                own = inspector.get_pk_constraint(parent, schema)["constrained_columns"]
                key["referred_table"], key["referred_columns"] = parent, given or own or ["rowid"]
        return found

    def internal_tables(self, connection: sa.Connection, schema: str) -> set[str]:
        """Those in which a full-text or spatial index keeps its data."""
        listed = connection.exec_driver_sql("PRAGMA table_list")  # Before 3.37, it does nothing.
        return (
            {row.name for row in listed if row.type == "shadow"} if listed.returns_rows else set()
        )

    def key(self, connection: sa.Connection, table: sa.TableClause, names: list[str]) -> list[str]:
        """A primary key may hold null, and any number of rows may share such a key."""
        has_null = sa.or_(sa.false(), *(table.c[name].is_(None) for name in names))
        return [] if connection.scalar(sa.exists().where(has_null).select()) else names

    def is_incomparable(self, cursor: Expression, since: object) -> Expression:
        """Every number sorts before any text, and one column can have times as both."""
        return cursor.is_(None) | (cursor < sa.literal("") if isinstance(since, str) else False)

    def stream(
        self, driver: sqlite3.Connection, query: str, values: Mapping[str, Any]
    ) -> Iterator[Any]:
        return driver.execute(query, values)

    def spelling(self, value: Expression) -> Expression:
        return sa.cast(value, sa.BLOB)

    def column(self, value: Expression, reflected: ReflectedColumn) -> Column:
        def is_not(*kinds: str) -> Expression:
            return sa.func.typeof(value).not_in([*kinds, "null"])

        convert, usual = _plain, None
        match reflected["type"]:
            case sa.JSON():
                convert = _json
            case sa.Boolean():
                convert = _flag
                usual = Usual(
                    types.BOOLEAN, lambda: is_not("integer") | types.is_outside(value, 0, 1)
                )
            case sa.Integer():
                usual = Usual(types.INTEGER, lambda: is_not("integer") | types.is_wide(value))
            case sa.Numeric() | sa.Float():
                usual = Usual(
                    types.NUMBER, lambda: is_not("integer", "real") | types.is_wide(value)
                )
            case sa.String() | sa.Date() | sa.DateTime() | sa.Time():
                usual = Usual(types.TEXT, lambda: is_not("text"))
            case sa.LargeBinary():
                usual = Usual(types.BASE64, lambda: is_not("blob"))
        return Column(types.ANY, value, convert, usual, is_verbatim=True)


def _plain(value: Any) -> Any:
    if type(value) is float and math.isinf(value):
        return json.dumps(value)
    if type(value) is str and not value.isascii():
        return text_value(value)  # If it is not UTF-8, the target reports what it makes of that.
    return value


def _flag(value: Any) -> Any:
    return bool(value) if type(value) is int and value in (0, 1) else _plain(value)


def _json(value: Any) -> Any:
    plain = _plain(value)
    return types.embedded(plain) if type(value) is type(plain) is str else plain

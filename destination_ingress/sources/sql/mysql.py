"""MySQL and MariaDB. Dates and decimals stay the server's text, as Python has no zero date."""

from collections.abc import Iterator, Mapping
from typing import Any, cast

import certifi
import numpy as np
import sqlalchemy as sa
from pymysql import converters
from pymysql.cursors import SSCursor
from sqlalchemy.dialects import mysql
from sqlalchemy.engine.interfaces import ReflectedColumn

from connector_kit.errors import ConfigError
from destination_ingress.sources.sql import dialect as types
from destination_ingress.sources.sql.dialect import Column, Dialect, Expression, Usual

_FOR_OTHER_CLIENTS = ("connection_limit", "pool_timeout")  # Prisma's.
# The ways in which providers ask for TLS, and the driver's arguments for each.
_TLS_OPTIONS = ("ssl-mode", "sslmode", "ssl_mode", "sslaccept", "ssl")
_SIGNED = {"ssl_verify_cert": True, "ssl_ca": certifi.where()}  # With no CA, it checks no name.
_CHECKED = _SIGNED | {"ssl_verify_identity": True}
_TLS: dict[str, dict[str, Any]] = {
    "disabled": {"ssl_disabled": True},
    "preferred": {},
    "required": {"ssl": {"verify_mode": False}},
    "verify_ca": _SIGNED,
    "verify_identity": _CHECKED,
    "strict": _CHECKED,
    "true": _CHECKED,
    '{"rejectunauthorized":true}': _CHECKED,
}
_ONLY_NUMBERS = {
    kind: convert
    for kind, convert in converters.conversions.items()
    if not isinstance(kind, int) or convert in (int, float)
}
_SHAPES = sa.text("""
    SELECT table_name, column_name FROM information_schema.columns
    WHERE table_schema = :schema AND data_type REGEXP 'geom|point|linestring|polygon'
""")
# MariaDB's JSON is text with this check on it.
_CHECKED_AS_JSON = sa.text("""
    SELECT table_name, constraint_name FROM information_schema.check_constraints
    WHERE constraint_schema = :schema
    AND check_clause = CONCAT('json_valid(`', REPLACE(constraint_name, '`', '``'), '`)')
""")


class _Shape(sa.types.NullType):
    """Geometry, which the server sends in a binary form of its own."""


class MySql(Dialect):
    driver = "mysql+pymysql"
    begin = (
        # The server's own limit on rows would cut a table short with no error. Its limits on time
        # count while the target keeps us waiting. MariaDB and MySQL each run one of the comments.
        "SET time_zone = '+00:00', sql_select_limit = 18446744073709551615, "
        "net_write_timeout = 3600 /*M! , max_statement_time = 0 */ "
        "/*!50708 , max_execution_time = 0 */",
        "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ",
        "START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY",
    )

    def engine(self, url: sa.URL) -> sa.Engine:
        arguments = {"conv": _ONLY_NUMBERS, "connect_timeout": types.CONNECT_SECONDS}
        for option in url.query.keys() & _TLS_OPTIONS:
            if (tls := _TLS.get(url.normalized_query[option][-1].lower())) is None:
                raise ConfigError(
                    f"The database's URL has an unknown {option}. Give ssl-mode as DISABLED, "
                    "PREFERRED, REQUIRED, VERIFY_CA or VERIFY_IDENTITY."
                )
            arguments |= tls
        if authority := url.query.get("ssl-ca") or url.query.get("ssl_ca"):
            arguments |= _SIGNED | {"ssl_ca": authority}
        ours = (*_FOR_OTHER_CLIENTS, *_TLS_OPTIONS, "ssl-ca", "ssl_ca")
        url = url.difference_update_query(ours).update_query_dict({"charset": "utf8mb4"})
        return sa.create_engine(url, poolclass=sa.NullPool, connect_args=arguments)

    def columns(self, inspector: sa.Inspector, schema: str) -> types.Columns:
        """With what SQLAlchemy's reflection misses."""
        connection = cast(sa.Connection, inspector.bind)
        queries: list[tuple[sa.TextClause, sa.types.TypeEngine[Any]]] = [(_SHAPES, _Shape())]
        if getattr(connection.dialect, "is_mariadb", False):
            queries.append((_CHECKED_AS_JSON, sa.JSON()))
        hidden = {
            (table, column): kind
            for query, kind in queries
            for table, column in connection.execute(query, {"schema": schema})
        }
        found = super().columns(inspector, schema)
        for table, columns in found.items():
            for column in columns if isinstance(columns, list) else ():
                column["name"] = column["name"].replace("``", "`")
                column["type"] = hidden.get((table, column["name"]), column["type"])
        return found

    def stream(self, driver: Any, query: str, values: Mapping[str, Any]) -> Iterator[Any]:
        cursor = driver.cursor(SSCursor)
        cursor.execute(query, values)
        try:
            yield from cursor.fetchall_unbuffered()
        finally:  # The driver has no way to give up a result, but to read every row that is left.
            cursor._result.unbuffered_active = False

    def spelling(self, value: Expression) -> Expression:
        return sa.cast(value, sa.BINARY)

    def column(self, value: Expression, reflected: ReflectedColumn) -> Column:
        match kind := reflected["type"]:
            case mysql.TINYINT(display_width=1):  # What BOOLEAN makes, though it holds up to 127.
                either = types.INTEGER | {"type": ["boolean", "integer"]}
                return Column(
                    either,
                    value,
                    _flag,
                    Usual(types.BOOLEAN, lambda: types.is_outside(value, 0, 1)),
                )
            case sa.BigInteger():
                return types.big_integer(value, reflected)
            case sa.Integer() | mysql.YEAR():
                return Column(types.INTEGER, value)
            case mysql.BIT():
                bits = kind.length or 1
                if bits == 1:
                    return Column(types.BOOLEAN, _as_number(value), bool)
                return Column(
                    types.INTEGER if bits <= 53 else types.WIDE_INTEGER, _as_number(value)
                )
            case mysql.FLOAT():  # The server would print six digits, and it can have nine.
                return Column(types.NUMBER, value + sa.literal_column("0e0"), _shortest_float32)
            case sa.Float():
                return Column(types.NUMBER, value)
            case sa.Numeric() if types.fits_a_float(kind):
                return Column(types.NUMBER, value, float)
            case sa.Date():
                return Column(types.DATE, value)
            case sa.TIMESTAMP():
                return Column(types.TIMESTAMP, value, lambda text: _iso(text, "+00:00"))
            case sa.DateTime():
                return Column(types.TIMESTAMP, value, _iso)
            case sa.JSON():
                return Column(types.ANY, value, types.embedded, is_verbatim=True)
            case _Shape():
                return Column(types.TEXT, _extended_text(value))
            case sa.types._Binary():
                return Column(types.BASE64, value)
        return Column(types.TEXT, value)


def _as_number(value: Expression) -> Expression:
    return value + sa.literal_column("0")


def _extended_text(shape: Expression) -> Expression:
    """As PostGIS writes it, since coordinates mean nothing without their reference system."""
    system, text = sa.func.ST_SRID(shape), sa.func.ST_AsText(shape)
    return sa.case((system == 0, text), else_=sa.func.concat("SRID=", system, ";", text))


def _flag(number: int) -> bool | int:
    return bool(number) if number in (0, 1) else number


def _shortest_float32(number: float) -> float:
    return float(str(np.float32(number)))


def _iso(text: str, zone: str = "") -> str:
    """A zero date is no moment, so it stays as it is."""
    return text if text.startswith("0000-00-00") else text.replace(" ", "T") + zone

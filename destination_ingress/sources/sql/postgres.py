"""Postgres writes each row as JSON itself, which is both exact and far quicker than Python."""

from collections.abc import Iterator, Mapping
from operator import itemgetter
from typing import Any

import psycopg
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.engine import ObjectKind
from sqlalchemy.engine.interfaces import ReflectedColumn

from destination_ingress.sources.sql import dialect as types
from destination_ingress.sources.sql.dialect import Column, Dialect, Expression, Usual

# Prisma's and Supabase's additions to a URL. They tune a pool, and Postgres refuses them.
_FOR_OTHER_CLIENTS = ("pgbouncer", "connection_limit", "pool_timeout", "supa", "schema")
_DEFAULTS = {
    "connect_timeout": str(types.CONNECT_SECONDS),
    "application_name": "destination-ingress",
    "keepalives_idle": "60",  # Else a server that has vanished is awaited for two hours.
}
ROWS_PER_FETCH = 5000  # The server holds them, and spills to its disk beyond 4 MB.
_ROWS_AT_ONCE = 32
_PARTITIONS_AND_EXTENSIONS = sa.text("""
    SELECT relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE nspname = :schema AND (relispartition OR EXISTS (
        SELECT FROM pg_depend
        WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'))
""")


class Postgres(Dialect):
    driver = "postgresql+psycopg"
    # Each is LOCAL, since behind a pooler the session is shared with the app.
    begin = (
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
        "SET LOCAL row_security = off",  # A query that a policy would filter then fails.
        "SET LOCAL TimeZone = 'UTC'",
        "SET LOCAL DateStyle = 'ISO, YMD'",
        "SET LOCAL IntervalStyle = 'iso_8601'",
        "SET LOCAL bytea_output = 'hex'",
        "SET LOCAL extra_float_digits = 3",  # With 0, Supabase's default, floats are rounded.
        "SET LOCAL cursor_tuple_fraction = 1",
        # The target can keep us waiting, both between two fetches and during one.
        "SET LOCAL idle_in_transaction_session_timeout = 0",
        "SET LOCAL statement_timeout = 0",
    )
    _schema_in_url: str | None = None

    def engine(self, url: sa.URL) -> sa.Engine:
        self._schema_in_url = url.normalized_query.get("schema", (None,))[-1]
        url = url.difference_update_query(_FOR_OTHER_CLIENTS)
        return sa.create_engine(
            url.set(query={**_DEFAULTS, **url.query, "client_encoding": "utf8"}),
            poolclass=sa.NullPool,
            use_native_hstore=False,
            connect_args={"prepare_threshold": None},  # A pooler loses prepared statements.
        )

    def default_schema(self, inspector: sa.Inspector) -> str | None:
        return self._schema_in_url or inspector.default_schema_name

    def internal_tables(self, connection: sa.Connection, schema: str) -> set[str]:
        return set(connection.scalars(_PARTITIONS_AND_EXTENSIONS, {"schema": schema}))

    def columns(self, inspector: sa.Inspector, schema: str) -> types.Columns:
        """All at once, since the catalog describes any table to any user."""
        found = inspector.get_multi_columns(schema, kind=ObjectKind.ANY)
        return {name: columns for (_, name), columns in found.items()}

    def hold(self, connection: sa.Connection, table: sa.TableClause) -> None:
        """A table that is truncated and refilled after the snapshot began would look empty."""
        name = connection.dialect.identifier_preparer.format_table(table)
        connection.exec_driver_sql(f"LOCK TABLE {name} IN ACCESS SHARE MODE")

    def spelling(self, value: Expression) -> Expression:
        return _own_text(value).collate("C")

    def column(self, value: Expression, reflected: ReflectedColumn) -> Column:
        kind = _without_domains(reflected["type"])
        if isinstance(kind, sa.BigInteger):
            return types.big_integer(value, reflected)
        if isinstance(kind, sa.ARRAY):
            return _array(value, _without_domains(kind.item_type))
        if isinstance(kind, sa.LargeBinary):
            lines = sa.func.encode(value, sa.literal_column("'base64'"))
            return Column(types.BASE64, sa.func.replace(lines, "\n", ""))
        if (schema := _schema_as_json(kind)) is None:
            return Column(types.TEXT, _own_text(value))
        if schema is types.NUMBER_OR_TEXT:
            odd = ["NaN", "Infinity", "-Infinity"]
            usual = Usual(types.NUMBER, lambda: sa.cast(value, sa.Text).in_(odd))
            return Column(schema, value, usual=usual)
        return Column(schema, value, is_verbatim=_is_verbatim(kind))

    def rows(
        self, connection: sa.Connection, query: sa.Select[Any], columns: Mapping[str, Column]
    ) -> Iterator[bytes]:
        labelled = (c.selected.label(sa.quoted_name(name, True)) for name, c in columns.items())
        text = sa.literal_column("convert_to(row_to_json(r.*)::text, 'UTF8')", sa.LargeBinary)
        whole = sa.select(text).select_from(query.add_columns(*labelled).subquery("r"))
        rows = map(itemgetter(0), self.fetch(connection, whole))
        is_verbatim = any(column.is_verbatim for column in columns.values())
        return map(types.on_one_line, rows) if is_verbatim else rows

    def stream(
        self, driver: psycopg.Connection[Any], query: str, values: Mapping[str, Any]
    ) -> Iterator[Any]:
        """A FETCH is taken in a few rows at a time, so that large rows do not fill our memory."""
        cursor = driver.cursor()
        cursor.execute(f"DECLARE ingress NO SCROLL CURSOR FOR {query}".encode(), values)
        fetch = f"FETCH {ROWS_PER_FETCH} FROM ingress".encode()
        count = ROWS_PER_FETCH
        while count == ROWS_PER_FETCH:
            count = 0
            for count, row in enumerate(cursor.stream(fetch, binary=True, size=_ROWS_AT_ONCE), 1):  # noqa: B007
                yield row
        cursor.execute("CLOSE ingress")


def _without_domains(kind: Any) -> Any:
    while isinstance(kind, postgresql.DOMAIN):
        kind = kind.data_type
    return kind


def _schema_as_json(kind: Any) -> dict[str, Any] | None:
    """Of what `to_json` makes of a value. None where we store the database's text instead."""
    match kind:
        case sa.Boolean():
            return types.BOOLEAN
        case sa.BigInteger():
            return types.WIDE_INTEGER
        case sa.Integer():
            return types.INTEGER
        case sa.Float():
            return types.NUMBER_OR_TEXT
        case sa.Numeric() if types.fits_a_float(kind):
            return types.NUMBER_OR_TEXT
        case sa.String() | sa.Uuid():
            return types.TEXT
        case sa.Date():
            return types.DATE
        case sa.DateTime():
            return types.TIMESTAMP
        case sa.JSON():
            return types.ANY
    return None


def _array(value: Expression, item: Any) -> Column:
    """Postgres holds no column to its declared dimensions, and any element may be null.

    A JSON array has no room for another first index than 1, so such a one is its own text.
    """
    schema = _schema_as_json(item)
    elements = sa.cast(value, postgresql.ARRAY(sa.Text)) if schema is None else value
    is_shifted = sa.func.array_dims(value).regexp_match(sa.literal(r"\[(?!1:)"))
    text = sa.func.to_json(sa.cast(value, sa.Text))
    selected = sa.case((is_shifted, text), else_=sa.func.to_json(elements))
    items = types.nullable(types.TEXT if schema is None else schema)
    usual = Usual(
        {"type": "array", "items": items}, lambda: is_shifted | (sa.func.array_ndims(value) > 1)
    )
    either = {"type": ["array", "string"]}
    return Column(either, selected, usual=usual, is_verbatim=_is_verbatim(item))


def _is_verbatim(kind: Any) -> bool:
    return isinstance(kind, sa.JSON) and not isinstance(kind, postgresql.JSONB)


def _own_text(value: Expression) -> Expression:
    """As psql shows it, which a cast does not always give. `IS NULL` is also true of `(,)`."""
    text = sa.func.concat(value, type_=sa.Text)
    return sa.case((sa.func.num_nulls(value) == sa.literal_column("0"), text))

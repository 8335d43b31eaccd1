"""A database by its URL: connecting, and its failures in words that are safe to show."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from connector_kit.errors import ConfigError, ConnectorError, TransientError, printable
from destination_ingress.sources.sql.dialect import Dialect
from destination_ingress.sources.sql.mysql import MySql
from destination_ingress.sources.sql.postgres import Postgres
from destination_ingress.sources.sql.sqlite import Sqlite
from destination_ingress.sources.sql.tables import Table

_DIALECTS: dict[str, type[Dialect]] = {
    "postgres": Postgres,
    "postgresql": Postgres,
    "mysql": MySql,
    "mariadb": MySql,
    "sqlite": Sqlite,
}
_SECOND_AT_SIGN = re.compile(r"://[^:/]*:[^@]*@.*@", re.DOTALL)
_UNREADABLE = (
    "The database's URL cannot be read. Write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE, "
    "with each @ in the password as %40."
)
# Classes of SQLSTATE whose messages name only tables and settings. Others can quote a value.
_LOST = ("08", "40", "53", "55", "57")
_REFUSED = ("0A", "25", "28", "3D", "3F", "42", "55000")
_FILTERED = (
    "Row-level security would hide rows from this user, and the rest would look like the whole "
    "table. Connect as a user with BYPASSRLS"
)


class Database:
    def __init__(self, text: str) -> None:
        try:
            url = sa.make_url(text.strip())
        except (sa.exc.ArgumentError, ValueError):
            raise ConfigError(_UNREADABLE) from None
        if url.password and _SECOND_AT_SIGN.search(text):  # The rest would be taken for a host.
            raise ConfigError(_UNREADABLE)
        if (dialect := _DIALECTS.get(url.get_backend_name().lower())) is None:
            raise ConfigError(
                "--source takes a URL that starts with postgres://, mysql://, mariadb:// or "
                "sqlite://. For another database, use its Airbyte source."
            )
        self.dialect = dialect()
        given = (url.password, *url.normalized_query.get("password", ()))
        self._passwords = [password for password in given if password]
        try:
            self._engine = self.dialect.engine(url.set(drivername=dialect.driver))
        except (sa.exc.ArgumentError, ValueError):
            raise ConfigError(_UNREADABLE) from None
        self._errors = (sa.exc.DBAPIError, self._engine.dialect.loaded_dbapi.Error)

    @contextmanager
    def snapshot(self) -> Iterator[sa.Connection]:
        try:
            connection = self._engine.connect()
        except (*self._errors, TypeError, OSError) as error:  # TypeError: an unknown option.
            raise ConfigError(f"Cannot connect to the database: {self._words(error)}.") from None
        connection.execution_options(compiled_cache=None)  # No query comes twice.
        try:
            with self.reading():
                for statement in self.dialect.begin:
                    connection.exec_driver_sql(statement)
                yield connection
        finally:
            connection.invalidate()  # With no ROLLBACK, which would wait for the rows left.
            connection.close()

    @contextmanager
    def reading(self, table: Table | None = None) -> Iterator[None]:
        try:
            yield
        except self._errors as error:
            raise self._failure(table, getattr(error, "orig", error)) from None

    @contextmanager
    def inspector(self) -> Iterator[sa.Inspector]:
        with self.snapshot() as connection, warnings.catch_warnings():
            warnings.simplefilter("ignore", sa.exc.SAWarning)  # Of each type that it does not know.
            yield sa.inspect(connection)

    def refusal(
        self, table: Table | None, error: BaseException, advice: str = "Mend that"
    ) -> ConfigError:
        what = table.label if table else "the database"
        way_out = f" {advice}, or leave the table out with --stream." if table else ""
        return ConfigError(f"Cannot read {what}: {self._words(error)}.{way_out}")

    def _failure(self, table: Table | None, error: BaseException) -> ConnectorError:
        what = table.label if table else "the database"
        state = getattr(error, "sqlstate", None) or ""
        number = error.args[0] if error.args and isinstance(error.args[0], int) else None
        if state.startswith(_REFUSED):
            function = getattr(getattr(error, "diag", None), "source_function", None)
            advice = _FILTERED if function == "check_enable_rls" else "Mend that"
            return self.refusal(table, error, advice)
        if not state or state.startswith(_LOST):
            return TransientError(f"Cannot read {what}: {self._words(error)}.")
        code = f"{number} ({state})" if number else state
        return ConnectorError(
            f"Cannot read {what}: the database answered with error {code}. Its message can quote a "
            "row, so run the query yourself to see it."
        )

    def _words(self, error: BaseException) -> str:
        error = getattr(error, "orig", error)
        is_numbered = error.args and isinstance(error.args[0], int)
        text = str(error.args[-1] if is_numbered else error)
        for password in self._passwords:  # As a whole word, so that "p" does not shred the text.
            text = re.sub(rf"(?<!\w){re.escape(password)}(?!\w)", "****", text)
        line = " ".join(text.strip().partition("\n")[0].split()).rstrip(".")
        return printable(line or "the connection was lost", 400)

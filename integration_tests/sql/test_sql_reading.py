"""One snapshot, an end that can be trusted, and failures in one safe line."""

import socket
import threading
import time

import pytest

from connector_kit.errors import ConfigError, ConnectorError, TransientError
from destination_ingress.sources.base import Outcome
from destination_ingress.sources.sql.source import SqlSource
from integration_tests.harness.databases import PASSWORD
from integration_tests.sql.reading import Read, catalog

MANY = 150**2  # Many fetches, and with their text, more than a socket holds.


def fill(database):
    numbers = " UNION ALL ".join(f"SELECT {n} AS n" for n in range(150))
    database.run(f"""
        CREATE TABLE big (id int, filler text);
        INSERT INTO big SELECT a.n * 150 + b.n + 1, repeat('x', 1000)
            FROM ({numbers}) a, ({numbers}) b;
    """)


def test_all_tables_are_read_as_of_one_moment(database):
    database.run("""
        CREATE TABLE a (id int);
        CREATE TABLE b (id int);
        INSERT INTO a VALUES (1);
        INSERT INTO b VALUES (1);
    """)
    read = Read(database.url, meanwhile=lambda: database.run("UPDATE b SET id = 2"))
    assert read.column("b", "id") == [1]
    assert Read(database.url).column("b", "id") == [2]


def test_a_table_that_is_being_truncated_and_refilled_never_looks_empty(postgres):
    postgres.run("CREATE TABLE a (id int);\nCREATE TABLE b (id int);\nINSERT INTO b VALUES (1)")

    def commit_once_we_wait():
        while not postgres.run(f"""
            SELECT 1 FROM pg_stat_activity
            WHERE wait_event_type = 'Lock' AND datname = '{postgres.name}'
        """):
            time.sleep(0.02)
        job.execute("COMMIT")

    with postgres.connect() as job:
        job.execute("BEGIN; TRUNCATE b; INSERT INTO b VALUES (2)")
        threading.Thread(target=commit_once_we_wait, daemon=True).start()
        assert Read(postgres.url).column("b", "id") == [2]


def test_a_long_table_is_whole_unless_the_connection_is_lost(served):
    fill(served)
    assert Read(served.url).column("big", "id") == list(range(1, MANY + 1))

    def cut():
        if served.kind == "postgres":
            others = f"datname = '{served.name}' AND pid <> pg_backend_pid()"
            return served.run(
                f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}"
            )
        others = f"db = '{served.name}' AND command = 'Query' AND id <> connection_id()"
        ((reader,),) = served.run(f"SELECT id FROM information_schema.processlist WHERE {others}")
        return served.run(f"KILL {reader}")

    end = Read(served.url, meanwhile=cut).end
    assert (end.outcome, type(end.error)) == (Outcome.FAILED, TransientError)
    assert end.error.message.startswith('Cannot read table "big": ')


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_reading_can_be_given_up_halfway(served):
    fill(served)
    with pytest.raises(ZeroDivisionError):
        Read(served.url, meanwhile=lambda: 1 / 0)
    served.run("DROP TABLE big")  # Which would wait for a snapshot that is still open.


@pytest.mark.parametrize("stream", ["secrets", "through_a_view"])
def test_row_level_security_is_refused_before_any_record(postgres, stream):
    user = f"reader_{postgres.name}"
    postgres.run(f"""
        CREATE TABLE a AS SELECT 1 AS id;
        CREATE TABLE secrets AS SELECT generate_series(1, 2) AS id;
        ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
        CREATE POLICY first ON secrets USING (id = 1);
        CREATE VIEW through_a_view WITH (security_invoker) AS SELECT * FROM secrets;
        CREATE USER {user} PASSWORD '{PASSWORD}';
        GRANT SELECT ON ALL TABLES IN SCHEMA public TO {user};
    """)
    url = postgres.url.replace("//postgres:", f"//{user}:")
    read = Read(url, streams=["a", stream])
    assert not read.rows
    with pytest.raises(ConfigError, match=f'"{stream}".*BYPASSRLS'):
        read.whole()
    postgres.run(f"ALTER USER {user} BYPASSRLS")
    assert Read(url, streams=[stream]).column(stream, "id") == [1, 2]


def test_a_limit_on_a_querys_time_does_not_count_our_waiting(served):
    sleep = "pg_sleep(0.3)::text" if served.kind == "postgres" else "SLEEP(0.3)"
    served.run(f"CREATE VIEW slow AS SELECT {sleep} AS interrupted")
    limit = {
        "postgres": "options=-c statement_timeout%3D200",
        "mysql": "init_command=SET /*M! max_statement_time = 0.2 */ "
        "/*!50708 max_execution_time = 200 */",
    }
    assert not any(Read(f"{served.url}?{limit[served.kind]}").column("slow", "interrupted"))


def test_nothing_is_written_even_by_a_view(postgres):
    postgres.run("CREATE SEQUENCE s;\nCREATE VIEW v AS SELECT nextval('s')")
    with pytest.raises(ConfigError, match="read-only"):
        Read(postgres.url).whole()


def test_an_error_that_quotes_a_row_is_not_shown(postgres):
    postgres.run("CREATE TABLE t AS SELECT 'private' AS a;\nCREATE VIEW v AS SELECT a::int FROM t")
    with pytest.raises(ConnectorError, match=r'"v".*22P02') as caught:
        Read(postgres.url).whole()
    assert "private" not in caught.value.message


def test_urls_are_taken_as_providers_print_them(postgres, mysql):
    for database in (postgres, mysql):
        database.run("CREATE TABLE t (id int)")
    postgres.run("CREATE SCHEMA app;\nCREATE TABLE app.u (id int)")
    for url in (
        postgres.url.replace("postgres:", "postgresql:", 1) + "?sslmode=prefer&pgbouncer=true",
        postgres.url.replace("postgres:", "postgresql+asyncpg:", 1),
        mysql.url.replace("mysql:", "mariadb:", 1) + "?ssl-mode=PREFERRED",
    ):
        assert list(catalog(url)) == ["t"]
    assert list(catalog(f"{postgres.url}?schema=app")) == ["u"]


def test_a_failed_connection_is_one_line_with_no_password(served):
    served.run("CREATE TABLE t (id int)")
    checked = "verify_identity" if served.kind == "mysql" else "require"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        host, port = served.url.rpartition(":")[0], closed.getsockname()[1]
        for url in (
            served.url.replace(PASSWORD, f"{PASSWORD}-wrong"),
            f"{served.url}_missing",
            f"{served.url}?unheard_of=1",
            f"{served.url}?sslmode={checked}",  # It has no certificate that anyone has signed.
            f"{host}:{port}/shop",
        ):
            with pytest.raises(
                ConfigError, match=r"^Cannot connect to the database: .+$"
            ) as caught:
                catalog(url)
            assert PASSWORD not in caught.value.message


@pytest.mark.parametrize(
    ("url", "words"),
    [
        (f"postgres://me:p@{PASSWORD}@127.0.0.1/shop", "%40"),
        (f"postgres://me:{PASSWORD}/shop", "cannot be read"),
        (f"oracle://me:{PASSWORD}@127.0.0.1/shop", "Airbyte source"),
        (f"mysql://me:{PASSWORD}@127.0.0.1/shop?ssl-mode=maybe", "VERIFY_CA"),
        ("sqlite:///no/such.db", "no SQLite file"),
    ],
)
def test_a_url_of_no_use_is_refused_without_being_shown(url, words):
    with pytest.raises(ConfigError, match=words) as caught:
        SqlSource(url)
    assert PASSWORD not in caught.value.message


def test_a_file_that_is_no_database_is_refused(tmp_path):
    (tmp_path / "shop.db").write_text("id,name\n" * 100)
    with pytest.raises(ConnectorError, match="not a database"):
        catalog(f"sqlite:///{tmp_path}/shop.db")

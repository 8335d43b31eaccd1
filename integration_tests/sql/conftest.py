import fcntl
import json
import os

import pytest
from filelock import FileLock

from integration_tests.harness.databases import Database, start_mysql, start_postgres, stop


def shared(start, tmp_path_factory):
    """One server for all workers of a run. The first to come starts it, the last stops it."""
    base = tmp_path_factory.getbasetemp()
    path = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / start.__name__
    door = FileLock(f"{path}.lock")
    with open(f"{path}.users", "w") as users:
        with door:
            fcntl.flock(users, fcntl.LOCK_SH)
            if not path.exists():
                path.write_text(json.dumps(start()))
            server = json.loads(path.read_text())
        yield Database(server["url"])
        with door:
            try:
                fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return
            path.unlink()
            stop(server)


@pytest.fixture(scope="session")
def postgres_server(tmp_path_factory):
    yield from shared(start_postgres, tmp_path_factory)


@pytest.fixture(scope="session")
def mysql_server(tmp_path_factory):
    yield from shared(start_mysql, tmp_path_factory)


@pytest.fixture
def postgres(postgres_server):
    """Its hundreds of files go at once, which is far quicker before they have reached the disk."""
    yield (database := postgres_server.another())
    postgres_server.run(f"DROP DATABASE {database.name} WITH (FORCE)")


@pytest.fixture
def mysql(mysql_server):
    return mysql_server.another()


@pytest.fixture
def sqlite(tmp_path):
    database = Database(f"sqlite:///{tmp_path}/shop.db")
    database.run("PRAGMA journal_mode = WAL")  # So that a test can write while we read.
    return database


@pytest.fixture(params=["postgres", "mysql", "sqlite"])
def database(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["postgres", "mysql"])
def served(request):
    return request.getfixturevalue(request.param)

"""Real database servers on loopback, and a fresh database in one of them, or in SQLite."""

import glob
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from integration_tests.harness.programs import CACHE, cached, missing

PASSWORD = "s3cr3t-db-password"
_DRIVERS = {"postgres": "postgresql+psycopg", "mysql": "mysql+pymysql"}
_DEBIAN = {
    "postgres": ["postgresql"],
    "mariadbd": ["mariadb-server-core", "mariadb-client-core"],
}
_CONDA_FORGE = {"postgres": "postgresql", "mysqld": "mysql-server"}


class Database:
    """`url` is as a provider prints it."""

    def __init__(self, url):
        self.url, self.kind = url, url.partition(":")[0]
        address = sa.make_url(url).set(drivername=_DRIVERS.get(self.kind, self.kind))
        self.name = address.database
        # PyMySQL would load every certificate authority for each connection.
        plain = {"ssl_disabled": True} if self.kind == "mysql" else {}
        self.engine = sa.create_engine(
            address, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT", connect_args=plain
        )

    def run(self, script):
        """Each statement ends its line with a semicolon. Returns the last one's rows."""
        with self.connect() as cursor:
            for statement in filter(str.strip, f"{script.strip()}\n".split(";\n")):
                cursor.execute(statement)
            return list(cursor.fetchall()) if cursor.description else None

    @contextmanager
    def connect(self):
        with self.engine.connect() as connection:
            yield connection.connection.cursor()

    def another(self):
        name = f"shop_{uuid.uuid4().hex[:8]}"
        self.run(f"CREATE DATABASE {name}")
        return Database(f"{self.url.rpartition('/')[0]}/{name}")


def start_postgres():
    """Returns what `stop` takes."""
    programs, folder, port = _program("postgres").parent, _folder(), _free_port()
    (folder / "password").write_text(PASSWORD)
    options = ["-U", "postgres", "-A", "password", "--pwfile", folder / "password", "--no-sync"]
    options += ["-E", "UTF8", "--locale", "C"]
    _start(folder, programs / "initdb", "-D", folder / "data", *options).wait()
    options = ["-h", "127.0.0.1", "-p", port, "-k", "", "-c", "fsync=off"]
    process = _start(folder, programs / "postgres", "-D", folder / "data", *options)
    return _awaited(process, folder, f"postgres://postgres:{PASSWORD}@127.0.0.1:{port}/postgres")


def start_mysql():
    """MariaDB, which Debian has and which starts sooner, or else conda-forge's MySQL."""
    server, folder, port = _program("mariadbd", "mysqld"), _folder(), _free_port()
    options = ["--no-defaults", f"--datadir={folder}/data", "--innodb-flush-log-at-trx-commit=0"]
    options += ["--skip-name-resolve"]
    if server.name == "mariadbd":
        options += ["--innodb-log-file-size=8M"]
        _start(folder, shutil.which("mariadb-install-db"), *options, "--skip-test-db").wait()
    else:
        options += ["--mysqlx=OFF", "--skip-log-bin"]
        _start(folder, server, *options, "--initialize-insecure").wait()
    (folder / "init.sql").write_text(
        f"CREATE USER shop IDENTIFIED BY '{PASSWORD}';\n"
        "GRANT ALL ON *.* TO shop WITH GRANT OPTION;\n"
    )
    options += ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket"]
    options += [f"--init-file={folder}/init.sql", "--character-set-server=utf8mb4"]
    process = _start(folder, server, *options)
    return _awaited(process, folder, f"mysql://shop:{PASSWORD}@127.0.0.1:{port}/mysql")


def stop(server):
    """At once, since the data is of no more use."""
    os.killpg(server["pid"], signal.SIGQUIT if "postgres" in server["url"] else signal.SIGKILL)
    shutil.rmtree(server["folder"], ignore_errors=True)


def _program(*servers):
    """The first of these that is installed, or can be."""
    with cached("database-servers"):
        for server in servers:
            if found := _find(server) or _install(server):
                return Path(found).resolve()
    packages = " ".join(_DEBIAN[servers[0]])
    return missing(f"{servers[0]} is not installed. On Debian: apt install {packages}")


def _find(server):
    folders = [*glob.glob("/usr/lib/postgresql/*/bin"), "/usr/sbin", f"{CACHE}/{server}/bin"]
    return shutil.which(server, path=os.pathsep.join([os.environ["PATH"], *folders]))


def _install(server):
    if server in _DEBIAN and os.geteuid() == 0 and shutil.which("apt-get"):
        subprocess.run(["apt-get", "update", "-qq"])
        install = ["apt-get", "install", "-yqq", "--no-install-recommends", *_DEBIAN[server]]
        subprocess.run(install, env={**os.environ, "DEBIAN_FRONTEND": "noninteractive"})
    if not _find(server) and server in _CONDA_FORGE and shutil.which("micromamba"):
        create = ["micromamba", "create", "-qy", "-p", CACHE / server, "-c", "conda-forge"]
        subprocess.run([*create, _CONDA_FORGE[server]])
    return _find(server)


def _account():
    """Postgres refuses to run as root."""
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid} if os.geteuid() == 0 else {}


def _folder():
    folder = Path(tempfile.mkdtemp(prefix="database-"))
    if account := _account():
        shutil.chown(folder, **account)
    return folder


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


def _start(folder, *command):
    with (folder / "log").open("a") as log:
        files = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        return subprocess.Popen(command, cwd=folder, process_group=0, **files, **_account())


def _awaited(process, folder, url):
    while True:
        try:
            Database(url).run("SELECT 1")
            return {"pid": process.pid, "folder": str(folder), "url": url}
        except sa.exc.OperationalError:
            assert process.poll() is None, (folder / "log").read_text()
            time.sleep(0.1)

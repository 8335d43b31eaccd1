"""Real Postgres and MariaDB servers on loopback, and a fresh database in either, or in SQLite."""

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
_CONDA_FORGE = {"postgres": "postgresql"}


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
    programs, folder, port = _programs("postgres"), _folder(), _free_port()
    (folder / "password").write_text(PASSWORD)
    options = ["-U", "postgres", "-A", "password", "--pwfile", folder / "password", "--no-sync"]
    options += ["-E", "UTF8", "--locale", "C"]
    _start(folder, programs / "initdb", "-D", folder / "data", *options).wait()
    options = ["-h", "127.0.0.1", "-p", port, "-k", "", "-c", "fsync=off"]
    process = _start(folder, programs / "postgres", "-D", folder / "data", *options)
    return _awaited(process, folder, f"postgres://postgres:{PASSWORD}@127.0.0.1:{port}/postgres")


def start_mariadb():
    programs, folder, port = _programs("mariadbd"), _folder(), _free_port()
    options = ["--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=8M"]
    options += ["--innodb-flush-log-at-trx-commit=0", "--skip-name-resolve"]
    installer = shutil.which("mariadb-install-db")
    _start(folder, installer, *options, "--skip-test-db").wait()
    user = f"GRANT ALL ON *.* TO shop@'%' IDENTIFIED BY '{PASSWORD}' WITH GRANT OPTION;\n"
    (folder / "init.sql").write_text(user)
    options += ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket"]
    options += [f"--init-file={folder}/init.sql", "--character-set-server=utf8mb4"]
    process = _start(folder, programs / "mariadbd", *options)
    return _awaited(process, folder, f"mysql://shop:{PASSWORD}@127.0.0.1:{port}/mysql")


def stop(server):
    """At once, since the data is of no more use."""
    os.killpg(server["pid"], signal.SIGQUIT if "postgres" in server["url"] else signal.SIGKILL)
    shutil.rmtree(server["folder"], ignore_errors=True)


def _programs(server):
    """The folder of a server's programs, which are installed if need be."""

    def find():
        folders = [*glob.glob("/usr/lib/postgresql/*/bin"), "/usr/sbin", f"{CACHE}/{server}/bin"]
        return shutil.which(server, path=os.pathsep.join([os.environ["PATH"], *folders]))

    with cached("database-servers"):
        if not find() and os.geteuid() == 0 and shutil.which("apt-get"):
            subprocess.run(["apt-get", "update", "-qq"])
            install = ["apt-get", "install", "-yqq", "--no-install-recommends", *_DEBIAN[server]]
            subprocess.run(install, env={**os.environ, "DEBIAN_FRONTEND": "noninteractive"})
        if not find() and server in _CONDA_FORGE and shutil.which("micromamba"):
            create = ["micromamba", "create", "-qy", "-p", CACHE / server, "-c", "conda-forge"]
            subprocess.run([*create, _CONDA_FORGE[server]])
    if not (found := find()):
        missing(f"{server} is not installed. On Debian: apt install {' '.join(_DEBIAN[server])}")
    return Path(found).resolve().parent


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

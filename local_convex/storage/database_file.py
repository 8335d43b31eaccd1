"""The SQLite file: its layout, and the check that a file is ours."""

import sqlite3
from pathlib import Path

from local_convex.errors import UnusableFile
from local_convex.storage import limits, shapes
from local_convex.values import from_text

FORMAT_VERSION = 2
APPLICATION_ID = 0x4C435658  # "LCVX"

# A new file is made as version 1 and then upgraded, so there is one way to reach each layout.
_VERSION_1 = f"""
CREATE TABLE deployment (
    clock INTEGER NOT NULL,
    retained_from INTEGER NOT NULL,
    declared_schema TEXT
);
INSERT INTO deployment VALUES (0, 0, NULL);

CREATE TABLE tablets (
    tablet INTEGER PRIMARY KEY,
    number INTEGER NOT NULL,
    component TEXT NOT NULL,
    name TEXT NOT NULL,
    key_paths TEXT,
    created_ts INTEGER NOT NULL,
    dropped_ts INTEGER
);
CREATE UNIQUE INDEX tablets_by_name ON tablets (component, name) WHERE dropped_ts IS NULL;

CREATE TABLE log (
    revision INTEGER PRIMARY KEY,
    tablet INTEGER NOT NULL,
    id TEXT NOT NULL,
    ts INTEGER NOT NULL,
    body TEXT
);
CREATE UNIQUE INDEX log_by_document ON log (tablet, id, ts);
CREATE INDEX log_by_time ON log (ts);

CREATE TABLE documents (
    tablet INTEGER NOT NULL,
    id TEXT NOT NULL,
    creation_time REAL NOT NULL,
    size INTEGER NOT NULL,
    key TEXT,
    revision INTEGER NOT NULL,
    PRIMARY KEY (tablet, id)
) WITHOUT ROWID;
CREATE INDEX documents_by_key ON documents (tablet, key) WHERE key IS NOT NULL;

PRAGMA application_id = {APPLICATION_ID};
"""

_VERSION_2 = """
ALTER TABLE deployment ADD COLUMN first_ts INTEGER;
ALTER TABLE deployment ADD COLUMN secret BLOB;
ALTER TABLE deployment ADD COLUMN schema_ts INTEGER;
UPDATE deployment SET first_ts = (SELECT min(created_ts) FROM tablets), secret = randomblob(32),
    schema_ts = clock;

ALTER TABLE tablets ADD COLUMN activated_ts INTEGER;
UPDATE tablets SET activated_ts = created_ts;
DROP INDEX tablets_by_name;
CREATE UNIQUE INDEX tablets_by_name ON tablets (component, name)
    WHERE dropped_ts IS NULL AND activated_ts IS NOT NULL;

ALTER TABLE log ADD COLUMN size INTEGER NOT NULL DEFAULT 0;
UPDATE log SET size = size_of(body) WHERE body IS NOT NULL;

CREATE INDEX documents_by_creation ON documents (tablet, creation_time, id);

CREATE TABLE shapes (tablet INTEGER PRIMARY KEY, shape TEXT NOT NULL);
INSERT INTO shapes
    SELECT d.tablet, shape_of(body) FROM documents d JOIN log USING (revision) GROUP BY d.tablet;

CREATE TABLE syncs (
    id TEXT PRIMARY KEY,
    ts INTEGER NOT NULL,
    updated_ms INTEGER NOT NULL,
    status TEXT NOT NULL
);
CREATE INDEX syncs_by_time ON syncs (ts);
"""
_UPGRADES = (_VERSION_1, _VERSION_2)


def connect(path: Path) -> sqlite3.Connection:
    """Opens the file, creating or upgrading it if need be. A refused file is left as it was."""
    try:
        connection = sqlite3.connect(
            path, timeout=60, isolation_level=None, check_same_thread=False
        )
    except sqlite3.Error as error:
        raise UnusableFile(f"Cannot open {path}: {error}. Check that its folder exists.") from None
    try:
        _prepare(connection, path)
    except BaseException:
        connection.close()
        raise
    return connection


def _prepare(connection: sqlite3.Connection, path: Path) -> None:
    foreign = f"{path} is not a local-convex database. Choose another file."
    try:
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        (objects,) = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()
        is_new = (application, version, objects) == (0, 0, 0)
        if not is_new and (application != APPLICATION_ID or version < 1):
            raise UnusableFile(foreign)
        if version > FORMAT_VERSION:
            raise UnusableFile(
                f"{path} has format version {version}, and this local-convex reads version "
                f"{FORMAT_VERSION}. Upgrade local-convex, or choose another file."
            )
        if version < FORMAT_VERSION:
            _upgrade(connection)
        # The write-ahead log lets another process read while the server writes.
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")
        connection.execute("PRAGMA cache_size = -32768")
    except sqlite3.OperationalError as error:
        raise UnusableFile(f"Cannot open {path}: {error}.") from None
    except sqlite3.DatabaseError:
        raise UnusableFile(foreign) from None


class _ShapeOf:
    def __init__(self) -> None:
        self._shape = shapes.Shape()

    def step(self, body: str) -> None:
        self._shape.count_document(from_text(body), 1)

    def finalize(self) -> str:
        return shapes.to_json(self._shape)


def _upgrade(connection: sqlite3.Connection) -> None:
    """One transaction, so an upgrade that is cut short leaves the old version whole."""
    connection.create_function("size_of", 1, lambda body: limits.measure(from_text(body))[0])
    connection.create_aggregate("shape_of", 1, _ShapeOf)  # type: ignore[arg-type]
    connection.execute("BEGIN IMMEDIATE")
    # Read under the lock, as another process may have done the work meanwhile.
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    for statement in "".join(_UPGRADES[version:]).split(";"):
        connection.execute(statement)
    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    connection.execute("COMMIT")

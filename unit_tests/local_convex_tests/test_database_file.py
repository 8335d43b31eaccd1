import sqlite3
from contextlib import closing

import pytest

from local_convex.app import create_app
from local_convex.deployment import Deployment
from local_convex.errors import ConvexError, UnusableFile

ID = "002711867870430561974eb88e0acbd9"
# Users keep files like this one. If it stops opening, write a migration; do not edit it.
VERSION_1 = f"""
CREATE TABLE deployment (
    clock INTEGER NOT NULL, retained_from INTEGER NOT NULL, declared_schema TEXT);
CREATE TABLE tablets (
    tablet INTEGER PRIMARY KEY, number INTEGER NOT NULL, component TEXT NOT NULL,
    name TEXT NOT NULL, key_paths TEXT, created_ts INTEGER NOT NULL, dropped_ts INTEGER);
CREATE UNIQUE INDEX tablets_by_name ON tablets (component, name) WHERE dropped_ts IS NULL;
CREATE TABLE log (
    revision INTEGER PRIMARY KEY, tablet INTEGER NOT NULL, id TEXT NOT NULL,
    ts INTEGER NOT NULL, body TEXT);
CREATE UNIQUE INDEX log_by_document ON log (tablet, id, ts);
CREATE INDEX log_by_time ON log (ts);
CREATE TABLE documents (
    tablet INTEGER NOT NULL, id TEXT NOT NULL, creation_time REAL NOT NULL, size INTEGER NOT NULL,
    key TEXT, revision INTEGER NOT NULL, PRIMARY KEY (tablet, id)) WITHOUT ROWID;
CREATE INDEX documents_by_key ON documents (tablet, key) WHERE key IS NOT NULL;

INSERT INTO deployment VALUES (1700000000000000000, 0, NULL);
INSERT INTO tablets VALUES (1, 10001, '', 't', '[["id"]]', 1700000000000000000, NULL);
INSERT INTO log VALUES (1, 1, '{ID}', 1700000000000000000,
    '{{"_creationTime":1700000000000.0,"_id":"{ID}","b":{{"$bytes":"AP8="}},"id":7.0,"n":42}}');
INSERT INTO documents VALUES (1, '{ID}', 1700000000000.0, 91, '7.0' || char(31), 1);
PRAGMA application_id = 1279481432;
PRAGMA user_version = 1;
"""


def build(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)
    return path


def test_a_version_1_file_is_read_and_its_keys_and_ids_still_match(tmp_path):
    with closing(Deployment(build(tmp_path / "v1.sqlite", VERSION_1))) as deployment:
        system = {"_id": ID, "_creationTime": 1.7e12}
        assert deployment.rows("t") == [system | {"id": 7.0, "b": b"\0\xff", "n": 42}]

        create_app(deployment, key="k").test_client().post(
            "/api/streaming_import/import_airbyte_records",
            headers={"Authorization": "Convex k"},
            json={
                "tables": {"t": {"primaryKey": [["id"]], "jsonSchema": {}}},
                "messages": [{"tableName": "t", "data": {"id": 7}}],
            },
        )
        assert deployment.rows("t") == [system | {"id": 7.0}]
        deployment.delete(ID)
        assert deployment.rows("t") == []


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (VERSION_1 + "PRAGMA user_version = 99;", "format version 99"),
        ("CREATE TABLE mine (a);", "not a local-convex database"),
        ("CREATE TABLE mine (a); PRAGMA user_version = 1;", "not a local-convex database"),
    ],
    ids=["newer", "foreign", "foreign with our version"],
)
def test_a_newer_or_foreign_database_is_refused_untouched(tmp_path, script, message):
    path = build(tmp_path / "other.sqlite", script)
    before = path.read_bytes()
    with pytest.raises(UnusableFile, match=message):
        Deployment(path)
    assert path.read_bytes() == before


def test_a_file_that_is_no_database_is_refused(tmp_path):
    (tmp_path / "notes").write_text("These are my notes, and they are not a database.")
    with pytest.raises(UnusableFile, match="not a local-convex database"):
        Deployment(tmp_path / "notes")


@pytest.mark.parametrize("document", [{"_x": 1}, {"$a": 1}, {"a": 2**63}, {"a": object()}])
def test_the_app_cannot_store_what_convex_would_refuse(deployment, document):
    with pytest.raises(ConvexError):
        deployment.insert("t", document)
    assert deployment.tables() == []


def test_a_dropped_table_takes_its_ids_with_it(deployment):
    id = deployment.insert("t", {})
    deployment.drop_table("t")
    assert (deployment.tables(), deployment.rows("t")) == ([], [])
    with pytest.raises(ConvexError, match="NonexistentDocument"):
        deployment.replace(id, {})

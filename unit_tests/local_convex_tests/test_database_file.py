import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from local_convex.app import create_app
from local_convex.deployment import Deployment
from local_convex.errors import ConvexError, UnusableFile

# Written by commit acdd70a: a file, and what its routes answered from that file.
RELEASED = Path(__file__).parent / "released"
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


@pytest.fixture
def released(tmp_path):
    answers = json.loads((RELEASED / "deployment-v1.json").read_text())
    path = shutil.copy(RELEASED / "deployment-v1.db", tmp_path / "released.sqlite")
    Deployment(path).close()  # The second opening must not upgrade it again.
    with closing(Deployment(path, clock=lambda: answers["cursor"])) as deployment:
        http = create_app(deployment, key="k").test_client()
        http.environ_base["HTTP_AUTHORIZATION"] = "Convex k"
        yield deployment, http, answers


def test_a_released_file_gives_the_same_rows_changes_and_schemas(released):
    deployment, http, answers = released
    for row in answers["rows"]:
        query = {
            "tableName": row["_table"],
            "component": row["_component"],
            "format": "export_json",
        }
        assert row in http.get("/api/list_snapshot", query_string=query).json["values"]
    assert deployment.tables() == ["cleared", "odd", "posts", "users"]
    assert [len(deployment.rows(table)) for table in deployment.tables()] == [1, 1, 1, 2]
    query = {"cursor": answers["cursor"], "format": "export_json"}
    assert http.get("/api/document_deltas", query_string=query).json["values"] == answers["changes"]
    assert http.get("/api/json_schemas").json == answers["json_schemas"]


def test_a_released_file_serves_the_newer_routes_and_takes_writes(released):
    deployment, http, answers = released
    ada = deployment.rows("users")[0]["_id"]
    deployment.insert("posts", {"by": ada})
    with pytest.raises(ConvexError, match="SchemaEnforcementError"):
        deployment.insert("posts", {"by": "nobody"})
    size = {"path": "_system/cli/tableSize", "args": {"tableName": "posts"}}
    assert http.post("/api/query", json=size).json["value"] == 2
    old = {"cursor": answers["cursor"]}
    cursor = http.post("/api/data_sync_cursor_from_deltas", json=old).json
    page = http.post("/api/v1/data/sync", json=cursor).json
    assert [v["value"]["_id"] for v in page["values"][:-1]] == [
        c["_id"] for c in answers["changes"]
    ]


def test_a_loose_schema_that_version_1_took_still_allows_writes(tmp_path):
    loose = json.dumps({"tables": [{"tableName": "Order Items", "indexes": ["by_a", {}]}]})
    script = VERSION_1 + f"UPDATE deployment SET declared_schema = '{loose}';"
    with closing(Deployment(build(tmp_path / "v1.sqlite", script))) as deployment:
        deployment.insert("t", {})
        assert len(deployment.rows("t")) == 2


def test_an_upgrade_that_fails_leaves_version_1(tmp_path):
    path = build(tmp_path / "v1.sqlite", VERSION_1 + "CREATE TABLE syncs (in_the_way);")
    before = path.read_bytes()
    with pytest.raises(UnusableFile):
        Deployment(path)
    assert path.read_bytes() == before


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

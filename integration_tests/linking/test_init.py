"""`init`, and what `schema` prints for references."""

import json
import sqlite3
from contextlib import closing

import pytest

from integration_tests.harness.convex import KEY
from integration_tests.harness.messages import stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.linking.apps import followed, referring
from integration_tests.shaping.syncs import schema
from integration_tests.shipping.convex_app import compile_app, declared_schema

FILES = ["customers.csv", "orders.csv", "--key", "id", "--ref", "customer_id=customers"]
APP_CODE = """
import type { DataModelFromSchemaDefinition, GenericDatabaseReader } from "convex/server";
import { defineTable } from "convex/server";
import { v } from "convex/values";
import { tables } from "./imported.js";
import schema from "./schema.js";

defineTable({ ...tables.customers.validator.fields, starred: v.optional(v.boolean()) })
  .index("by_primary_key", ["id"]);

type Database = GenericDatabaseReader<DataModelFromSchemaDefinition<typeof schema>>;

export async function customerName(db: Database) {
  const order = await db.query("orders").withIndex("by_customer_id").first();
  const customer = order?.customer_id && (await db.get(order.customer_id));
  await db.query("a_table_of_the_apps").first();
  // @ts-expect-error The types are not `any`: this field does not exist.
  order?.nickname;
  return customer?.full_name;
}
"""
NUMBER = {"type": "integer", "x-always-float64": True}


def command(folder, *words, env=None):
    result = run([*DESTINATION, *words], cwd=folder, env=env)
    return result.code, result.stderr.decode()


def texts(folder):
    return {path.name: path.read_text() for path in (folder / "convex").iterdir()}


@pytest.fixture
def project(tmp_path):
    (tmp_path / "customers.csv").write_text("id,Full Name\n1,Ann\n2,Bob\n")
    (tmp_path / "orders.csv").write_text("id,customer_id,total\n10,2,1.5\n11,,3\n")
    return tmp_path


def test_with_no_input_it_writes_only_the_function(tmp_path):
    assert command(tmp_path, "init")[0] == 0
    assert list(texts(tmp_path)) == ["ingress.ts"]


@pytest.mark.slow
def test_from_two_files_to_a_working_get(project, app):
    code, said = command(project, "init", *FILES)
    assert (code, "Warning" in said) == (0, False)
    assert "total: v.optional(v.union(v.number(), v.null()))," in texts(project)["imported.ts"]
    (project / "convex" / "app.ts").write_text(APP_CODE)
    compile_app(project / "convex", "app.ts", "ingress.ts")
    app.deployment.set_schema(declared_schema(project / "convex"))
    env = {"CONVEX_URL": app.server.url, "CONVEX_DEPLOY_KEY": KEY}
    for _ in range(2):
        code, said = command(project, "load", *FILES[:4], "--verify", env=env)
        assert code == 0, said
        assert followed(app, "orders", "customer_id") == {10: 2, 11: None}
    assert app.rows("customers", by="id")[0] == {"id": 1, "full_name": "Ann"}


def test_it_updates_its_own_files_and_never_one_that_was_edited(project):
    command(project, "init", *FILES)
    before = texts(project)
    (project / "orders.csv").write_text("id,customer_id,note\n10,2,a\n")
    imported = project / "convex" / "imported.ts"
    imported.write_bytes(imported.read_bytes().replace(b"\n", b"\r\n"))  # As git may.
    assert "Wrote convex/imported.ts" in command(project, "init", *FILES)[1]
    assert "note: " in texts(project)["imported.ts"]
    edited = {
        name: text.replace("./imported", "./mine") + "// Mine\n" for name, text in before.items()
    }
    for name, text in edited.items():
        (project / "convex" / name).write_text(text)
    code, said = command(project, "init", *FILES)
    assert (code, said.count("has been edited"), texts(project)) == (0, 2, edited)
    assert "put `...tables` into defineSchema" in said


def test_imported_ts_is_what_schema_prints(tmp_path):
    streams = [stream("t", "append_dedup", "id", fields={"id": NUMBER})]
    command(tmp_path, "init", *arguments(tmp_path, catalog={"streams": streams}))
    assert (
        texts(tmp_path)["imported.ts"]
        == schema(tmp_path, streams, None, "--tables-only").stdout.decode()
    )


def test_a_database_gives_exact_tables_and_says_which_keys_stay_plain(tmp_path):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        database.executescript("""
            CREATE TABLE teams (id INTEGER PRIMARY KEY, lead INTEGER NOT NULL REFERENCES people);
            CREATE TABLE people (
                id INTEGER PRIMARY KEY, name TEXT NOT NULL, nick TEXT,
                team INTEGER NOT NULL REFERENCES teams, desk INTEGER REFERENCES desks
            );
            CREATE TABLE desks (id INTEGER PRIMARY KEY);
            CREATE TABLE visits (
                who INTEGER NOT NULL REFERENCES people, team INTEGER NOT NULL REFERENCES teams,
                PRIMARY KEY (who, team)
            );
        """)
    chosen = [word for name in ("teams", "people", "visits") for word in ("--stream", name)]
    env = {"URL": f"sqlite:///{tmp_path}/shop.db"}
    code, said = command(tmp_path, "init", "--source", "env:URL", *chosen, env=env)
    assert (code, 'Field "desk" of "people" keeps its plain value' in said) == (0, True), said
    printed = texts(tmp_path)["imported.ts"]
    for line in (
        "name: v.string(),",
        "nick: v.optional(v.union(v.string(), v.null())),",
        'lead: v.optional(v.id("people")),',
        'who: v.id("people"),',
        '.index("by_who", ["who"])',
    ):
        assert line in printed


def test_schema_prints_ids_with_an_index_for_each(tmp_path):
    fields = {"id": NUMBER, "tags": {"type": "array"}, "by": {}}
    streams = [stream("t", "append_dedup", "id", fields=fields)]
    target = referring("t", id="users", tags="tags", by="users") | {"nulls": "drop"}
    (table,) = json.loads(schema(tmp_path, streams, target, "--json").stdout)["tables"]
    assert [index["fields"] for index in table["indexes"]] == [["id"], ["by"]]
    printed = schema(tmp_path, streams, target).stdout.decode()
    assert 'tags: v.optional(v.array(v.id("tags"))),' in printed


@pytest.mark.parametrize(
    "words", [["a.csv", "--source", "x"], ["--ref", "a=b"], ["--stream", "a"], ["missing.csv"]]
)
def test_flags_that_do_not_fit_write_nothing(tmp_path, words):
    code, said = command(tmp_path, "init", *words)
    assert (code, said.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])

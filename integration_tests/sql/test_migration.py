"""The three commands move a whole database, and a rerun keeps it current."""

from collections import Counter
from pathlib import Path

import pytest

from integration_tests.harness.convex import KEY, Convex
from integration_tests.harness.databases import PASSWORD
from integration_tests.harness.process import DESTINATION, run
from integration_tests.shipping.convex_app import compile_app, declared_schema

# The columns that tell each table's rows apart.
KEYS = {
    **dict.fromkeys(["customers", "departments", "employees", "categories"], ("id",)),
    **dict.fromkeys(["products", "orders"], ("id",)),
    "countries": ("code",),
    "profiles": ("customer_id",),
    "tags": ("name",),
    "product_tags": ("product_id", "tag"),
    "order_lines": ("order_id", "line"),
}
REFERENCES = {
    "customers": {"country": "countries"},
    "departments": {"head_id": "employees"},
    "employees": {"department_id": "departments", "manager_id": "employees"},
    "categories": {"parent_id": "categories"},
    "products": {"category_id": "categories"},
    "product_tags": {"product_id": "products", "tag": "tags"},
    "orders": {"customer_id": "customers", "seller_id": "employees"},
    "order_lines": {"order_id": "orders", "product_id": "products"},
    "visits": {"customer_id": "customers"},
}
CHANGES = """
    INSERT INTO departments (name) VALUES ('Returns');
    INSERT INTO employees (name, department_id) VALUES ('New', 3);
    UPDATE departments SET head_id = 7 WHERE id = 3;
    UPDATE employees SET manager_id = 7 WHERE id = 2;
    UPDATE orders SET status = 'paid', customer_id = md5('20')::uuid WHERE id = 5;
    DELETE FROM order_lines WHERE order_id = 9;
    DELETE FROM orders WHERE id = 9;
    DELETE FROM product_tags WHERE tag = 'new' AND product_id = 9007199254740994;
    INSERT INTO tags VALUES ('rare');
    INSERT INTO product_tags VALUES (9007199254740995, 'rare');
"""
CHANGED = {
    ("added", "departments", "3"),
    ("added", "employees", "7"),
    ("changed", "employees", "2"),
    ("changed", "orders", "5"),
    ("deleted", "order_lines", "9", "1"),
    ("deleted", "order_lines", "9", "2"),
    ("deleted", "orders", "9"),
    ("deleted", "product_tags", "9007199254740994", "new"),
    ("added", "tags", "rare"),
    ("added", "product_tags", "9007199254740995", "rare"),
}
APP_CODE = """
import type { DataModelFromSchemaDefinition, GenericDatabaseReader } from "convex/server";
import schema from "./schema.js";

type Database = GenericDatabaseReader<DataModelFromSchemaDefinition<typeof schema>>;

export async function firstLine(db: Database): Promise<[string, number]> {
  const line = (await db.query("order_lines").first())!;
  const order = (await db.get(line.order_id))!;
  const [customer, product] = [await db.get(order.customer_id), await db.get(line.product_id)];
  return [customer!.email, product!.price];
}
"""


class Stored:
    """The deployment's rows at one moment."""

    def __init__(self, convex):
        self.rows = {table: convex.deployment.rows(table) for table in {*KEYS, *REFERENCES}}
        self._by_id = {table: {r["_id"]: r for r in rows} for table, rows in self.rows.items()}

    def value(self, table, row, column):
        """As text. A reference is followed to its parent's key, as by `ctx.db.get`."""
        value = row.get(column)
        if value is not None and (parent := REFERENCES.get(table, {}).get(column)):
            return self.value(parent, self._by_id[parent][value], *KEYS[parent])
        return str(int(value)) if isinstance(value, int | float) else value

    def by_key(self):
        return {
            (table, *(self.value(table, row, column) for column in key)): row
            for table, key in KEYS.items()
            for row in self.rows[table]
        }


def assert_that_joins_agree(database, stored):
    for table, references in REFERENCES.items():
        own = KEYS.get(table, ("day",))
        selected = [f"{table}.{column}::text" for column in own]
        joins = ""
        for column, parent in references.items():
            selected.append(f"_{column}.{KEYS[parent][0]}::text")
            joins += (
                f" LEFT JOIN {parent} _{column} ON _{column}.{KEYS[parent][0]} = {table}.{column}"
            )
        in_sql = database.run(f"SELECT {', '.join(selected)} FROM {table}{joins}")
        in_convex = [
            tuple(stored.value(table, row, column) for column in (*own, *references))
            for row in stored.rows[table]
        ]
        assert in_sql
        assert Counter(in_convex) == Counter(in_sql), table


@pytest.mark.slow
def test_three_commands_move_a_shop_and_a_rerun_changes_only_what_changed(postgres, tmp_path):
    postgres.run(Path(__file__).with_name("shop.sql").read_text())
    with Convex(tmp_path, with_ingress=True) as convex:
        env = {"DATABASE_URL": postgres.url}
        env |= {"CONVEX_URL": convex.server.url, "CONVEX_DEPLOY_KEY": KEY}

        def command(name, *flags):
            words = [*DESTINATION, name, "--source", "env:DATABASE_URL", *flags]
            result = run(words, env=env, cwd=tmp_path)
            assert result.code == 0, result.stderr.decode()
            assert PASSWORD.encode() not in result.stdout + result.stderr
            return result.stderr.decode()

        assert '"customer_id" of "profiles" keeps its plain value' in command("init")
        app = tmp_path / "convex"
        assert not any(PASSWORD in path.read_text() for path in app.iterdir())
        (app / "app.ts").write_text(APP_CODE)
        compile_app(app, "app.ts", "ingress.ts")
        convex.deployment.set_schema(declared_schema(app))

        command("sync", "--state-in-convex", "shop")
        assert_that_joins_agree(postgres, first := Stored(convex))
        assert {row["amount"] for row in first.rows["order_lines"]} == {
            "12345678901234568.89",
            "12345678901234569.89",
        }
        assert "NaN" in [row["weight"] for row in first.rows["products"]]

        postgres.run(CHANGES)
        convex.server.requests.clear()
        command("sync", "--state-in-convex", "shop", "--verify")
        assert_that_joins_agree(postgres, second := Stored(convex))
        before, after = first.by_key(), second.by_key()
        kept = before.keys() & after.keys()
        assert all(before[key]["_id"] == after[key]["_id"] for key in kept)
        assert {
            *(("added", *key) for key in after.keys() - kept),
            *(("deleted", *key) for key in before.keys() - kept),
            *(("changed", *key) for key in kept if before[key] != after[key]),
        } == CHANGED
        sent = Counter(
            message["tableName"]
            for request in convex.server.received(convex.write_route)
            for message in request.json()["messages"]
        )
        assert sent["orders"] == 2
        assert not sent.keys() & {"customers", "products", "categories", "countries", "profiles"}
        for table in convex.deployment.tables():
            assert PASSWORD not in str(convex.deployment.rows(table))

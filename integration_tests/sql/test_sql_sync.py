"""Whole runs from each kind of database: references, cursors and failures, judged by the rows."""

import json

import pytest

from connector_kit.errors import ConfigError, ConnectorError
from destination_ingress import sync
from integration_tests.linking.apps import followed, ids
from integration_tests.shaping.syncs import schema
from integration_tests.sql.reading import catalog


def test_cursors_keep_linked_tables_current_and_append_each_row_once(database, app):
    database.run("""
        CREATE TABLE people (id int PRIMARY KEY, name text, at date);
        CREATE TABLE orders (id int PRIMARY KEY, buyer int REFERENCES people (id), at date);
        CREATE TABLE visits (who int REFERENCES people (id), at date);
        CREATE TABLE events (what text, at date);
        INSERT INTO people VALUES (1, 'Ann', '2024-01-01'), (2, 'Bob', '2024-02-01');
        INSERT INTO orders VALUES (10, 2, '2024-02-01');
        INSERT INTO visits VALUES (1, '2024-02-01'), (2, NULL);
        INSERT INTO events VALUES ('click', '2024-02-01'), ('click', NULL);
    """)

    def run():
        sync(database.url, cursor="at", state_in_convex="shop", config=app.config())

    run()
    people = ids(app, "people")
    database.run("""
        UPDATE people SET name = 'Rob' WHERE id = 2;
        INSERT INTO orders VALUES (11, 1, NULL);
        INSERT INTO visits VALUES (1, '2024-02-01');
        INSERT INTO events VALUES ('click', '2024-02-01');
    """)
    for _ in range(2):
        run()
        assert [row["name"] for row in app.rows("people", by="id")] == ["Ann", "Rob"]
        assert (ids(app, "people"), followed(app, "orders", "buyer")) == (people, {10: 2, 11: 1})
        visitors = [row["who"] for row in app.rows("visits")]
        assert sorted(visitors) == sorted([people[1], people[1], people[2]])
        assert len(app.rows("events")) == 3


def test_a_query_that_fails_removes_no_row_and_one_that_ends_may_remove_all(postgres, app):
    postgres.run("""
        CREATE TABLE numbers AS SELECT generate_series(1, 30) AS id, 1 AS divisor;
        CREATE VIEW ratios AS SELECT id, 1 / divisor AS ratio FROM numbers;
    """)

    def run():
        sync(postgres.url, streams="ratios", key="id", config=app.config())

    run()
    before = ids(app, "ratios")
    postgres.run("UPDATE numbers SET divisor = 0 WHERE id = 30")
    with pytest.raises(ConnectorError, match="ratios"):
        run()
    assert ids(app, "ratios") == before
    postgres.run("DELETE FROM numbers")
    run()
    assert (len(before), app.rows("ratios")) == (30, [])


def test_an_append_that_failed_halfway_ends_with_each_row_once(postgres, app, monkeypatch):
    monkeypatch.setattr("destination_ingress.sources.sql.postgres.ROWS_PER_FETCH", 40)
    postgres.run("""
        CREATE TABLE source (n int, at date, divisor int DEFAULT 1);
        CREATE VIEW events AS SELECT n / divisor AS n, at, repeat('x', 9000) AS filler FROM source;
        INSERT INTO source VALUES (0, '2024-01-01'), (1, '2024-02-01');
    """)

    def run():
        sync(postgres.url, streams="events", cursor="at", state_in_convex="s", config=app.config())

    run()
    postgres.run("""
        INSERT INTO source SELECT n % 50 + 1, '2024-02-01' FROM generate_series(0, 99) n;
        INSERT INTO source VALUES (98, '2024-02-10', 0), (99, '2024-03-01', 1);
    """)
    with pytest.raises(ConnectorError):
        run()
    assert 2 < len(app.rows("events")) < 104
    postgres.run("UPDATE source SET divisor = 1")
    for _ in range(2):
        run()
        stored = sorted((row["n"],) for row in app.rows("events"))
        assert stored == postgres.run("SELECT n FROM events ORDER BY n")


def test_a_cursor_for_a_table_that_was_copied_whole_adds_no_second_copy(sqlite, app):
    sqlite.run("CREATE TABLE t (at date);\nINSERT INTO t VALUES ('2024-01-01')")
    flags = {"state_in_convex": "shop", "config": app.config()}
    sync(sqlite.url, **flags)
    with pytest.raises(ConfigError, match="--refresh"):
        sync(sqlite.url, cursor="at", **flags)
    for refresh in ("t", None):
        sync(sqlite.url, cursor="at", refresh=refresh, **flags)
    assert len(app.rows("t")) == 1


def test_a_key_that_holds_null_loses_no_row(sqlite, app):
    sqlite.run("""
        CREATE TABLE one (a text PRIMARY KEY);
        CREATE TABLE two (a, b, PRIMARY KEY (a, b));
        INSERT INTO one VALUES (NULL), ('x');
        INSERT INTO two VALUES (1, NULL), (1, NULL);
    """)
    sync(sqlite.url, config=app.config())
    assert len(app.rows("one")) == len(app.rows("two")) == 2


def test_init_is_the_way_out_for_a_table_that_has_changed(sqlite, app, tmp_path):
    def init_and_sync():
        streams = list(catalog(sqlite.url, surveys=True).values())
        printed = schema(tmp_path, streams, {"field_names": "identifiers"}, "--json")
        app.deployment.set_schema(json.loads(printed.stdout))
        sync(sqlite.url, config=app.config())

    sqlite.run("""
        CREATE TABLE t (id integer PRIMARY KEY, a_b real, "a b" int, "Fee ($)" int, "Fee (%)" int);
        INSERT INTO t VALUES (1, 2, 3, 4, 5);
    """)
    init_and_sync()
    assert sorted(app.rows("t")[0].values()) == [1, 2, 3, 4, 5]
    for change in ("UPDATE t SET a_b = 9e999", "ALTER TABLE t ADD c int"):
        sqlite.run(change)
        with pytest.raises(ConfigError, match="since `init`, run that again"):
            sync(sqlite.url, config=app.config())
    init_and_sync()
    assert app.rows("t")[0]["a_b"] == "Infinity"

"""Which tables are streams, how each is synced, and which foreign keys are references."""

import pytest

from connector_kit.errors import ConfigError
from integration_tests.harness.databases import PASSWORD
from integration_tests.sql.reading import Read, catalog, fields

SHOP = """
    CREATE TABLE customers (id int PRIMARY KEY, email varchar(40) NOT NULL UNIQUE, note text);
    CREATE TABLE profiles (id int PRIMARY KEY REFERENCES customers (id));
    CREATE TABLE orders (
        id int PRIMARY KEY,
        customer_id int NOT NULL REFERENCES customers (id),
        billed_to varchar(40) REFERENCES customers (email),
        replaces int REFERENCES orders (id));
    CREATE TABLE likes (
        customer_id int NOT NULL REFERENCES customers (id),
        order_id int NOT NULL REFERENCES orders (id),
        PRIMARY KEY (customer_id, order_id));
    CREATE TABLE alerts (a int, b int, FOREIGN KEY (a, b) REFERENCES likes (customer_id, order_id));
    CREATE VIEW emails AS SELECT email FROM customers;
"""


def links(url, **flags):
    return {
        f"{table}.{name}": link["stream"] if isinstance(link, dict) else link
        for table, entry in catalog(url, **flags).items()
        for name, field in entry["stream"]["json_schema"]["properties"].items()
        if (link := field.get("x-references") or field.get("x-not-a-reference"))
    }


def test_every_table_and_view_is_overwritten_unless_it_has_a_cursor(database):
    database.run(SHOP)
    found = catalog(database.url, cursors=["orders=id", "alerts=a"])
    assert {name: (e["destination_sync_mode"], e["primary_key"]) for name, e in found.items()} == {
        "alerts": ("append", []),
        "customers": ("overwrite", [["id"]]),
        "emails": ("overwrite", []),
        "likes": ("overwrite", [["customer_id"], ["order_id"]]),
        "orders": ("append_dedup", [["id"]]),
        "profiles": ("overwrite", [["id"]]),
    }
    assert {entry["stream"]["namespace"] for entry in found.values()} == {None}
    types = {name: f["type"] for name, f in fields(database.url, "customers", surveys=True).items()}
    assert types == {"id": "integer", "email": "string", "note": ["string", "null"]}


def test_a_foreign_key_is_a_reference_or_says_why_not(database):
    database.run(SHOP)
    composite = 'it is one of several columns of a foreign key to "likes"'
    assert links(database.url, surveys=True) == {
        "alerts.a": composite,
        "alerts.b": composite,
        "likes.customer_id": "customers",
        "likes.order_id": "orders",
        "orders.billed_to": (
            'it refers to column "email" of "customers", which is not that table\'s key'
        ),
        "orders.customer_id": "customers",
        "orders.replaces": "orders",
        "profiles.id": "it is the table's own key",
    }
    alone = links(database.url, streams=["orders"])
    assert alone["orders.customer_id"] == 'its parent "customers" is left out'
    by_email = links(database.url, keys=["customers=email"])
    assert by_email["orders.billed_to"] == "customers"
    assert "not that table's key" in by_email["orders.customer_id"]


def test_parents_are_read_before_their_children(sqlite):
    sqlite.run(f"""{SHOP}
        INSERT INTO customers VALUES (1, 'a', NULL);
        INSERT INTO orders VALUES (1, 1, NULL, 1);
        INSERT INTO likes VALUES (1, 1);
        INSERT INTO alerts VALUES (1, 1);
    """)
    assert list(Read(sqlite.url).whole().rows)[:4] == ["customers", "orders", "likes", "alerts"]


def test_a_foreign_key_that_its_rows_do_not_spell_exactly_stays_plain(database):
    child = "CREATE TABLE cities (country varchar(2) REFERENCES countries (code));"
    database.run(f"""
        CREATE TABLE countries (code varchar(2) PRIMARY KEY);
        INSERT INTO countries VALUES ('DE');
        {child}
        INSERT INTO cities VALUES ('DE'), (NULL);
    """)
    assert links(database.url, surveys=True) == {"cities.country": "countries"}
    unchecked = "SET session_replication_role = replica;\n" * (database.kind == "postgres")
    database.run(f"{unchecked}INSERT INTO cities VALUES ('de')")
    assert "in 1 of its rows" in links(database.url, surveys=True)["cities.country"]


def test_sqlite_names_a_parent_in_any_case_and_with_no_column(sqlite):
    sqlite.run("""
        CREATE TABLE Artist (ArtistId integer PRIMARY KEY);
        CREATE TABLE Album (a REFERENCES artist (artistid), b REFERENCES ARTIST, c REFERENCES gone);
    """)
    assert links(sqlite.url, surveys=True) == {
        "Album.a": "Artist",
        "Album.b": "Artist",
        "Album.c": 'its parent "gone" is left out',
    }


def test_another_schema_is_read_only_when_it_is_named(served):
    auth = f"auth_{served.name}"
    served.run(f"""
        CREATE SCHEMA {auth};
        CREATE TABLE {auth}.users (id int PRIMARY KEY);
        CREATE TABLE profiles (owner int REFERENCES {auth}.users (id));
        INSERT INTO {auth}.users VALUES (7);
    """)
    if served.kind == "postgres":
        served.run(f"ALTER DATABASE {served.name} SET search_path = public, {auth}")
    assert list(catalog(served.url)) == ["profiles"]
    both = [f"{auth}.users", f"{'public' if served.kind == 'postgres' else served.name}.profiles"]
    reference = fields(served.url, "profiles", streams=both)["owner"]["x-references"]
    assert reference == {"stream": "users", "namespace": auth}
    assert Read(served.url, streams=both).column("users", "id") == [7]


def test_partitions_and_an_extensions_views_are_no_streams_of_their_own(postgres):
    postgres.run("""
        CREATE EXTENSION pg_buffercache;
        CREATE TABLE events (id int PRIMARY KEY) PARTITION BY RANGE (id);
        CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (10);
        CREATE TABLE notes (event int REFERENCES events);
        INSERT INTO events VALUES (1);
        CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM events;
    """)
    assert Read(postgres.url).whole().rows == {"events": [{"id": 1}], "total": [{"count": 1}]}
    assert links(postgres.url) == {"notes.event": "events"}
    assert list(catalog(postgres.url, streams=["early"])) == ["early"]


def test_a_database_with_no_table_is_refused(database):
    with pytest.raises(ConfigError, match="no table"):
        catalog(database.url)


@pytest.mark.parametrize("kind", ["mysql", "sqlite"])
def test_a_view_that_no_longer_works_stops_only_a_sync_that_reads_it(request, kind):
    database = request.getfixturevalue(kind)
    database.run("""
        CREATE TABLE kept (id int);
        CREATE TABLE gone (id int);
        CREATE VIEW broken AS SELECT id FROM gone;
        DROP TABLE gone;
    """)
    assert list(catalog(database.url, streams=["kept"])) == ["kept"]
    with pytest.raises(ConfigError, match=r'"broken".*--stream'):
        catalog(database.url)


def test_a_table_that_the_user_may_not_see_stops_only_a_sync_that_reads_it(mysql):
    user = f"r_{mysql.name}"
    mysql.run(f"""
        CREATE TABLE kept (id int PRIMARY KEY);
        CREATE TABLE private (id int, secret int);
        CREATE USER {user} IDENTIFIED BY '{PASSWORD}';
        GRANT SELECT ON kept TO {user};
        GRANT SELECT (id) ON private TO {user};
    """)
    url = mysql.url.replace("//shop:", f"//{user}:")
    assert list(catalog(url, streams=["kept"])) == ["kept"]
    with pytest.raises(ConfigError, match=r'"private".*denied.*--stream'):
        catalog(url)


def test_a_search_index_of_sqlite_is_one_stream(sqlite):
    sqlite.run("CREATE VIRTUAL TABLE notes USING fts5(body)")
    assert list(catalog(sqlite.url)) == ["notes"]

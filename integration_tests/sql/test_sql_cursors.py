"""With a cursor, a run reads what is new and a margin, and loses nothing at the edge."""

import json

import pytest

from connector_kit.errors import ConfigError
from destination_ingress.sources.sql import positions
from integration_tests.sql.reading import Read


class Runs:
    def __init__(self, database, columns, cursor="at"):
        self.database, self.cursor, self.state = database, cursor, None
        database.run(f"CREATE TABLE t ({columns})")

    def after_adding(self, rows=""):
        if rows:
            self.database.run(f"INSERT INTO t VALUES {rows}")
        read = Read(self.database.url, self.state, cursors=[self.cursor]).whole()
        self.state = read.state
        return read.column("t", "id")


def moment(database):
    return {"postgres": "timestamptz", "mysql": "datetime(6)", "sqlite": "text"}[database.kind]


def test_ties_nulls_and_late_commits_are_read_and_old_rows_are_not(database):
    runs = Runs(database, f"id int PRIMARY KEY, at {moment(database)}")
    assert runs.after_adding() == []
    first = "(1, '2024-01-01 09:00:00'), (2, '2024-01-01 12:00:00.5'), (3, '2999-01-01 00:00:00')"
    assert runs.after_adding(first) == [1, 2, 3]
    late = "(4, '2024-01-01 12:00:00.5'), (5, NULL), (6, '2024-01-01T11:51:00')"
    assert runs.after_adding(f"{late}, (7, '2024-01-02 00:20:00')") == [2, 3, 4, 5, 6, 7]
    assert runs.after_adding() == [3, 5, 7]


def test_a_date_reads_the_day_before_again(database):
    runs = Runs(database, "id int PRIMARY KEY, at date")
    runs.after_adding("(1, '2024-01-01'), (2, '2024-01-03')")
    assert runs.after_adding("(3, '2024-01-02')") == [2, 3]


@pytest.mark.parametrize("kind", ["bigint", "decimal(30, 0)"])
def test_a_number_reads_the_last_rows_again(database, monkeypatch, kind):
    monkeypatch.setattr(positions, "MARGIN_ROWS", 2)
    runs, base = Runs(database, f"id {kind} PRIMARY KEY", "id"), 2**60
    runs.after_adding(", ".join(f"({base + n})" for n in (1, 2, 3, 5, 6)))
    assert [int(n) - base for n in runs.after_adding(f"({base + 4})")] == [3, 4, 5, 6]


def test_a_table_with_no_key_gets_each_row_once(database):
    runs = Runs(database, f"id int, at {moment(database)}")
    twin = "(2, '2024-01-01 12:00:00')"
    assert runs.after_adding(f"(1, '2024-01-01 09:00:00'), {twin}, (3, NULL)") == [1, 2, 3]
    assert runs.after_adding() == []
    assert runs.after_adding(f"{twin}, (4, NULL), (5, '2024-01-01 11:55:00')") == [2, 4, 5]
    assert runs.after_adding("(6, '2024-02-01 00:00:00')") == [6]
    database.run("DELETE FROM t WHERE id = 6")  # The highest cursor is now an old one.
    assert runs.after_adding() == runs.after_adding() == []


def test_a_counter_that_was_restarted_hides_no_row(sqlite, monkeypatch):
    monkeypatch.setattr(positions, "MARGIN_ROWS", 1)
    runs, keyed = Runs(sqlite, "id int", "id"), {"cursors": ["id"], "keys": ["id"]}
    runs.after_adding("(7), (8), (9)")
    state = Read(sqlite.url, **keyed).state
    sqlite.run("DELETE FROM t")
    assert runs.after_adding() == []
    with pytest.raises(ConfigError, match=r"gone back.*--refresh t"):
        runs.after_adding("(1)")
    assert Read(sqlite.url, state, **keyed).column("t", "id") == [1]


def test_sqlites_times_may_be_text_and_numbers_in_one_column(sqlite):
    runs = Runs(sqlite, "id int, at datetime")
    runs.after_adding("(1, '2024-01-01 12:00:00')")
    assert runs.after_adding("(2, 1790000000000)") == [2]
    assert runs.after_adding() == []


def test_a_new_column_reads_a_keyed_table_again_and_stops_one_with_no_key(sqlite):
    runs = Runs(sqlite, "id int, at date")
    runs.after_adding("(1, '2024-01-01'), (2, '2024-02-01')")
    keyed = {"cursors": ["at"], "keys": ["id"]}
    state = Read(sqlite.url, **keyed).state
    assert Read(sqlite.url, state, **keyed).column("t", "id") == [2]
    sqlite.run("ALTER TABLE t ADD note text DEFAULT 'none'")
    assert Read(sqlite.url, state, **keyed).column("t", "id") == [1, 2]
    with pytest.raises(ConfigError, match="--refresh t"):
        runs.after_adding()


def test_too_many_rows_to_remember_are_refused_before_any_record(sqlite, monkeypatch):
    monkeypatch.setattr(positions, "MOST_DIGESTS", 2)
    sqlite.run("CREATE TABLE t (at date);\nINSERT INTO t VALUES (NULL), (NULL), (NULL)")
    read = Read(sqlite.url, cursors=["at"])
    assert not read.rows
    assert "--key" in read.end.error.message


def test_a_column_with_no_order_is_no_cursor(served):
    with pytest.raises(ConfigError, match="cannot be the cursor"):
        Runs(served, "id int, at json").after_adding()


def test_version_1_of_a_position(database):
    runs = Runs(database, "id int, at date")
    runs.after_adding("(1, '2024-01-01'), (2, '2024-02-01')")
    (state,) = json.loads(runs.state)
    assert state["stream"]["stream_state"] == {
        "version": 1,
        "cursor": "at",
        "since": "2024-01-31",
        "columns": ["id", "at"],
        "digests": ["6c/2n0CN3CmU"],
    }


@pytest.mark.parametrize(
    ("body", "words"), [({"version": 2}, "newer"), ({"updated_at": 5}, "another source")]
)
def test_a_position_that_is_not_ours_is_refused(sqlite, body, words):
    runs = Runs(sqlite, "id int, at date")
    stream = {"stream_descriptor": {"name": "t"}, "stream_state": body}
    runs.state = json.dumps([{"type": "STREAM", "stream": stream}])
    with pytest.raises(ConfigError, match=words):
        runs.after_adding()

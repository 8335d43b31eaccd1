"""`retry`: rejected records land once the cause is mended, and never over a newer row."""

import json
from pathlib import Path

import pytest

from integration_tests.harness.messages import deletion, records, status, stream
from integration_tests.harness.process import DESTINATION, arguments, run

REJECTED = "airbyte_rejected_records"
BY_CURSOR = stream("t", "append_dedup", "id", cursor_field=["at"])
NO_CURSOR = stream("t", "append_dedup", "id")


class Table:
    """Its schema takes only numbers in "v", until it is mended."""

    def __init__(self, convex):
        self.convex = convex
        self.declare("number?")

    def declare(self, kind):
        self.convex.declare("t", v=kind, id="any?", at="any?", pin="any?")

    def mend(self):
        self.declare("any?")

    def write(self, entry, *rows, more=(), target=None):
        messages = [*records("t", rows), *more, status("t", "COMPLETE")]
        self.convex.write([entry], messages, target, on_invalid_record="continue").ok()

    def retry(self, *flags, target=None, code=0):
        config = arguments(self.convex.folder, config=self.convex.config(target))
        result = run([*DESTINATION, "retry", *config, "--json", *flags])
        assert result.code == code, result.stderr.decode()
        return json.loads(result.stdout)

    @property
    def values(self):
        return [(row["id"], row["v"]) for row in self.convex.rows("t", by="id")]

    @property
    def rejected(self):
        return len(self.convex.rows(REJECTED))


def row(id, v, **more):
    return {"id": id, "v": v, **more}


@pytest.fixture
def table(convex):
    return Table(convex)


def test_records_stay_until_the_cause_is_mended_and_then_land_once(table):
    table.write(stream("t"), row(1, 1), row(2, "two"), row(2, "two"), row(3, "x" * 450_000))
    before = table.convex.rows(REJECTED)
    assert table.retry(code=1)["remaining"] == 3
    table.mend()
    assert table.retry("--dry-run")["stored"] == 3
    table.retry("--table", "other")
    assert (table.convex.rows(REJECTED), table.values) == (before, [(1, 1)])
    table.retry("--table", "t")
    table.retry()
    assert table.values == [(1, 1), (2, "two"), (2, "two"), (3, "x" * 450_000)]
    assert table.convex.rows(REJECTED) == table.convex.rows("airbyte_rejected_streams") == []


def test_equal_rows_of_one_line_are_all_kept_and_all_land(table, tmp_path):
    (path := tmp_path / "t.json").write_text(json.dumps([row(1, 1), row(2, "x"), row(2, "x")]))
    config = arguments(tmp_path, config=table.convex.config(on_invalid_record="continue"))
    assert run([*DESTINATION, "load", str(path), *config]).code == 0
    assert table.rejected == 2
    table.mend()
    table.retry()
    assert table.values == [(1, 1), (2, "x"), (2, "x")]


def test_a_retry_that_died_before_removing_them_adds_no_copy(table):
    table.write(stream("t"), row(1, 1), row(2, "two"))
    table.mend()
    table.write(stream("t"), row(2, "two"))
    assert table.retry()["outdated"] == 1
    assert (table.values, table.rejected) == ([(1, 1), (2, "two")], 0)


def test_the_cursor_decides_between_a_record_and_its_row(table):
    table.write(BY_CURSOR, row(1, 1, at=1), row(2, "old", at=1), row(3, "old", at=1))
    table.write(BY_CURSOR, row(1, "new", at=2), row(2, 2, at=2), row(3, "new", at=2))
    table.mend()
    table.retry()
    assert (table.values, table.rejected) == ([(1, "new"), (2, 2), (3, "new")], 0)


@pytest.mark.parametrize("runs", [[[row(1, "old")], [row(1, 1)]], [[row(1, "old"), row(1, 1)]]])
def test_without_a_cursor_a_row_that_may_be_newer_stays(table, runs):
    for rows in runs:
        table.write(NO_CURSOR, row(0, 0), *rows)
    table.mend()
    assert "nothing shows that they are newer" in table.retry(code=1)["warnings"][0]
    assert (table.values, table.rejected) == ([(0, 0), (1, 1)], 1)


@pytest.mark.parametrize(("later", "code", "value"), [([], 0, "new"), ([[row(1, 3)]], 1, 3)])
def test_the_last_load_of_a_table_is_newer_than_its_rows(table, tmp_path, later, code, value):
    config = arguments(tmp_path, config=table.convex.config(on_invalid_record="continue"))
    path = tmp_path / "t.jsonl"
    for rows in [[row(0, 0), row(1, 1)], [row(0, 0), row(1, "new")], *later]:
        path.write_text("\n".join(map(json.dumps, rows)))
        assert run([*DESTINATION, "load", str(path), "--key", "id", *config]).code == 0
    table.mend()
    table.retry(code=code)
    assert table.values == [(0, 0), (1, value)]


@pytest.mark.parametrize("key", ["id", None])
def test_only_the_last_overwrites_records_are_sent(table, key):
    table.write(stream("t", "overwrite", key), row(0, 0), row(1, "gone"), row(2, "old"))
    table.write(stream("t", "overwrite", key), row(0, 0), row(2, "new"))
    table.mend()
    assert table.retry()["outdated"] == 2
    assert (table.values, table.rejected) == ([(0, 0), (2, "new")], 0)
    table.write(stream("t", "overwrite", key), row(0, 0))
    assert table.values == [(0, 0)]


def test_a_row_that_the_source_may_have_deleted_does_not_come_back(table):
    table.write(BY_CURSOR, row(0, 0, at=1), row(1, "one", at=1))
    table.write(BY_CURSOR, more=[deletion("t", id=1)])
    table.mend()
    assert "may have deleted" in table.retry(code=1)["warnings"][0]
    assert table.values == [(0, 0)]


@pytest.mark.parametrize(
    ("then", "now", "lands"),
    [("omit", "omit", True), ("omit", None, False), ("hash", "hash", False)],
)
def test_a_record_that_lacks_a_hidden_field_is_not_sent_as_if_whole(table, then, now, lands):
    def config(rule):
        fields = [{"source": "pin", "as": rule}]
        return {"hash_key": "k" * 32, "streams": [{"stream": "t", "fields": fields}]}

    table.write(NO_CURSOR, row(0, 0, pin="1234"), row(1, "one", pin="1234"), target=config(then))
    table.mend()
    table.retry(target=config(now), code=int(not lands))
    assert table.values == [(0, 0), *[(1, "one")] * lands]


def test_a_config_that_names_another_table_is_refused(table):
    target = {"streams": [{"stream": "s", "table": "t"}]}
    messages = records("s", [row(0, 0), row(1, "one")])
    table.convex.write([stream("s")], messages, target, on_invalid_record="continue").ok()
    table.mend()
    assert "the config of its sync" in table.retry(code=1)["error"]["message"]
    table.retry(target=target)
    assert table.values == [(0, 0), (1, "one")]


def test_the_records_of_version_1_are_sent_too(table):
    released = Path(__file__).with_name("released") / "rejected-rows-v1.jsonl"
    for line in released.read_text().splitlines():
        table.convex.deployment.insert(REJECTED, json.loads(line))
    assert "Give --catalog" in table.retry(code=1)["error"]["message"]
    entry = stream("t", "append_dedup", "id", namespace="shop")
    catalog = arguments(table.convex.folder, catalog={"streams": [entry]})
    assert table.retry(*catalog, code=1)["remaining"] == 4
    assert {row["id"]: row.get("age") for row in table.convex.rows("shop_t")} == {
        "three": None,
        6: "old",
    }
    reasons = {entry["reason"] for entry in table.convex.rows(REJECTED)}
    assert reasons == {"missing_key", "too_deep", "not_an_object"}


@pytest.mark.parametrize("is_refreshed", [False, True])
def test_a_record_of_version_1_brings_back_no_row_that_an_overwrite_removed(table, is_refreshed):
    old = {"stream": "t", "namespace": None, "key": "[1]", "record": '{"id": 1, "v": 1}'}
    numbers = dict.fromkeys(["version", "position", "part", "parts"], 1.0)
    table.convex.deployment.insert(REJECTED, {**old, **numbers, "rejection_id": "a-1"})
    generation = {"generation_id": 2, "minimum_generation_id": 2, "sync_id": 2}
    entry = NO_CURSOR | generation if is_refreshed else stream("t", "overwrite", "id")

    def retry_after_a_run(code):
        table.write(entry, row(0, 0))
        table.retry(*arguments(table.convex.folder, catalog={"streams": [entry]}), code=code)

    if not is_refreshed:
        retry_after_a_run(code=1)  # Nothing tells whether that run came before the record.
    retry_after_a_run(code=0)
    assert (table.values, table.rejected) == ([(0, 0)], 0)

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import record, records, status, stream
from integration_tests.overwrite.sources import fill, rows, sent_documents

MERGE = {"overwrite_strategy": "merge"}
PRICES = [stream("prices", "overwrite", "id")]


def ids(convex, table="prices"):
    return [row["_id"] for row in convex.deployment.rows(table)]


@pytest.mark.parametrize(
    "kind",
    [{}, {"export_enabled": False}, {"vintage": "2026-06"}],
    ids=["data sync", "free plan", "older routes"],
)
def test_only_the_difference_is_sent_and_every_id_is_kept(tmp_path, kind):
    with Convex(tmp_path, **kind) as convex:
        old = fill(convex, "prices", rows(range(6)))
        new = [*rows([0, 1, 2]), *rows([3], version=1), *rows([7])]
        result = convex.write(PRICES, records("prices", new), MERGE).ok()
        assert convex.rows("prices", by="id") == new
        assert ids(convex)[:4] == old[:4]
        assert {row["id"] for row in sent_documents(convex, "prices")} == {3, 4, 5, 7}
        assert "1 added, 1 changed, 2 deleted, 3 unchanged" in result.logs
        assert "received 5, stored 5, deleted 2" in result.logs

        convex.server.requests.clear()
        convex.write(PRICES, records("prices", new), MERGE).ok()
        assert sent_documents(convex, "prices") == []


def test_it_works_on_the_2023_api(tmp_path):
    with Convex(tmp_path, "ingress") as convex:
        old = fill(convex, "prices", rows([1, 2]))
        convex.write(PRICES, records("prices", rows([1, 3])), MERGE).ok()
        assert (convex.rows("prices"), ids(convex)[0]) == (rows([1, 3]), old[0])


def test_values_that_python_takes_for_equal_are_different(convex):
    values = [True, 1, "1", 0, False, None, [1], [True], {"a": 1}, {"a": True}]
    for shift in (0, 1):
        data = [{"id": n, "v": values[n - shift]} for n in range(len(values))]
        result = convex.write(PRICES, records("prices", data), MERGE).ok()
        stored = [row["v"] for row in convex.rows("prices", by="id")]
        assert repr(stored).replace(".0", "") == repr([row["v"] for row in data])
    assert f"0 added, {len(values)} changed" in result.logs


def test_the_order_of_fields_and_the_spelling_of_numbers_are_no_change(convex):
    convex.write(PRICES, [record("prices", b'{"id":1,"a":100,"b":{"x":0.5,"y":"\\u00e9"}}')], MERGE)
    again = record("prices", '{"b": {"y":"é", "x":5e-1}, "a":1e2, "id":1.0}'.encode())
    assert "1 unchanged" in convex.write(PRICES, [again], MERGE).ok().logs


def test_an_int64_of_the_app_is_not_the_number_that_the_source_sends(convex):
    convex.deployment.insert("prices", {"id": 1.0, "v": 0})
    convex.write(PRICES, records("prices", rows([1])), MERGE).ok()
    assert type(convex.rows("prices")[0]["v"]) is float


@pytest.mark.parametrize(
    ("key", "parts"),
    [
        ([["_id"]], [{"_id": part} for part in (True, 1, "1")]),
        ([["Order ID"], ["n"]], [{"Order ID": "a", "n": part} for part in (1, None, 2)]),
        ([["id"]], [{"id": 2**63 + n} for n in range(3)]),
        ([["who", "id"]], [{"who": {"id": n, "x": 1}} for n in range(3)]),
    ],
)
@pytest.mark.parametrize("gone", [0, 1])
def test_renamed_composite_wide_and_nested_keys(convex, key, parts, gone):
    streams = [stream("prices", "overwrite", key)]
    convex.write(streams, records("prices", parts), MERGE).ok()
    before = convex.deployment.rows("prices")
    kept = [part for n, part in enumerate(parts) if n != gone]
    result = convex.write(streams, records("prices", kept), MERGE).ok()
    assert "0 added, 0 changed, 1 deleted, 2 unchanged" in result.logs
    assert len(before) == 3
    assert all(row in before for row in convex.deployment.rows("prices"))
    assert len(convex.rows("prices")) == 2


def test_the_key_is_the_catalogs_else_the_sources_else_the_configs(convex):
    entry = stream("prices", "overwrite")
    options = {**MERGE, "streams": [{"stream": "prices", "key": ["c"]}]}
    for name in "cba":
        if name == "b":
            entry["stream"]["source_defined_primary_key"] = [["b"]]
        if name == "a":
            entry["primary_key"] = [["a"]]
        messages = [record("prices", {"a": name, "b": name, "c": name})]
        convex.write([entry], messages, options).ok()
        assert convex.deployment.key_index("prices") == [[name]]


def test_it_deletes_under_a_schema_that_refuses_a_bare_key(convex):
    fill(convex, "prices", rows(range(5)))
    convex.declare("prices", id="number", v="number")
    convex.write(PRICES, records("prices", rows([2], version=1)), MERGE).ok()
    assert convex.rows("prices") == rows([2], version=1)


@pytest.mark.parametrize(
    ("old", "key", "cause"),
    [
        ([{"id": 1.0}], None, "has no primary key"),
        ([{"id": 1.0}, {"name": "x"}], "id", "1 of its old rows lack"),
        ([{"id": 1.0, "v": 0.0}, {"id": 1.0, "v": 5.0}], "id", "duplicate keys"),
        ([{"id": 1}], "id", "an import cannot name"),
        ([{"id": b"x"}], "id", "an import cannot name"),
        ([{"id": "a"}, {"id": "a\0b"}], "id", "one continues another"),
    ],
)
def test_where_it_cannot_merge_it_says_why_and_swaps(convex, old, key, cause):
    for row in old:
        convex.deployment.insert("prices", row)
    new = [{"id": 1, "v": 0}, {"id": "a", "v": 0}]
    result = convex.write([stream("prices", "overwrite", key)], records("prices", new), MERGE).ok()
    assert cause in result.warnings
    assert convex.rows("prices") == new
    assert not convex.server.received("clear_tables")


def test_the_last_record_of_a_repeated_key_wins_with_a_warning(convex):
    fill(convex, "prices", rows([1]))
    result = convex.write(PRICES, records("prices", [*rows([1], 5), *rows([1])]), MERGE).ok()
    assert "1 record(s) repeat the primary key" in result.warnings
    assert convex.rows("prices") == rows([1])


def test_a_key_that_cannot_read_is_told_the_permission(tmp_path):
    with Convex(tmp_path, can_view_data=False) as convex:
        result = convex.write(PRICES, records("prices", rows([1])), MERGE)
        assert "deployment:data:view" in result.config_error
        assert convex.deployment.tables() == []


def test_a_failed_source_changes_nothing(convex):
    fill(convex, "prices", rows([1, 2]))
    messages = [status("prices", "STARTED"), *records("prices", rows([1], version=1))]
    assert "untouched" in convex.write(PRICES, messages, MERGE).error["message"]
    assert convex.rows("prices") == rows([1, 2])


@pytest.mark.parametrize("bad", [[0] * 8193, "refused by the schema"], ids=["limit", "schema"])
def test_the_row_of_a_rejected_record_stays(convex, bad):
    old = [{"source_id": str(2**60 + n), "v": 0} for n in range(3)]
    fill(convex, "prices", old)
    convex.declare("prices", source_id="string", v="number")
    messages = records("prices", [{"_id": 2**60, "v": 0}, {"_id": 2**60 + 1, "v": bad}, 5])
    streams = [stream("prices", "overwrite", "_id")]
    convex.write(streams, messages, MERGE, on_invalid_record="continue").ok()
    assert convex.rows("prices") == old[:2]
    assert len(convex.rows("airbyte_rejected_records")) == 2


def test_the_rows_of_a_failed_import_are_not_taken_for_the_tables(convex):
    fill(convex, "prices", rows([1]))
    failed = convex.deployment.begin_import("prices")
    failed.add([{"id": 2.0, "v": 0.0}])
    failed.fail()
    convex.write(PRICES, records("prices", rows([1, 2])), MERGE).ok()
    assert convex.rows("prices") == rows([1, 2])


def test_a_dry_run_counts_and_changes_nothing(convex):
    fill(convex, "prices", rows([1, 2, 3, 4]))
    messages = records("prices", [*rows([1]), *rows([2, 5, 6, 7], version=1)])
    result = convex.write(PRICES, messages, MERGE, dry_run=True).ok()
    assert "would add 3, change 1 and delete 2 rows, and leave 1 unchanged" in result.logs
    assert convex.rows("prices") == rows([1, 2, 3, 4])
    assert convex.deployment.key_index("prices") is None


@pytest.mark.parametrize(("strategy", "key"), [("merge", "id"), ("merge", None), ("atomic", None)])
def test_min_overwrite_percent_refuses_a_short_source(convex, strategy, key):
    fill(convex, "prices", rows(range(10)))
    streams = [stream("prices", "overwrite", key)]
    options = {"overwrite_strategy": strategy, "min_overwrite_percent": 50}
    result = convex.write(streams, records("prices", rows(range(4), 1)), options)
    assert "from 10 rows to 4" in result.config_error
    assert convex.rows("prices") == rows(range(10))
    convex.write(streams, records("prices", rows(range(5), 1)), options).ok()
    assert convex.rows("prices", by="id") == rows(range(5), 1)


def test_min_overwrite_percent_is_not_ignored_under_clear(convex):
    fill(convex, "prices", rows([1]))
    assert "cannot guard" in convex.write(PRICES, [], {"min_overwrite_percent": 50}).config_error
    assert convex.rows("prices") == rows([1])

import pytest

from connector_kit.scratch import Scratch
from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, record, records, state, status, stream
from integration_tests.harness.server import answer
from integration_tests.overwrite.sources import declared, fill, rows, sent_documents
from integration_tests.shaping.syncs import sync

MERGE = {"overwrite_strategy": "merge"}
PRICES = [stream("prices", "overwrite", "id")]
TOO_LONG = [0] * 8193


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
        for id_ in ids(convex):
            convex.deployment.delete(id_)
        convex.write([entry], messages, options).ok()
        assert convex.deployment.key_index("prices") == [[name]]


def test_it_deletes_under_a_schema_that_refuses_a_bare_key(convex):
    fill(convex, "prices", rows(range(5)))
    convex.declare("prices", id="number", v="number")
    convex.write(PRICES, records("prices", rows([2], version=1)), MERGE).ok()
    assert convex.rows("prices") == rows([2], version=1)


@pytest.mark.parametrize(
    ("old", "cause"),
    [
        ([{"id": 1.0, "v": 0.0}, {"id": 1.0, "v": 5.0}], "the key [1] twice"),
        ([{"id": 2}, {"id": 1.0}], "an import cannot name"),
        ([{"id": b"x"}], "an import cannot name"),
        ([{"id": "a"}, {"id": "a\0b"}], "an import cannot name"),
    ],
)
def test_where_it_cannot_merge_it_says_why_and_swaps_only_when_told(convex, old, cause):
    for row in old:
        convex.deployment.insert("prices", row)
    new = [{"id": 1, "v": 0}, {"id": "a", "v": 0}]
    assert cause in sync(convex, PRICES, records("prices", new), MERGE).config_error
    assert convex.rows("prices") == old
    result = sync(convex, PRICES, records("prices", new), {**MERGE, "take_over": ["prices"]}).ok()
    assert cause in result.logs
    assert convex.rows("prices") == new
    assert not convex.server.received("clear_tables")


def test_a_key_that_cannot_read_is_told_the_permission(tmp_path):
    with Convex(tmp_path, can_view_data=False) as convex:
        result = convex.write(PRICES, records("prices", rows([1])), MERGE)
        assert "deployment:data:view" in result.config_error
        assert convex.tables() == []


def test_a_failed_source_changes_nothing(convex):
    fill(convex, "prices", rows([1, 2]))
    messages = [status("prices", "STARTED"), *records("prices", rows([1], version=1))]
    assert "untouched" in convex.write(PRICES, messages, MERGE).error["message"]
    assert convex.rows("prices") == rows([1, 2])


@pytest.mark.parametrize("bad", [TOO_LONG, "refused by the schema"], ids=["limit", "schema"])
def test_the_row_of_a_rejected_record_stays(convex, bad):
    old = [{"source_id": str(2**60 + n), "v": 0} for n in range(3)]
    fill(convex, "prices", old)
    convex.declare("prices", source_id="string", v="number")
    messages = records("prices", [{"_id": 2**60, "v": 0}, {"_id": 2**60 + 1, "v": bad}, 5])
    streams = [stream("prices", "overwrite", "_id")]
    convex.write(streams, messages, MERGE, on_invalid_record="continue").ok()
    assert convex.rows("prices") == old[:2]
    assert len(convex.rows("airbyte_rejected_records")) == 2


def test_the_row_stays_when_the_fault_is_beside_a_nested_key(convex):
    old = [{"who": {"id": 1.0}}, {"who": {"id": 2.0}}]
    fill(convex, "prices", old)
    messages = records("prices", [old[0], {"who": {"id": 2, "tags": TOO_LONG}}, {"who": 3}])
    streams = [stream("prices", "overwrite", [["who", "id"]])]
    convex.write(streams, messages, MERGE, on_invalid_record="continue").ok()
    assert convex.rows("prices") == old


def test_the_later_of_a_rejected_record_and_a_delete_decides(convex):
    fill(convex, "prices", rows([1, 2, 3]))
    rejected = records("prices", rows([2, 3], TOO_LONG))
    messages = [*records("prices", rows([1])), deletion("prices", id=3), *rejected]
    messages.append(deletion("prices", id=2))
    convex.write(PRICES, messages, MERGE, on_invalid_record="continue").ok()
    assert convex.rows("prices") == rows([1, 3])


def test_nothing_is_deleted_if_convex_itself_refuses_every_record(convex):
    (user,), (other,) = fill(convex, "users", [{}]), fill(convex, "others", [{}])
    fill(convex, "prices", rows([1], user))
    fields = {"id": {"type": "number"}, "v": {"type": "id", "tableName": "users"}}
    convex.deployment.set_schema(declared("prices", fields))
    messages = records("prices", rows([2], other))
    result = convex.write(PRICES, messages, MERGE, on_invalid_record="continue")
    assert "Every record" in result.config_error
    assert convex.rows("prices") == rows([1], user)

    messages += records("prices", rows([3], user))
    result = convex.write(PRICES, messages, MERGE, on_invalid_record="continue").ok()
    assert "Convex refused 1 of those" in result.logs
    assert convex.rows("prices") == rows([3], user)


def test_an_interrupted_merge_has_deleted_nothing_and_the_next_finishes_it(convex):
    old = fill(convex, "prices", rows([1, 2]))
    messages = [*records("prices", rows([1, 3], version=1)), state("prices", 1)]
    convex.server.fail(convex.write_route, lambda _, forward: forward(), answer(401))
    result = convex.write(PRICES, messages, MERGE)
    assert (result.code, result.states, ids(convex)[:2]) == (1, [], old)
    convex.write(PRICES, messages, MERGE).ok()
    assert (convex.rows("prices"), ids(convex)[0]) == (rows([1, 3], version=1), old[0])


def test_a_scratch_file_counts_every_column_towards_the_size_of_a_piece():
    scratch = Scratch("rows", "")
    query = " UNION ALL ".join(["SELECT x'00', zeroblob(1000000)"] * 3)
    assert [len(piece) for piece in scratch.pieces(query)] == [1, 1, 1]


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


@pytest.mark.parametrize(("strategy", "key"), [("auto", "id"), ("auto", None), ("clear", None)])
def test_min_overwrite_percent_refuses_a_short_source(convex, strategy, key):
    fill(convex, "prices", rows(range(10)))
    streams = [stream("prices", "overwrite", key)]
    options = {"overwrite_strategy": strategy, "min_overwrite_percent": 50}
    result = convex.write(streams, records("prices", rows(range(4), 1)), options)
    assert "from 10 rows to 4" in result.config_error
    assert convex.rows("prices") == rows(range(10))
    convex.write(streams, records("prices", rows(range(5), 1)), options).ok()
    assert convex.rows("prices", by="id") == rows(range(5), 1)

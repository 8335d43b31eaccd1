from concurrent.futures import ThreadPoolExecutor

import pytest

KEY = [["id"]]
DELETED = {"_ab_cdc_deleted_at": "2024-01-01"}


def nested(depth):
    return {"a": nested(depth - 1) if depth > 1 else 0}


def schema(**fields):
    value = {name: {"fieldType": kind, "optional": name != "id"} for name, kind in fields.items()}
    table = {"tableName": "t", "indexes": [], "documentType": {"type": "object", "value": value}}
    return {"tables": [table], "schemaValidation": True}


@pytest.mark.parametrize(
    ("name", "table", "field"),
    [
        ("Users_2", "Users_2", "Users_2"),
        ("Order Items", "source_order_items", "Order Items"),
        ("2024_sales", "source_2024_sales", "2024_sales"),
        ("_creationTime", "source_creationtime", "source_creationtime"),
        ("$", "source_", "source_"),
        ("a\0b\n", "source_a_b", "source_a_b"),
        ("Größe (cm)", "source_grosse_cm", "source_grosse_cm"),
        ("名前", "source_ming_qian", "source_ming_qian"),
    ],
)
def test_names_are_renamed_at_every_depth(api, stored, name, table, field):
    api.write({name: [{name: 1}]}, table=name)
    assert stored(table) == [{field: [{field: 1}]}]


def test_a_rename_avoids_a_name_that_was_sent_but_not_another_rename(api, stored):
    api.write({"_id": 1, "source_id": 2}, {"$x": 1, "_x": 2})
    assert stored() == [{"source_source_id": 1, "source_id": 2}, {"source_x": 2}]


def test_faults_without_a_code_are_a_500(api):
    taken = {"source_" * n + "a": 0 for n in (1, 2, 3)}
    for reply in [api.write([]), api.write({}, table="t" * 65), api.write({"_a": 0} | taken)]:
        assert (reply.status_code, reply.json["code"]) == (500, "InternalServerError")


def test_large_integer_keys_merge_as_float64(api, stored):
    api.index(KEY)
    api.write({"id": 2**53}, {"id": 2**53 + 1}, key=KEY)
    assert [repr(row["id"]) for row in stored()] == ["9007199254740992.0"]


def test_keys_compare_by_type_and_value(api, deployment, stored):
    deployment.insert("t", {"id": 1})
    api.index(KEY)
    api.write(*({"id": id} for id in [1, 1.0, 10, "1", True, None, None]), key=KEY)
    assert [repr(row["id"]) for row in stored()] == ["1", "1.0", "10.0", "'1'", "True", "None"]


def test_a_keyed_record_replaces_the_row_and_keeps_its_system_fields(api, deployment):
    key = [["a"], ["b", "c"]]
    api.index(key)
    api.write({"a": 1, "b": {"c": 2}, "old": True}, key=key)
    [before] = deployment.rows("t")
    api.write({"a": 1, "b": {"c": 2}}, key=key)
    del before["old"]
    assert deployment.rows("t") == [before]
    assert api.write({"a": 1, "b": 2}, key=key).json["code"] == "MissingPrimaryKeyValue"


def test_a_replayed_delete_resurrects_the_row_unless_an_upsert_precedes_it(api, stored):
    api.index(KEY)
    api.write({"id": 1}, {"id": 1} | DELETED, key=KEY)
    assert stored() == []
    api.write({"id": 1} | DELETED, key=KEY)
    assert stored() == [{"id": 1}]


def test_duplicate_keys_in_the_table_fail_a_keyed_write(api):
    api.write({"id": 1}, {"id": 1})
    api.index(KEY)
    assert api.write({"id": 1}, key=KEY).status_code == 500


def test_a_keyed_write_needs_a_ready_index_that_fits(api, deployment):
    deployment.backfill_polls = 2
    assert api.write({"id": 1}, key=KEY).json["code"] == "IndexNotFoundError"
    assert api.ready("t").json["code"] == "MissingIndex"
    api.add_index([["a"], ["id"]])
    assert api.write({"id": 1}, key=KEY).json["code"] == "IndexBackfillingError"
    assert [api.ready("t").json["indexesReady"] for _ in range(2)] == [False, True]
    assert api.write({"id": 1}, key=KEY).json["code"] == "InvalidIndexRange"
    assert api.write({"b": 1}, key=[["b"]]).json["code"] == "FieldNotInIndex"


def test_only_a_different_key_rebuilds_the_index(api, deployment):
    api.index(KEY)
    api.add_index(KEY)
    assert api.ready("t").json["indexesReady"]
    api.add_index([["other"]])
    assert not api.ready("t").json["indexesReady"]
    assert deployment.key_index("t") == [["other"]]


@pytest.mark.parametrize(
    ("key", "on_index", "on_write"),
    [
        ([["order id"]], "InvalidPrimaryKey", "InternalServerError"),
        ([["_id"]], "InvalidPrimaryKey", "IndexFieldsContainId"),
        ([["a"], ["a"]], "InvalidPrimaryKey", "FieldsNotUniqueWithinIndex"),
        ([["_creationTime"]], "IndexFieldsContainCreationTime", "MissingPrimaryKeyValue"),
        ([["_x"]], "IndexFieldNameReserved", "MissingPrimaryKeyValue"),
        ([[f"f{n}"] for n in range(16)], "IndexTooManyFields", "MissingPrimaryKeyValue"),
        ([[f"f{n}"] for n in range(17)], "InvalidPrimaryKey", "IndexTooManyFields"),
    ],
)
def test_a_bad_key_is_refused_by_both_routes(api, key, on_index, on_write):
    assert api.add_index(key).json["code"] == on_index
    assert api.write({"_x": 1}, key=key).json["code"] == on_write


def test_clearing_is_all_or_nothing_and_keeps_the_index(api, deployment, stored):
    api.write({"id": 1}, table="a")
    api.add_index(KEY)
    assert api.clear("a", "t").json["code"] == "InvalidImport"
    assert stored("a") == [{"id": 1}]
    assert api.clear("a", "t", "new").status_code == 200
    assert (stored("a"), deployment.key_index("t")) == ([], KEY)
    assert deployment.tables() == ["a", "new", "t"]


@pytest.mark.parametrize(
    ("build", "limit", "code"),
    [
        (lambda n: {"a": "x" * n}, 2**20 - 67, "ValueTooLargeError"),
        (nested, 16, "InvalidDocumentError"),
        (lambda n: {"a": [0] * n}, 8192, "ArrayTooLong"),
        (lambda n: {f"f{i}": 0 for i in range(n)}, 1022, "TooManyFieldsError"),
    ],
)
def test_each_document_limit_is_exact(api, stored, build, limit, code):
    assert api.write({}, build(limit + 1)).json["code"] == code
    assert stored() == []
    assert api.write(build(limit)).status_code == 200


@pytest.mark.parametrize(("depth", "rows_left"), [(17, 16), (65, 0)])
def test_a_split_request_keeps_its_early_part_after_a_late_fault(api, stored, depth, rows_left):
    assert api.write(*[{"a": "x" * 1_000_000}] * 17, nested(depth)).status_code == 400
    assert len(stored()) == rows_left


def test_an_existing_key_costs_twice_as_much_as_a_new_one(api, deployment):
    api.index(KEY)
    records = [{"id": n} for n in range(4096)]
    api.write(*records, key=KEY)
    api.write(*records[:2048], key=KEY)
    assert deployment.split_transactions == 0
    api.write(*records[:2049], key=KEY)
    assert deployment.split_transactions == 1


def test_small_records_split_when_the_rows_they_replace_are_large(api, deployment):
    api.index(KEY)
    api.write(*({"id": n, "a": "x" * 1_000_000} for n in range(9)), key=KEY)
    api.write(*({"id": n} for n in range(9)), key=KEY)
    assert deployment.split_transactions == 1


def test_a_declared_schema_is_enforced_after_renaming(api, deployment):
    user = deployment.insert("users", {})
    declared = schema(
        id={"type": "number"},
        source_id={"type": "union", "value": [{"type": "literal", "value": 1}]},
        owner={"type": "id", "tableName": "users"},
        counts={"type": "array", "value": {"type": "bigint"}},
    )
    deployment.set_schema(declared)
    [served] = api.get("streaming_import/get_schema").json["tables"]
    assert served.items() >= declared["tables"][0].items()
    assert api.write({"id": 1, "_id": 1, "owner": user, "_ab_cdc_lsn": 5}).status_code == 200
    assert api.write({"anything": 1}, table="undeclared").status_code == 200
    for bad in [{"id": True}, {"x": 1}, {"_id": 2}, {"owner": None}, {"counts": [1]}]:
        assert api.write({"id": 1} | bad).json["code"] == "SchemaEnforcementError"
    assert api.write({}).json["code"] == "SchemaEnforcementError"
    deployment.set_schema(declared | {"schemaValidation": False})
    assert api.write({}).status_code == 200


def test_parallel_writers_leave_one_row_per_key(api, api_with, stored):
    api.index(KEY)
    records = [{"id": n} for n in range(50)]
    with ThreadPoolExecutor(4) as pool:
        replies = pool.map(lambda own: own.write(*records, key=KEY), [api_with() for _ in range(8)])
    assert {reply.status_code for reply in replies} == {200}
    assert stored() == records


@pytest.mark.parametrize(
    ("first", "second", "rows"),
    [
        *(("a\0b", "a", 1), ("\0", "", 1), ("a\0\0", "a\0", 1), ({"": 1}, {}, 1)),
        *(("a", "a\0b", 2), ("a\1", "a", 2), ("a\\u0000", "a", 2), (["a\0"], ["a"], 2)),
        *(({"a": 1}, {}, 2), ({"k": "a\0"}, {"k": "a"}, 2), (0.0, -0.0, 2)),
    ],
)
def test_a_look_up_also_finds_the_keys_that_continue_it(api, stored, first, second, rows):
    api.index([["id"]])
    api.write({"id": first}, {"id": second}, key=[["id"]])
    assert len(stored()) == rows


def test_slugs_follow_convex_where_the_python_table_differs(api, stored):
    api.write({"it\x92s": 1, "\x80\x81\x9f": 2, "\u33ff": 3})
    assert stored() == [{"source_it_s": 1, "source_eury": 2, "source_gal": 3}]

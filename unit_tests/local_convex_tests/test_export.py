import math

import pytest


def now(api):
    return api.get("list_snapshot").json["snapshot"]


def test_a_snapshot_is_unmoved_by_later_writes(api, deployment):
    deployment.snapshot_page_size = 2
    ids = sorted(deployment.insert("t", {"v": "old"}) for _ in range(5))
    other = deployment.insert("u", {"v": "old"})
    page = api.get("list_snapshot").json
    values = page["values"]

    deployment.replace(ids[3], {"v": "new"})
    deployment.delete(ids[4])
    deployment.insert("t", {"v": "new"})
    api.clear("u")
    while page["hasMore"]:
        page = api.get("list_snapshot", snapshot=page["snapshot"], cursor=page["cursor"]).json
        assert len({value["_table"] for value in page["values"]}) == 1
        values += page["values"]

    assert [(value["_id"], value["v"]) for value in values] == [(i, "old") for i in [*ids, other]]
    assert page["cursor"] is None
    assert values[0].keys() == {"_component", "_table", "_ts", "_id", "_creationTime", "v"}


def test_deltas_follow_the_snapshot_in_order(api, deployment):
    cursor = now(api)
    id = deployment.insert("t", {"v": "a"})
    deployment.replace(id, {"v": "b"})
    deployment.replace(id, {"v": "b"})
    deployment.delete(id)
    page = api.get("document_deltas", cursor=cursor).json
    insert, update, delete = page["values"]
    assert (insert["v"], update["v"], update["_deleted"]) == ("a", "b", False)
    assert 2**53 < cursor < insert["_ts"] < update["_ts"] < delete.pop("_ts") < page["cursor"]
    assert delete == {"_component": "", "_table": "t", "_deleted": True, "_id": id}


def test_a_page_scans_the_whole_log_and_never_splits_a_commit(api, deployment):
    cursor = now(api)
    for _ in range(130):
        deployment.insert("noise", {})
    api.write(*[{}] * 300)
    first = api.get("document_deltas", cursor=cursor, tableName="t").json
    assert (first["values"], first["hasMore"]) == ([], True)
    second = api.get("document_deltas", cursor=first["cursor"], tableName="t").json
    assert (len(second["values"]), second["hasMore"]) == (300, False)


def test_clearing_emits_no_deletes_and_hides_unread_changes(api):
    cursor = now(api)
    api.write({"v": 1})
    api.clear("t")
    assert api.get("document_deltas", cursor=cursor).json["values"] == []


def test_expired_history_needs_a_fresh_snapshot(api, deployment):
    deployment.insert("t", {})
    old = now(api)
    deployment.expire_history()
    assert api.get("list_snapshot", snapshot=old).json["code"] == "SnapshotTooOld"
    assert api.get("document_deltas", cursor=old).json["code"] == "InvalidWindowToReadDocuments"
    fresh = api.get("list_snapshot").json
    assert len(fresh["values"]) == 1
    assert api.get("document_deltas", cursor=fresh["snapshot"]).status_code == 200


@pytest.mark.parametrize(
    ("route", "query", "code"),
    [
        ("list_snapshot", {"snapshot": 2**63 - 1}, "SnapshotTooNew"),
        ("list_snapshot", {"cursor": "x"}, "InvalidListSnapshotCursor"),
        ("list_snapshot", {"format": "csv"}, "BadFormat"),
        ("list_snapshot", {"tableName": "a b"}, "InternalServerError"),
        ("document_deltas", {}, "DocumentDeltasCursorRequired"),
        ("document_deltas", {"cursor": 1.8e18}, "BadQueryArgs"),
        ("json_schemas", {"deltaSchema": True}, "BadQueryArgs"),
    ],
)
def test_bad_arguments_are_refused(api, route, query, code):
    assert api.get(route, **query).json["code"] == code


@pytest.mark.parametrize(
    ("format", "text"),
    [
        ("json", '["42","AP8=","NaN",-0.0,42.0]'),
        (
            "convex_json",
            '[{"$integer":"KgAAAAAAAAA="},{"$bytes":"AP8="},{"$float":"AAAAAAAA+H8="},'
            '{"$float":"AAAAAAAAAIA="},42.0]',
        ),
        ("export_json", '[42,{"$bytes":"AP8="},{"$float":"AAAAAAAA+H8="},-0.0,42.0]'),
    ],
)
def test_each_format_writes_special_values_its_own_way(api, deployment, format, text):
    deployment.insert("t", {"v": [42, b"\0\xff", math.nan, -0.0, 42.0]})
    assert text in api.get("list_snapshot", format=format).text


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, ["root", "other", "part"]),
        ({"tableName": "t"}, ["root"]),
        ({"table_name": "t", "component": "c"}, ["part"]),
        ({"component": ""}, ["root", "other"]),
        ({"tableName": "missing"}, []),
        ({"selection": {"_other": "incl", "": {"_other": "incl", "t": "excl"}}}, ["other", "part"]),
        (
            {
                "selection": {
                    "_other": "excl",
                    "c": {"_other": "excl", "t": {"_other": "incl", "v": "excl"}},
                }
            },
            [None],
        ),
        ({"selection": {"c": "excluded"}}, ["root", "other", "part"]),
    ],
)
def test_a_selection_filters_and_a_malformed_one_is_ignored(api, deployment, arguments, expected):
    cursor = now(api)
    deployment.insert("t", {"v": "root"})
    deployment.insert("u", {"v": "other"})
    deployment.insert("t", {"v": "part"}, component="c")
    page = api.http.post("/api/document_deltas", json=arguments | {"cursor": cursor}).json
    assert [value.get("v") for value in page["values"]] == expected


def test_schemas_are_inferred_from_the_rows(api, deployment):
    user = deployment.insert("users", {}, component="c")
    deployment.insert("t", {"mixed": "a", "empty": [], "map": {"a b": 1.0}, "user": user})
    deployment.insert("t", {"mixed": None})
    schemas = api.get("json_schemas", deltaSchema="true", byComponent="true").json
    properties = schemas[""]["t"]["properties"]
    assert properties["mixed"] == {"anyOf": [{"type": "null"}, {"type": "string"}]}
    assert properties["empty"] == {"type": "array", "items": False}
    assert properties["map"] == {}
    assert properties["user"] == {"$description": "Id(users)", "type": "string"}
    assert properties["_ts"] == {"type": "integer"}
    assert schemas[""]["t"]["required"] == ["_creationTime", "_id", "mixed"]
    assert api.get("json_schemas").json.keys() == {"t", "users"}


@pytest.mark.parametrize("row", [{"order id": 1}, {f"f{n}": 1 for n in range(63)}])
def test_one_shapeless_table_fails_every_schema_unless_it_is_declared(api, deployment, row):
    def declare(table, kind):
        deployment.set_schema({"tables": [{"tableName": table, "documentType": kind}]})
        return api.get("json_schemas").json

    api.write({f"f{n}": 1 for n in range(62)}, table="fine")
    api.write(row)
    assert api.get("json_schemas").json["code"] == "NoSchemaForExport"
    assert declare("other", None)["code"] == "NoTableDefinitionForExport"
    union = {"type": "union", "value": [{"type": "object", "value": {}}] * 2}
    assert declare("t", union)["code"] == "UnsupportedSchemaForExport"
    assert declare("t", {"type": "any"})["t"]["properties"].keys() == {"_id", "_creationTime"}
    fine, _, shapeless = api.get("get_table_column_names").json["byComponent"][""]
    assert (len(fine["columns"]), shapeless["columns"]) == (64, ["_creationTime", "_id"])

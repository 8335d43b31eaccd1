import pytest

from local_convex.values import ConvexMap


@pytest.fixture
def api(api_with):
    return api_with(dialect="ingress")


def test_ingress_takes_snake_case_bodies_only(api, stored):
    api.http.put("/api/ingress/add_primary_key_indexes", json={"indexes": {"t": [["id"]]}})
    api.http.get("/api/ingress/primary_key_indexes_ready", json={"tables": ["t"]})
    body = {
        "streams": {"t": {"primary_key": [["id"]], "json_schema": {}}},
        "messages": [{"stream": "t", "data": {"id": 1, "v": v}} for v in "ab"],
    }
    api.http.post("/api/ingress/airbyte_ingress", json=body)
    assert api.http.put("/api/ingress/clear_tables", json={"tableNames": ["t"]}).status_code == 400
    assert stored() == [{"id": 1, "v": "b"}]
    api.http.put("/api/ingress/clear_tables", json={"table_names": ["t"]})
    assert stored() == []


def test_later_routes_do_not_exist(api):
    replies = [
        api.write({}),
        api.upload(b"{}"),
        api.get("ingress/get_schema"),
        api.get("streaming_import/get_schema"),
        api.get("test_streaming_export_connection"),
        api.get("get_table_column_names"),
    ]
    assert {reply.status_code for reply in replies} == {404}
    assert api.http.post("/api/list_snapshot", json={}).status_code == 405


def test_egress_has_one_format_and_names_no_table(api, deployment):
    deployment.insert("t", {"v": [42, {"a"}, ConvexMap([(1.0, "b")])]})
    assert api.get("list_snapshot", format="json").json["code"] == "BadFormat"
    [value] = api.get("list_snapshot", format="convex_json").json["values"]
    assert value["v"] == [{"$int": "KgAAAAAAAAA="}, {"$set": ["a"]}, {"$map": [[1.0, "b"]]}]
    assert value.keys() == {"_id", "_creationTime", "_ts", "v"}
    schema = api.get("json_schemas", format="convex_json", deltaSchema="true").json["t"]
    assert schema["properties"].keys() == {*value, "_deleted"}

import pytest

from local_convex.app import create_app

RECORDS = "/api/streaming_import/import_airbyte_records"
GET_SCHEMA = "/api/streaming_import/get_schema"


def body_with(value):
    return b'{"tables":{"t":{"jsonSchema":0}},"messages":[{"tableName":"t","data":{"a":%b}}]}' % (
        value
    )


@pytest.mark.parametrize(
    ("headers", "status", "code"),
    [
        ({}, 403, "BadDeployKey"),
        ({"Authorization": "Convex wrong"}, 401, "BadAdminKey"),
        ({"Authorization": "Bearer k"}, 401, "InvalidAuthHeader"),
        ({"Authorization": "Convex prod:name"}, 400, "HeaderParseFailure"),
        ({"Authorization": "Convex é"}, 400, "HeaderParseFailure"),
        ({"Authorization": "Convex prod:name|wrong"}, 401, "BadAdminKey"),
        ({"Authorization": "k"}, 400, "InvalidHeaderFailure"),
        ({"Authorization": "Basic abcdef"}, 400, "InvalidAdminKey"),
        ({"Convex-Client": "mine"}, 400, "InvalidClientVersion"),
        ({"Convex-Client": "python-0.0.1"}, 400, "ClientVersionUnsupported"),
        ({"Convex-Client": "NPM-cli-0.19.1"}, 400, "ClientVersionUnsupported"),
        ({"Convex-Client": "rust-new"}, 400, "ClientVersionUnsupported"),
        ({"Convex-Client": "python-0.7.0"}, 403, "BadDeployKey"),
    ],
)
@pytest.mark.parametrize("route", [GET_SCHEMA, "/api/list_snapshot"])
def test_each_bad_header_has_its_own_refusal(api, route, headers, status, code):
    del api.http.environ_base["HTTP_AUTHORIZATION"]
    reply = api.http.get(route, headers=headers)
    assert (reply.status_code, reply.json["code"]) == (status, code)


@pytest.mark.parametrize("given", ["name|secret", "prod:name|secret", "dev:name|secret:e30="])
def test_a_key_is_the_same_under_any_type_and_for_any_user(deployment, given):
    http = create_app(deployment, key="dev:name|secret").test_client()
    assert http.get(GET_SCHEMA, headers={"Authorization": f"Convex {given}"}).status_code == 200


def test_version_checks_no_key(api):
    assert api.http.get("/version", headers={"Authorization": "Convex wrong"}).text == "unknown"


@pytest.mark.parametrize(
    "value",
    [
        *(b"NaN", b"-Infinity", b"1e999", b"9" * 400, b'"\\ud83d"', b'{"\\udc00":1}', b'"\xff"'),
        *(b"[" * depth + b"]" * depth for depth in (124, 100_000)),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_json_that_only_python_would_take_is_refused(api, value):
    reply = api.http.post(RECORDS, data=body_with(value), content_type="application/json")
    assert reply.json["code"] == "BadJsonBody"


def test_a_whole_surrogate_pair_is_stored(api, stored):
    api.http.post(RECORDS, data=body_with(b'"\\ud83d\\ude00"'), content_type="application/json")
    assert stored() == [{"a": "😀"}]


@pytest.mark.parametrize(
    "body",
    [
        {"tables": {}},
        {"tables": {"t": {}}, "messages": []},
        {"tables": {"t": {"jsonSchema": {}, "primaryKey": ["id"]}}, "messages": []},
        {"tables": {}, "messages": [{"stream": "t", "data": {}}]},
    ],
)
def test_a_missing_key_or_a_wrong_type_is_a_bad_body(api, body):
    assert api.http.post(RECORDS, json=body).json["code"] == "BadJsonBody"


def test_a_body_needs_its_content_type_and_must_fit_the_limit(api):
    assert api.http.post(RECORDS, data=body_with(b"1")).json["code"] == "BadJsonBody"
    for excess, status in [(0, 200), (1, 400)]:
        body = body_with(b"1").ljust(20 * 2**20 + excess)
        reply = api.http.post(RECORDS, data=body, content_type="application/json")
        assert reply.status_code == status
    assert api.clear("t" * 2**21).json["code"] == "BadJsonBody"


def test_unknown_routes_and_methods_have_no_body(api):
    missing, wrong = api.http.post("/api/ingress/airbyte_ingress"), api.http.get(RECORDS)
    assert (missing.status_code, missing.data) == (404, b"")
    assert (wrong.status_code, wrong.data) == (405, b"")


def test_a_plan_without_export_still_imports(api_with):
    api = api_with(export_enabled=False)
    assert api.get("json_schemas").json["code"] == "StreamingExportNotEnabled"
    assert api.write({}).status_code == 200


@pytest.mark.parametrize("dialect", ["streaming_import", "ingress"])
def test_no_route_serves_a_request_without_a_key(deployment, dialect):
    app = create_app(deployment, key="k", dialect=dialect)
    body = {"tables": {}, "streams": {}, "messages": [], "indexes": {}, "path": "a", "args": {}}
    body |= {"tableNames": ["t"], "table_names": ["t"]}
    own = {"primary_key_indexes_ready": {"tables": []}, "cursor_from_deltas": {"cursor": 0}}
    body |= {"uploadToken": "a", "partTokens": [], "import": {"format": "zip"}, "importId": "a"}
    query = "format=jsonLines&tableName=t&uploadToken=a&partNumber=1"
    for rule in app.url_map.iter_rules():
        name = rule.endpoint.rpartition(".")[2]
        if name in ("version", "replace_tables"):  # Neither reads or writes anything.
            continue
        path = rule.rule.replace("<any(query, mutation):kind>", "mutation")
        for method in rule.methods - {"HEAD", "OPTIONS"}:
            reply = app.test_client().open(
                f"{path}?{query}", method=method, json=own.get(name, body)
            )
            assert (reply.status_code, reply.json["code"]) == (403, "BadDeployKey"), rule
    assert deployment.tables() == []


@pytest.mark.parametrize(
    ("key", "route", "body", "code"),
    [
        ("wrong", "/api/v1/data/sync", {"cursor": 1}, "BadAdminKey"),
        (None, "/api/v1/data/sync", {"cursor": 1}, "BadJsonBody"),
        (None, "/api/v1/data/sync", {"cursor": "x"}, "StreamingExportNotEnabled"),
        (None, RECORDS, {}, "BadJsonBody"),
        (None, "/api/import", {}, "BadQueryArgs"),
    ],
)
def test_a_wrong_key_is_judged_first_and_a_missing_one_after_the_arguments_and_the_plan(
    deployment, key, route, body, code
):
    http = create_app(deployment, key="k", export_enabled=False).test_client()
    headers = {"Authorization": f"Convex {key}"} if key else {}
    assert http.post(route, json=body, headers=headers).json["code"] == code

import pytest


def query(api, name, format="export_json", **args):
    body = {"path": f"_system/cli/{name}", "args": args, "format": format}
    reply = api.http.post("/api/query", json=body)
    assert reply.status_code == 200
    return reply.json


def table_data(api, cursor=None, *, size=2, order="asc", table="t", **options):
    pagination = {"cursor": cursor, "numItems": size}
    return query(api, "tableData", table=table, order=order, paginationOpts=pagination, **options)


def pages(api, **options):
    page = {"isDone": False, "continueCursor": None}
    while not page["isDone"]:
        page = table_data(api, page["continueCursor"], **options)["value"]
        yield [row["n"] for row in page["page"]]


def test_rows_come_in_creation_order_and_a_full_page_is_never_the_last(api):
    api.write(*({"n": n} for n in range(4)))
    assert list(pages(api)) == [[0, 1], [2, 3], []]
    assert list(pages(api, order="desc", size=3)) == [[3, 2, 1], [0]]
    assert list(pages(api, table="absent")) == [[]]


def test_a_page_ends_with_the_row_that_reaches_its_bytes(api, deployment):
    deployment.query_page_bytes = 1_500
    api.write(*({"n": n, "text": "x" * 1_000} for n in range(3)))
    assert list(pages(api, size=100)) == [[0, 1], [2]]


def test_the_format_decides_how_an_int64_is_written(api, deployment):
    deployment.insert("t", {"n": 42})
    assert list(pages(api, format="json")) == [["42"]]
    assert list(pages(api, format="convex_encoded_json")) == [[{"$integer": "KgAAAAAAAAA="}]]


def test_queries_see_no_hidden_table(api, deployment):
    deployment.insert("t", {"n": 1})
    for table in ("t", "new"):
        deployment.begin_import(table).add([{"n": 2}, {"n": 3}])
    listed = query(api, "tables", paginationOpts={"cursor": None, "numItems": 1})
    assert listed["value"]["page"] == [{"name": "t"}]
    assert query(api, "tableSize", tableName="t") == {"status": "success", "value": 1.0}
    assert list(pages(api)) == [[1]]


@pytest.mark.parametrize(
    "fault", [{"cursor": "00"}, {"size": 0}, {"size": "2"}, {"order": "up"}, {"table": "a b"}]
)
def test_a_fault_inside_a_query_is_a_200(api, fault):
    assert table_data(api, **fault)["status"] == "error"


def test_the_free_plan_has_queries_and_import_but_no_export(api_with):
    api = api_with(export_enabled=False)
    api.write({"n": 1})
    assert list(pages(api)) == [[1]]
    for reply in (api.get("list_snapshot"), api.http.post("/api/v1/data/sync", json={})):
        assert (reply.status_code, reply.json["code"]) == (403, "StreamingExportNotEnabled")


def test_a_key_that_cannot_view_data_can_only_write(api_with, stored):
    api = api_with(can_view_data=False)
    api.write({"n": 1})
    assert stored() == [{"n": 1}]
    assert "deployment:data:view" in table_data(api)["errorMessage"]
    assert api.get("list_snapshot").json["code"] == "OperationNotPermitted"


def test_creation_order_holds_while_the_clock_stands_still(api, deployment):
    deployment.clock = lambda: 1_800_000_000 * 10**9
    for n in range(8):
        deployment.insert("t", {"n": n})
    assert list(pages(api, size=10)) == [list(range(8))]

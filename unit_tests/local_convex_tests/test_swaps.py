"""What a clear and an import share: a hidden table, swapped in by one commit."""

import json

import pytest

STAGED = {"tableName": "t", "stagedDbIndexes": [{"indexDescriptor": "by_a", "fields": ["a"]}]}
GIVEN_ID = "j5763pjf01v20h75g19vkr3jewmrpc9a"  # Of table number 10001.
SWAPS = {"clear": lambda api: api.clear("t"), "import": lambda api: api.upload(b"", mode="replace")}


@pytest.mark.parametrize(
    ("swap", "code"), [("clear", "ImportSchemaChanged"), ("import", "ImportFailed")]
)
def test_a_schema_deploy_meanwhile_fails_it_and_a_retry_passes(api, deployment, stored, swap, code):
    api.write({"old": True})
    deployment.before_swap = lambda: deployment.set_schema({"tables": [STAGED]})
    refusal = SWAPS[swap](api).json
    assert (refusal["code"], "schema changed" in refusal["message"]) == (code, True)
    assert (stored(), deployment.hidden_tables()) == ([{"old": True}], ["t"])
    SWAPS[swap](api)
    assert stored() == []


@pytest.mark.parametrize("swap", SWAPS)
def test_staged_indexes_are_dropped_though_the_schema_still_lists_them(api, deployment, swap):
    deployment.set_schema({"tables": [STAGED]})
    assert deployment.staged_indexes("t") == ["by_a"]
    SWAPS[swap](api)
    assert deployment.staged_indexes("t") == []
    [table] = api.get("streaming_import/get_schema").json["tables"]
    assert table["stagedDbIndexes"] == [
        {"indexDescriptor": "by_a", "fields": ["a", "_creationTime"]}
    ]


def test_a_failed_append_keeps_its_earlier_batches(api, deployment):
    api.write({})
    row = json.dumps({"text": "x" * 1_000_000}) + "\n"
    assert api.upload(row * 10 + '{"_x":1}', mode="append").json["code"] == "ImportFailed"
    assert (len(deployment.rows("t")), deployment.hidden_tables()) == (1 + 9, [])


def test_replace_all_empties_declared_tables_and_removes_the_others(api, deployment, stored):
    deployment.set_schema({"tables": [{"tableName": "declared"}]})
    for table in ("declared", "other"):
        api.write({}, table=table)
    api.upload(b"{}", mode="replaceAll")
    assert (deployment.tables(), stored("declared"), stored()) == (["declared", "t"], [], [{}])


def test_an_id_brings_its_table_number_unless_another_table_has_it(api, deployment):
    row = json.dumps({"_id": GIVEN_ID})
    api.write({}, table="first")
    assert api.upload(row).json["code"] == "ImportFailed"
    deployment.drop_table("first")
    api.upload(row)
    assert [row["_id"] for row in deployment.rows("t")] == [GIVEN_ID]
    damaged = row.replace("jew", "jex")
    assert api.upload(damaged, mode="replace").json["code"] == "ImportFailed"


def test_a_json_array_is_imported(api, stored):
    api.http.post("/api/import?tableName=t&format=jsonArray", data=b'[{"n":1},{"n":2}]')
    assert stored() == [{"n": 1}, {"n": 2}]

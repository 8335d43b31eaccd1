import random

import pytest

from local_convex.storage.transaction import Transaction

VALUES = [None, 1.0, float("nan"), 1, "a", "a b", [], [1.0, [None]], {}, {"x": "a"}, {"y": [{}]}]


def described(api, table="t"):
    schema = api.get("json_schemas").json[table]
    del schema["properties"]["_id"]
    return schema


@pytest.mark.parametrize("seed", range(5))
def test_after_any_writes_a_table_is_described_as_a_fresh_copy_is(api, deployment, stored, seed):
    rng = random.Random(seed)
    live = []
    for _ in range(80):
        row = {name: rng.choice(VALUES) for name in rng.sample("abcdefg", rng.randrange(4))}
        action = rng.choice(["insert", "replace", "delete"]) if live else "insert"
        if action == "insert":
            live.append(deployment.insert("t", row))
        elif action == "replace":
            deployment.replace(rng.choice(live), row)
        else:
            deployment.delete(live.pop(rng.randrange(len(live))))
    copy = deployment.begin_import("copy")
    copy.add(stored())
    copy.finish()
    assert described(api) == described(api, "copy")


def test_describing_a_table_reads_none_of_its_rows(api, monkeypatch):
    api.write({"n": 1})
    monkeypatch.delattr(Transaction, "by_creation")
    assert described(api)["properties"]["n"] == {"type": "number"}


def test_a_table_that_lost_its_shape_regains_it_only_when_empty(api, deployment):
    plain, odd = deployment.insert("t", {"a": 1.0}), deployment.insert("t", {"a b": 1.0})
    deployment.delete(odd)
    assert api.get("json_schemas").json["code"] == "NoSchemaForExport"
    deployment.delete(plain)
    deployment.insert("t", {"a": 1.0})
    assert "a" in described(api)["properties"]


@pytest.mark.parametrize(("kinds", "has_shape"), [(64, True), (65, False)])
def test_the_limit_on_fields_applies_when_kinds_of_document_are_merged(api, kinds, has_shape):
    api.write(*({f"k{n}": 1} for n in range(kinds)))
    assert (api.get("json_schemas").status_code == 200) == has_shape


def test_ids_and_maps_stand_beside_the_other_kinds(api, deployment):
    user = deployment.insert("users", {})
    api.write({"by": user, "o": {"a b": 1}}, {"by": "nobody", "o": None})
    properties = described(api)["properties"]
    text = {"type": "string"}
    assert properties["by"] == {"anyOf": [text, text | {"$description": "Id(users)"}]}
    assert properties["o"] == {"anyOf": [{"type": "null"}, {}]}

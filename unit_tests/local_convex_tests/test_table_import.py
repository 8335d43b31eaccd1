import json

import pytest


def test_each_mode_treats_the_old_rows_its_own_way(api, stored):
    assert api.upload(b'{"n":1}\n').json == {"numWritten": 1}
    assert api.upload(b'{"n":2}').json["code"] == "ImportFailed"
    api.upload(b'{"n":3}', mode="append")
    assert stored() == [{"n": 1}, {"n": 3}]
    api.upload(b'{"n":{"_kept":4}}', mode="replace")
    assert stored() == [{"n": {"_kept": 4}}]
    assert api.upload(b"", mode="replace").json == {"numWritten": 0}
    assert stored() == []


@pytest.mark.parametrize(
    "line",
    [
        *(b"", b"[]", b"\xef\xbb\xbf{}", b'{"a":NaN}', b'{"_x":1}', b'{"_id":"abc"}'),
        *(b'{"a":{"$integer":"AA=="}}', b'{"\\u00e9":1}', b'{"a":' * 17 + b"0" + b"}" * 17),
    ],
)
def test_a_bad_line_leaves_the_old_table(api, stored, line):
    api.write({"old": True})
    reply = api.upload(b"{}\n" + line + b"\n{}\n", mode="replace")
    assert (reply.json["code"], reply.json["message"][:5]) == ("ImportFailed", "Row 2")
    assert stored() == [{"old": True}]


def test_the_table_is_not_renamed(api):
    assert api.upload(b"{}", table="order items").json["code"] == "ImportInvalidName"


def test_the_key_index_carries_over_once_it_is_ready(api, stored):
    api.add_index([["id"]])
    assert api.upload(b'{"id":1}', mode="replace").json["code"] == "ImportFailed"
    api.upload(b'{"id":1}', mode="replace")
    api.write({"id": 1, "new": True}, key=[["id"]])
    assert stored() == [{"id": 1, "new": True}]


def test_rows_keep_the_valid_system_fields_they_bring(api, deployment):
    api.write({"n": 1})
    [row] = deployment.rows("t")
    api.upload(json.dumps(row), mode="replace")
    assert deployment.rows("t") == [row]
    assert api.upload(json.dumps(row), mode="append").json["code"] == "ImportFailed"


def declare(deployment, **tables):
    def definition(name, fields):
        value = {field: {"fieldType": kind, "optional": True} for field, kind in fields.items()}
        return {"tableName": name, "documentType": {"type": "object", "value": value}}

    deployment.set_schema({"tables": [definition(*table) for table in tables.items()]})


def test_a_table_keeps_its_number_while_another_that_refers_to_it_has_rows(api, deployment):
    foreign = json.dumps({"_id": deployment.insert("gone", {})})
    deployment.drop_table("gone")
    declare(
        deployment, t={}, u={"ts": {"type": "array", "value": {"type": "id", "tableName": "t"}}}
    )
    old = deployment.insert("t", {})
    referrer = deployment.insert("u", {"ts": [old]})
    assert api.upload(foreign, mode="replace").json["code"] == "ImportFailed"
    assert [row["_id"] for row in deployment.rows("t")] == [old]
    deployment.delete(referrer)
    assert api.upload(foreign, mode="replace").json == {"numWritten": 1}


def upload_csv(api, content):
    return api.http.post("/api/import?tableName=t&format=csv&mode=replace", data=content).json


def test_a_cell_of_a_csv_file_is_a_number_if_it_can_be(api, stored):
    content = b'\xef\xbb\xbfa, b \r\n007,"x,\ny"\r\n\r\n-.5e1, 1\rNaN,\n1_0,true'
    assert upload_csv(api, content) == {"numWritten": 4}
    assert [(row["a"], row["b"]) for row in stored()] == [
        (7, "x,\ny"),
        (-5, " 1"),
        (None, ""),
        ("1_0", "true"),
    ]


def test_an_empty_cell_leaves_an_optional_field_out(api, deployment, stored):
    declare(deployment, t={"a": {"type": "number"}, "b": {"type": "number"}})
    upload_csv(api, b"a,b\n0,\n")
    assert stored() == [{"a": 0}]


@pytest.mark.parametrize("content", [b"a,b\n1\n", b"$a\n", b"a\n\xff\n"])
def test_a_broken_csv_file_leaves_no_hidden_table(api, deployment, content):
    assert upload_csv(api, content)["code"] == "ImportFailed"
    assert deployment.hidden_tables() == deployment.tables() == []

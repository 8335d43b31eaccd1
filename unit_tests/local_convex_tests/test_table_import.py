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

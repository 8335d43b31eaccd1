import json

import pytest

from integration_tests.harness.messages import deletion, record, records, state, stream

CUSTOMERS = [stream("customers", "append_dedup", "id")]
CONTINUE = {"on_invalid_record": "continue"}


def test_the_request_is_pinned_and_ignores_what_differs_between_syncs(backfill):
    for data in (
        b'{"name":"Zo\xc3\xab","id":7,"balance":1234567890123456789.10,"tax":[1.5e3],"_ab_cdc_lsn":1}',
        b'{"_airbyte_raw_id":"x","tax":[1.5e3],"balance":1234567890123456789.10,"id":7,"name":"Zo\\u00eb"}',
    ):
        backfill.write(CUSTOMERS, [record("customers", data)]).ok()
    body = (
        b'{"balance":"1234567890123456789.10","id":7,"name":"Zo\\u00eb","source_id":"7",'
        b'"source_system":"shop","tax":["1500"]}'
    )
    assert backfill.service.posts == [("customers", "shop:customers:7", body)] * 2
    assert backfill.ids("customers") == ["7"]


def test_any_id_gets_a_document_of_its_own(backfill):
    ids = ["é", "%C3%A9", "a\r\nb", "a b", "a b ", "x" * 500 + "a", "x" * 500 + "b", "\ud83d"]
    backfill.write(CUSTOMERS, records("customers", [{"id": i, "name": "x"} for i in ids])).ok()
    assert backfill.ids("customers") == sorted(ids)


def test_a_stream_can_go_to_another_route_under_other_names(backfill):
    entry = {
        "stream": "suppliers",
        "route": "/v1/vendors",
        "fields": [{"source": "Full Name", "target": "name"}],
    }
    streams = [stream("suppliers", key=[["shop"], ["no"]])]
    feed = [record("suppliers", {"shop": "a,b", "no": 1, "Full Name": "Acme"})]
    backfill.write(streams, feed, {"streams": [entry], "add_provenance": False}).ok()
    assert backfill.service.documents("vendors") == [{"shop": "a,b", "no": 1, "name": "Acme"}]
    assert backfill.service.posts[0][1] == "shop:vendors:a%2Cb,1"


def test_a_stream_with_no_key_takes_the_one_in_the_config(backfill, tmp_path):
    path = tmp_path / "rejected.jsonl"
    streams = [stream("customers", fields={"shop": {"properties": {"no": {}}}, "a.b": {}})]
    target = {"streams": [{"stream": "customers", "key": ["shop.no", "a.b"]}]}
    feed = records("customers", [{"shop": {"no": 1}, "a.b": 2, "name": "x"}, {"a.b": 3}])
    backfill.write(streams, feed, target, **CONTINUE, rejected_records_file=str(path)).ok()
    assert backfill.ids("customers") == ["1,2"]
    assert json.loads(path.read_text())["key"] == [None, 3]

    target["streams"][0]["key"] = ["shop.no", "nmae"]
    assert 'the key "nmae"' in backfill.write(streams, feed, target).config_error


def test_a_streams_own_key_wins_over_the_one_in_the_config(backfill):
    target = {"streams": [{"stream": "customers", "key": ["name"]}]}
    result = backfill.write(CUSTOMERS, [record("customers", {"id": 1, "name": "x"})], target).ok()
    assert backfill.ids("customers") == ["1"]
    assert "is not used" in result.warnings


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (stream("suppliers", key="id"), "no Backfill route"),
        (stream("invoices"), "no primary key"),
    ],
)
def test_a_stream_that_cannot_work_is_refused_before_any_write(backfill, bad, cause):
    result = backfill.write([*CUSTOMERS, bad], [record("customers", {"id": 1, "name": "x"})])
    assert cause in result.config_error
    assert backfill.server.requests == []


def test_an_overwrite_is_refused_only_once_a_record_comes(backfill):
    """With no record it is Airbyte's Clear, and one that fails blocks the connection."""
    streams = [*CUSTOMERS, stream("invoices", "overwrite", "id")]
    result = backfill.write(streams, [record("customers", {"id": 1, "name": "x"})]).ok()
    assert "nothing was cleared" in result.warnings
    result = backfill.write(streams, [record("invoices", {"id": 1}), state("invoices", 1)])
    assert "set to overwrite" in result.config_error
    assert (backfill.ids("customers"), backfill.ids("invoices"), result.states) == (["1"], [], [])


def test_a_changed_record_is_never_a_success_or_a_second_document(backfill):
    versions = records("customers", [{"id": 1, "name": "Old"}, {"id": 1, "name": "New"}])
    result = backfill.write(CUSTOMERS, [*versions, state("customers", 1)])
    assert "different version" in result.config_error
    assert result.states == []
    assert [document["name"] for document in backfill.service.documents("customers")] == ["Old"]


def test_a_key_with_the_content_sends_a_change_but_not_a_repeat(backfill):
    backfill.service.known_source_id = "update"
    rows = [{"id": 1, "name": "Old"}, {"id": 1, "name": "Old"}, {"id": 1, "name": "New"}]
    backfill.write(CUSTOMERS, records("customers", rows), {"idempotency_key": "content"}).ok()
    assert len({key for _, key, _ in backfill.service.posts}) == 2
    assert [document["name"] for document in backfill.service.documents("customers")] == ["New"]


FAILURES = [
    record("customers", {"id": 1, "name": "Ada"}),
    record("customers", {"id": 1, "name": "hunter2"}),
    record("customers", {"id": 2, "email": "hunter2"}),
    deletion("customers", id=3),
    record("customers", b'{"id":4,"name":"x","balance":NaN}'),
    state("customers", 1),
]


def test_failures_are_reported_as_backfills_sdk_does(backfill, tmp_path):
    path = tmp_path / "rejected.jsonl"
    result = backfill.write(CUSTOMERS, FAILURES, **CONTINUE, rejected_records_file=str(path)).ok()
    assert "submitted 5, imported 1, deleted 0, failed 4" in result.logs
    assert result.states[0]["destinationStats"] == {"recordCount": 1, "rejectedRecordCount": 4}
    names = ["position", "reason", "retryable", "document_type", "source_id", "idempotency_key"]
    entries = [json.loads(line) for line in path.read_text().splitlines()]
    assert sorted([entry[name] for name in names] for entry in entries) == [
        [2, "conflict", False, "customer", "1", "shop:customers:1"],
        [3, "validation", False, "customer", "2", "shop:customers:2"],
        [4, "delete_unsupported", False, "customer", "3", "shop:customers:3"],
        [5, "not_finite", False, "customer", "4", "shop:customers:4"],
    ]


def test_with_no_file_every_failure_is_logged_by_id_and_reason_without_values(backfill):
    more = records("customers", [{"id": n} for n in range(100, 130)])
    result = backfill.write(CUSTOMERS, FAILURES + more, **CONTINUE).ok()
    assert result.warnings.count("is set aside") == 34
    assert "reason conflict" in result.warnings
    assert "field name" in result.warnings
    assert b"hunter2" not in result.stdout


def test_a_mapping_never_overwrites_another_field(backfill):
    entry = {"stream": "customers", "fields": [{"source": "title", "target": "name"}]}
    feed = [record("customers", {"id": 1, "title": "a", "name": "b"})]
    assert "two of its fields" in backfill.write(CUSTOMERS, feed, {"streams": [entry]}).config_error


def test_a_token_that_can_only_write_passes_check_and_one_that_cannot_is_named(backfill):
    backfill.service.scopes = {"finance:write"}
    assert backfill.check().status["status"] == "SUCCEEDED"
    backfill.service.scopes = {"finance:read"}
    assert "finance:write" in backfill.write(CUSTOMERS, FAILURES, **CONTINUE).config_error


def test_an_unknown_route_stops_the_sync_even_with_continue(backfill):
    target = {"streams": [{"stream": "customers", "route": "/v1/clients"}]}
    assert "/v1/clients" in backfill.write(CUSTOMERS, FAILURES, target, **CONTINUE).config_error


def test_a_whole_amount_is_sent_in_the_same_form_as_any_other(backfill):
    number, integer = {"type": ["null", "number"]}, {"type": "number", "airbyte_type": "integer"}
    lines = {"type": "array", "items": {"properties": {"price": number, "count": integer}}}
    streams = [stream("customers", key="id", fields={"id": number, "balance": number, "l": lines})]
    data = {"id": 1, "name": "x", "balance": 30, "l": [{"price": 5, "count": 2}]}
    backfill.write(streams, [record("customers", data)], {"add_provenance": False}).ok()
    sent = {**data, "balance": "30", "l": [{"price": "5", "count": 2}]}
    assert backfill.service.documents("customers") == [sent]

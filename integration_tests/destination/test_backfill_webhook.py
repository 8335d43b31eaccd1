"""Syncs through the generated connector, which runs under Node.js."""

import itertools
import json
import random

import pytest

from integration_tests.harness.messages import deletion, record, records, state, stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.harness.server import answer, lose_reply
from integration_tests.sync.nights import CRASH, Nights, at, described, said

CUSTOMERS = [stream("customers", "append_dedup", "id")]
BOTH = [*CUSTOMERS, stream("invoices", "append_dedup", "id")]
CONTINUE = {"on_invalid_record": "continue"}
ONE_LANE = {"max_concurrent_requests": 1}
IMPATIENT = {"CONNECTOR_RETRY_SECONDS": "0.1"}


def named(*pairs):
    """Customers from (id, name), and a state."""
    sent = [{"id": id_, "name": name} for id_, name in pairs]
    return [*records("customers", sent), state("customers", 1)]


def histories(webhook):
    """Each customer's name in each of its versions."""
    documents = webhook.service.documents("customer")
    return {d["sourceId"]: [version["name"] for version in d["versions"]] for d in documents}


def altered(**changes):
    """A fault that changes members of the route's own answer."""

    def fault(request, forward):
        status, headers, body = forward()
        return status, headers, json.dumps({**json.loads(body), **changes}).encode()

    return fault


def test_the_request_is_pinned_since_deployed_connectors_read_it(webhook):
    data = b'{"name":"Zo\xc3\xab","id":"a b","balance":12.50,"_ab_cdc_lsn":1}'
    webhook.write(CUSTOMERS, [record("customers", data)]).ok()
    assert [request.body for request in webhook.server.requests] == [
        b'{"version": 1, "action": "describe"}',
        b'{"version":1,"action":"ingest","stream":"customers","documentType":"customer","records":'
        b'[{"sourceId":"a b","idempotencyKey":"shop:customer:a%20b","payload":{"balance":"12.50",'
        b'"id":"a b","name":"Zo\\u00eb","source_id":"a b","source_system":"shop"}}]}',
    ]
    assert webhook.server.requests[1].headers["X-Webhook-Secret"] == webhook.secret


def test_each_built_in_stream_has_its_document_type_in_its_pinned_key(webhook):
    keys = {
        "customers": "shop:customer:7",
        "invoices": "shop:invoice:7",
        "vendor_bills": "shop:vendor_bill:7",
        "bank_accounts": "shop:bank_account:7",
        "bank_transactions": "shop:bank_transaction:7",
    }
    streams = [stream(name, key="id") for name in keys]
    webhook.deploy(streams)
    webhook.write(streams, [record(name, {"id": 7, "name": "x"}) for name in keys]).ok()
    for name, key in keys.items():
        (document,) = webhook.service.documents(key.split(":")[1])
        assert (document["stream"], document["idempotencyKey"]) == (name, key)


def test_a_changed_customer_ends_as_one_updated_document(webhook):
    for name in ("Old", "Old", "New"):
        assert webhook.write(CUSTOMERS, named((1, name), (2, "Same"))).ok().state_ids == [1]
    assert histories(webhook) == {"1": ["Old", "New"], "2": ["Same"]}


@pytest.mark.parametrize("keys", [10_000, 50])
def test_ten_thousand_records_take_at_most_a_hundred_requests_and_stay_in_order(webhook, keys):
    feed = []
    for start in range(0, 10_000, 10):
        feed += named(*((n % keys, f"v{n}") for n in range(start, start + 10)))
    assert len(webhook.write(CUSTOMERS, feed).ok().states) == 1000
    assert len(webhook.server.requests) <= 100
    assert histories(webhook) == {
        str(key): [f"v{n}" for n in range(key, 10_000, keys)] for key in range(keys)
    }


def test_any_id_gets_a_document_of_its_own(webhook):
    ids = ["é", "%C3%A9", 'a"\r\nb', "a ", "x" * 500 + "a", "x" * 500 + "b", "\ud83d", "__proto__"]
    webhook.write(CUSTOMERS, named(*((id_, "x") for id_ in ids))).ok()
    assert webhook.ids("customers") == sorted(ids)


def test_no_number_is_rounded_on_its_way_through_javascript(webhook):
    data = b'{"id":9007199254740993,"name":"x","balance":0.10000000000000000001,"n":[1e-7,3]}'
    webhook.write(CUSTOMERS, [record("customers", data)], {"add_provenance": False}).ok()
    (document,) = webhook.service.documents("customer")
    exact = {"id": "9007199254740993", "balance": "0.10000000000000000001", "n": ["0.0000001", 3]}
    assert document["versions"] == [{**exact, "name": "x"}]


def test_with_one_request_at_a_time_customers_arrive_before_their_invoices(webhook):
    invoices = records("invoices", [{"id": n} for n in range(5)])
    feed = [*named((1, "Ada")), *invoices, state("invoices", 2)]
    result = webhook.write(BOTH, feed, {**ONE_LANE, "records_per_request": 3}).ok()
    sizes = [(batch["stream"], len(batch["records"])) for batch in webhook.batches()]
    assert sizes == [("customers", 1), ("invoices", 2), ("invoices", 3)]
    assert result.state_ids == [1, 2]


def test_a_stream_with_no_key_or_type_gets_both_from_the_config(webhook):
    fields = [{"source": "Full Name", "target": "name"}]
    entry = {"stream": "list", "document_type": "vendor", "key": ["No."], "fields": fields}
    streams = [stream("list ", fields={"No. ": {"type": "number"}, " Full Name": {}})]
    webhook.deploy(streams, {"streams": [entry]})
    feed = records("list ", [{"No. ": 1, " Full Name": "Old"}, {"No. ": 1, " Full Name": "New"}])
    assert webhook.write(streams, feed, {"streams": [entry]}).ok().warnings == ""
    (document,) = webhook.service.documents("vendor")
    assert document["idempotencyKey"] == "shop:vendor:1"
    assert [(each["No. "], each["name"]) for each in document["versions"]] == [
        (1, "Old"),
        (1, "New"),
    ]


@pytest.mark.parametrize(
    ("fields", "part", "cause"),
    [
        ({"id": {}, "shop": {"properties": {"no": {}}}}, "shop.nr", 'its fields are "shop.no"'),
        (["id", "shop"], "shop.nr", 'no value for "shop.nr"'),
        (None, "shpo", 'no value for "shpo"'),
        (None, "shop.no", 'no value for "shop.no"'),
    ],
)
def test_a_key_part_that_matches_no_field_merges_no_documents(webhook, fields, part, cause):
    feed = records("customers", [{"shop": {"no": no}, "id": 1, "name": "x"} for no in (1, 2)])
    target = {"streams": [{"stream": "customers", "key": [part, "id"]}]}
    assert cause in webhook.write([stream("customers", fields=fields)], feed, target).config_error
    assert webhook.batches() == []


def test_a_key_part_that_the_schema_does_not_list_serves_if_the_records_have_it(webhook):
    feed = records("customers", [{"shop": {"no": no}, "id": 1, "name": "x"} for no in (1, 2)])
    target = {"streams": [{"stream": "customers", "key": ["shop.no", "id"]}]}
    webhook.write([stream("customers", fields=["id", "shop"])], feed, target).ok()
    assert webhook.ids("customers") == ["1,1", "2,1"]


def test_failed_records_map_back_by_index_and_keep_backfills_reason(webhook, tmp_path):
    path = tmp_path / "rejected.jsonl"
    sent = [
        {"id": 1, "name": "A"},
        {"id": 1, "email": "hunter2"},
        {"id": 2},
        {"id": 1, "name": "B"},
    ]
    feed = [*records("customers", sent), deletion("customers", id=1), state("customers", 1)]
    result = webhook.write(CUSTOMERS, feed, ONE_LANE, **CONTINUE, rejected_records_file=str(path))
    assert "submitted 5, imported 2, deleted 0, failed 3" in result.ok().logs
    assert result.states[0]["destinationStats"] == {"recordCount": 2, "rejectedRecordCount": 3}
    assert (histories(webhook), len(webhook.batches())) == ({"1": ["A", "B"]}, 1)
    entries = sorted(map(json.loads, path.read_text().splitlines()), key=lambda e: e["position"])
    assert [(e["position"], e["reason"], e["idempotency_key"]) for e in entries] == [
        (2, "validation_failed", "shop:customer:1"),
        (3, "validation_failed", "shop:customer:2"),
        (5, "delete_unsupported", "shop:customer:1"),
    ]
    assert (entries[0]["record"], "hunter2" in entries[0]["detail"]) == (sent[1], True)
    assert b"hunter2" not in result.stdout


def test_a_refused_record_fails_the_night_and_the_mended_sync_doubles_nothing(webhook):
    def feed(name):
        return [*named((1, "Ada")), *named((2, name), (3, "Cy"))[:-1], state("customers", 2)]

    failed = webhook.write(CUSTOMERS, feed(""), ONE_LANE)
    assert "on line 3" in failed.config_error
    assert "reason validation_failed" in failed.config_error
    assert failed.state_ids == [1]
    assert webhook.write(CUSTOMERS, feed("Bo")).ok().state_ids == [1, 2]
    assert histories(webhook) == {"1": ["Ada"], "2": ["Bo"], "3": ["Cy"]}


def test_a_refused_record_does_not_cost_another_streams_earlier_record(webhook):
    feed = [record("customers", {"id": 1, "name": "Ada"}), record("invoices", {"id": 1})]
    feed += [state("invoices", 1), record("customers", {"id": 2}), record("invoices", {"id": 2})]
    result = webhook.write(BOTH, [*feed, state("invoices", 2)], ONE_LANE)
    assert "on line 4" in result.config_error
    assert (result.state_ids, webhook.ids("invoices")) == ([1], ["1"])


def test_a_reason_that_is_no_plain_code_stays_out_of_the_log(webhook):
    failure = {"index": 0, "retryable": False, "reason": "name hunter2 is taken"}
    webhook.server.fail(webhook.write_route, altered(imported=0, failed=1, failedRecords=[failure]))
    result = webhook.write(CUSTOMERS, named((1, "x")))
    assert "reason validation" in result.config_error
    assert b"hunter2" not in result.stdout


def test_a_retryable_record_is_sent_again_and_never_after_its_newer_version(webhook):
    webhook.service.set(busy={"Old": 2})
    result = webhook.write(CUSTOMERS, named((1, "Old"), (2, "Bo"), (1, "New")), ONE_LANE).ok()
    assert histories(webhook) == {"1": ["Old", "New"], "2": ["Bo"]}
    assert [len(batch["records"]) for batch in webhook.batches()] == [3, 2, 2]
    assert "imported 3, deleted 0, failed 0" in result.logs
    assert "retries 2" in result.logs


def test_a_record_that_stays_retryable_fails_the_sync_and_is_not_set_aside(webhook):
    webhook.service.set(busy={"hunter2": 10**6})
    result = webhook.write(CUSTOMERS, named((1, "hunter2")), env=IMPATIENT, **CONTINUE)
    assert (result.error["failure_type"], result.states) == ("transient_error", [])
    assert "on line 1 (reason lock_timeout)" in result.error["message"]
    assert b"hunter2" not in result.stdout


def test_after_a_lost_reply_the_newest_version_still_wins(webhook):
    webhook.server.fail(webhook.write_route, lose_reply)
    result = webhook.write(CUSTOMERS, named((1, "Old"), (1, "New"), (2, "Bo")), ONE_LANE).ok()
    assert {id_: names[-1] for id_, names in histories(webhook).items()} == {"1": "New", "2": "Bo"}
    assert "older versions" in result.warnings


@pytest.mark.parametrize("lanes", [1, 4])
def test_each_key_ends_at_its_newest_valid_version_whatever_fails_on_the_way(webhook, lanes):
    chance = random.Random(lanes)
    feed, newest = [], {}
    for number in range(120):
        kind, id_ = chance.choice(["customer", "invoice"]), chance.choice("abcde")
        data = {"id": id_, "name": f"v{number}"}
        if chance.random() < 0.1:
            data["balance"] = "no number"
        else:
            newest[kind, id_] = data["name"]
        feed.append(record(f"{kind}s", data))
    webhook.service.set(busy={f"v{number}": 2 for number in chance.sample(range(120), 20)})
    webhook.service.largest_body = 2500
    webhook.server.fail(webhook.write_route, *[None, lose_reply, None, answer(429)] * 5)
    webhook.write(BOTH, feed, {"max_concurrent_requests": lanes}, **CONTINUE).ok()
    documents = webhook.service.documents("customer") + webhook.service.documents("invoice")
    found = {(d["documentType"], d["sourceId"]): d["versions"][-1]["name"] for d in documents}
    assert found == newest


def failures(*indexes, **more):
    return [{"index": index, "retryable": False, **more} for index in indexes]


@pytest.mark.parametrize(
    "changes",
    [
        {"count": 3},
        {"imported": 1},
        {"imported": 0},
        {"imported": 1, "failed": 1},
        {"failedRecords": failures(0)},
        {"imported": 1, "failed": 1, "failedRecords": failures(2)},
        {"imported": 1, "failed": 1, "failedRecords": failures(-1)},
        {"imported": 0, "failed": 2, "failedRecords": failures(1, 1)},
        {"imported": 1, "failed": 1, "failedRecords": failures(0, idempotencyKey="another")},
        {"count": None},
        {"status": "hunter2"},
    ],
    ids=json.dumps,
)
def test_a_reply_that_does_not_add_up_fails_the_sync(webhook, changes):
    webhook.server.fail(webhook.write_route, altered(**changes))
    result = webhook.write(CUSTOMERS, named((1, "Ada"), (2, "Bo")), ONE_LANE, **CONTINUE)
    assert "none is acknowledged" in result.error["message"]
    assert result.states == []
    assert b"hunter2" not in result.stdout


@pytest.mark.parametrize("reply", [answer(202), answer(202, {"queued": True})])
def test_a_mere_acceptance_is_no_receipt(webhook, reply):
    webhook.server.fail(webhook.write_route, reply)
    result = webhook.write(CUSTOMERS, named((1, "Ada")))
    assert (result.code, result.states) == (1, [])


def test_a_batch_that_is_too_large_is_halved_until_one_record_is_to_blame(webhook):
    webhook.service.largest_body = 1000
    feed = named(*((n, "x" * (2000 if n == 5 else 1)) for n in range(16)))
    result = webhook.write(CUSTOMERS, feed, ONE_LANE, **CONTINUE).ok()
    assert set(webhook.ids("customers")) == {str(n) for n in range(16) if n != 5}
    assert "reason too_large" in result.warnings


def test_a_type_that_backfill_does_not_know_points_to_its_log(webhook):
    target = {"streams": [{"stream": "customers", "document_type": "client"}]}
    webhook.deploy(CUSTOMERS, target)
    result = webhook.write(CUSTOMERS, named((1, "Ada")), target, IMPATIENT, **CONTINUE)
    assert "document_type that it does not know" in result.error["message"]
    assert result.states == []


def test_records_that_were_only_observed_fail_the_sync_even_with_continue(webhook):
    webhook.service.set(observing=True)
    result = webhook.write(CUSTOMERS, named((1, "Ada"), (2, "")), **CONTINUE)
    assert "observation mode" in result.config_error
    assert (result.states, webhook.ids("customers")) == ([], [])
    webhook.service.set(observing=False)
    assert webhook.write(CUSTOMERS, named((1, "Ada"))).ok().state_ids == [1]


def test_observation_that_begins_during_a_sync_acknowledges_only_the_booked(webhook):
    webhook.server.fail(webhook.write_route, altered(), altered(status="observed", imported=0))
    feed = [*named((1, "Ada")), record("customers", {"id": 2, "name": "Bo"}), state("customers", 2)]
    result = webhook.write(CUSTOMERS, feed, {**ONE_LANE, "records_per_request": 1})
    assert "observation mode" in result.config_error
    assert result.state_ids == [1]


def test_a_sync_with_nothing_new_echoes_its_state(webhook):
    assert webhook.write(CUSTOMERS, [state("customers", 1)]).ok().state_ids == [1]


def test_a_clear_succeeds_with_a_warning_and_an_overwrite_is_refused(webhook):
    webhook.write(CUSTOMERS, named((1, "Ada"))).ok()
    streams = [stream("customers", "overwrite"), stream("never_deployed", "overwrite")]
    assert "nothing was cleared" in webhook.write(streams, []).ok().warnings
    assert "cannot be removed" in webhook.write(streams, named((1, "New"))).config_error
    assert histories(webhook) == {"1": ["Ada"]}


@pytest.mark.parametrize("dry_run", [False, True])
@pytest.mark.parametrize(
    ("name", "entry", "cause"),
    [
        ("suppliers", {}, "no Backfill document type"),
        ("invoices", {"route": "/v1/quotes"}, "a webhook does not use"),
        ("vendor_bills", {}, 'has no stream "vendor_bills". Run'),
        ("invoices", {"document_type": "vendor_bill"}, "another document type"),
    ],
)
def test_a_stream_that_cannot_work_is_refused_before_any_batch(
    webhook, name, entry, cause, dry_run
):
    streams, target = [*CUSTOMERS, stream(name, key="id")], {"streams": [{"stream": name, **entry}]}
    assert cause in webhook.write(streams, named((1, "Ada")), target, dry_run=dry_run).config_error
    assert webhook.batches() == []


def test_a_namespace_that_airbyte_adds_needs_no_new_connector(webhook):
    feed = [record("customers", {"id": 1, "name": "Ada"}, "public")]
    webhook.write([stream("customers", key="id", namespace="public")], feed).ok()
    assert webhook.ids("customers") == ["1"]


def test_streams_that_differ_only_in_namespace_are_refused(webhook, backfill):
    streams = [stream("customers", key="id", namespace=place) for place in ("eu", "us")]
    feed = [record("customers", {"id": 1, "name": "Ada"}, place) for place in ("eu", "us")]
    for target in (webhook, backfill):
        assert "differ only in namespace" in target.write(streams, feed).config_error
        assert target.ids("customers") == []


def test_two_streams_of_one_type_do_not_overwrite_each_other(webhook):
    streams = [stream(place, key="id") for place in ("eu", "us")]
    target = {"streams": [{"stream": place, "document_type": "customer"} for place in ("eu", "us")]}
    webhook.deploy(streams, target)
    sent = [("eu", 1), ("us", 1), ("us", 2)]
    feed = [record(place, {"id": id_, "name": place}) for place, id_ in sent]
    result = webhook.write(streams, feed, target, **CONTINUE).ok()
    assert histories(webhook) == {"1": ["eu"], "2": ["us"]}
    assert "reason conflict" in result.warnings


def test_check_tells_a_connector_with_no_secret_from_a_wrong_url(webhook):
    url = webhook.target["webhook_url"].partition("?")[0]
    assert "connection_id" in webhook.check({"webhook_url": url}).status["message"]
    webhook.service.set(secrets={})
    assert "has no webhook_secret" in webhook.check().status["message"]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (answer(401, {"code": "unauthorized"}), 'auth "public"'),
        (answer(400, {"code": "unknown_version"}), "another release"),
        (answer(400, {"message": "bad header a-long-shared-secret"}), "HTTP 400"),
        (answer(302, headers={"Location": "/login"}), "redirect"),
    ],
)
def test_a_refused_request_stops_the_sync_even_with_continue(webhook, reply, cause):
    webhook.server.fail_with(webhook.write_route, itertools.repeat(reply))
    result = webhook.write(CUSTOMERS, named((1, "Ada")), **CONTINUE)
    assert (cause in result.error["message"], result.states) == (True, [])
    assert webhook.secret.encode() not in result.stdout + result.stderr


def test_a_token_beside_the_webhook_is_not_sent_and_earns_a_warning(webhook):
    target = {"api_token": "bf_live_old", "base_url": webhook.server.url}
    result = webhook.write(CUSTOMERS, named((1, "Ada")), target).ok()
    assert "second document" in result.warnings
    assert not any("bf_live_old" in str(request) for request in webhook.server.requests)


def test_load_fails_while_observed_and_then_upserts_a_file(webhook, tmp_path):
    path = tmp_path / "customers.csv"
    command = [*DESTINATION, "load", str(path), "--json"]
    target = {"streams": [{"stream": "customers", "key": ["id"]}]}
    command += arguments(tmp_path, config=webhook.config(target))
    for name, observing in [("Draft", True), ("Old", False), ("New", False)]:
        path.write_text(f"id,name,balance\n1,{name},12.50\n")
        webhook.service.set(observing=observing)
        result = run(command)
        assert (result.code, json.loads(result.stdout)["ok"]) == (int(observing), not observing)
    assert histories(webhook) == {"1": ["Old", "New"]}


def test_sync_saves_no_state_while_observed_and_resumes_after_a_failed_night(webhook):
    night = Nights(webhook)
    night.streams = [described("customers", key="id")]

    def changed(name, cursor):
        return [record("customers", {"id": 1, "name": name}), at("customers", cursor)]

    said(night([*changed("Old", 1), CRASH]), code=1)
    assert night.saved == {"customers": 1}

    before = night.state_file.read_bytes()
    webhook.service.set(observing=True)
    assert "observation mode" in said(night(changed("New", 3)), code=1)
    assert night.state_file.read_bytes() == before

    webhook.service.set(observing=False)
    said(night(changed("New", 3)))
    assert (night.saved, histories(webhook)) == ({"customers": 3}, {"1": ["Old", "New"]})

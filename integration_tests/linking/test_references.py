"""A record holds the key of a row in another table, and is stored with that row's _id."""

import json

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, record, records, state, status, stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.harness.server import answer
from integration_tests.linking.apps import (
    NULL,
    NUMBER,
    TEXT,
    array,
    calls,
    declare,
    followed,
    id_of,
    ids,
    optional,
    reasons,
    referring,
    send,
    shape,
    union,
)
from integration_tests.overwrite.sources import sent_documents
from integration_tests.shaping.syncs import HASH_KEY, TIMESTAMP, rule, sync, verified

CUSTOMERS = [{"id": 1}, {"id": 2}]
ORDERS = [{"id": 10, "customer_id": 1}, {"id": 11, "customer_id": 2}]
LINKED = {10: 1, 11: 2}
BY_CONFIG = referring("orders", customer_id="customers")
GOES_ON = {"on_invalid_record": "continue"}
KEYED = [stream("orders", "append_dedup", "id"), stream("customers", "append_dedup", "id")]
MODES = ["append_dedup", "overwrite"]


@pytest.fixture
def shop(convex):
    orders = shape(id=NUMBER, customer_id=id_of("customers"))
    declare(convex, customers=shape(id=NUMBER), orders=orders)
    return convex


def customers_of(convex):
    return followed(convex, "orders", "customer_id")


@pytest.mark.parametrize("mode", MODES)
def test_children_may_come_before_their_parents(shop, mode):
    send(shop, mode, orders=ORDERS, customers=CUSTOMERS).ok()
    assert customers_of(shop) == LINKED


@pytest.mark.parametrize("mode", ["append", "overwrite"])
def test_a_child_needs_no_key(shop, mode):
    streams = [stream("orders", mode), KEYED[1]]
    sync(shop, streams, [*records("orders", ORDERS), *records("customers", CUSTOMERS)]).ok()
    assert customers_of(shop) == LINKED


@pytest.mark.parametrize("plan", [{}, {"export_enabled": False}, {"dialect": "ingress"}])
def test_the_config_links_tables_with_no_schema_and_no_function(tmp_path, plan):
    with Convex(tmp_path, **plan) as convex:
        send(convex, target=BY_CONFIG, orders=ORDERS, customers=CUSTOMERS).ok()
        assert customers_of(convex) == LINKED


def test_a_parent_may_come_in_an_earlier_run_and_streaming_import_is_enough(app):
    send(app, customers=CUSTOMERS).ok()
    send(app, target=BY_CONFIG, orders=ORDERS).ok()
    assert (customers_of(app), calls(app, "orders")) == (LINKED, [])


def test_a_table_keeps_its_references_when_a_later_run_does_not_name_them(convex):
    send(convex, target=BY_CONFIG, customers=CUSTOMERS, orders=ORDERS).ok()
    send(convex, orders=[{"id": 12, "customer_id": 1}]).ok()
    assert customers_of(convex) == LINKED | {12: 1}
    swap = send(convex, "overwrite", {"overwrite_strategy": "atomic"}, customers=CUSTOMERS)
    assert '"orders" would then point at nothing' in swap.config_error


def test_a_declared_type_outranks_the_catalogs_foreign_key(convex):
    to_customers = {"x-references": {"stream": "customers", "namespace": None}}
    fields = {"id": {}, "customer_id": to_customers}
    streams = [stream(name, "append_dedup", "id", fields=fields) for name in ("orders", "plain")]
    declare(convex, plain=shape(id=NUMBER, customer_id=NUMBER))
    messages = [*records("orders", ORDERS), *records("plain", ORDERS)]
    sync(convex, [*streams, KEYED[1]], [*messages, *records("customers", CUSTOMERS)]).ok()
    assert (customers_of(convex), convex.rows("plain", by="id")) == (LINKED, ORDERS)


def test_arrays_nulls_nested_fields_and_keys_of_another_type(convex):
    to = id_of("tags")
    posts = shape(
        id=NUMBER,
        tags=array(to),
        absent=optional(to),
        nulled=union(to, NULL),
        lines=array(shape(tag=to)),
    )
    declare(convex, posts=posts)
    tags = [{"id": 7}, {"id": "8"}, {"id": 9}, {"id": "9"}, {"id": 2**60}]
    post = {"id": 1, "tags": ["7", 8, 9, "9", 2**60], "absent": None, "nulled": None}
    send(convex, posts=[post | {"lines": [{"tag": 7}]}], tags=tags).ok()
    assert followed(convex, "posts", "tags") == {1: [7, "8", 9, "9", str(2**60)]}
    (row,) = convex.rows("posts")
    assert ("absent" in row, row["nulled"]) == (False, None)
    assert row["lines"] == [{"tag": ids(convex, "tags")[7]}]


def test_a_value_that_is_an_id_of_that_table_stays(shop):
    apps_own = shop.deployment.insert("customers", {"id": 5.0})
    send(shop, customers=CUSTOMERS, orders=ORDERS).ok()
    of_another_table = ids(shop, "orders")[10]
    orders = [{"id": 12, "customer_id": apps_own}, {"id": 13, "customer_id": of_another_table}]
    send(shop, options=GOES_ON, orders=orders).ok()
    assert customers_of(shop) == LINKED | {12: 5}


@pytest.mark.parametrize("mode", MODES)
def test_a_parent_that_never_comes_makes_an_invalid_record(shop, mode):
    tables = {"orders": [*ORDERS, {"id": 12, "customer_id": 404}], "customers": CUSTOMERS}
    message = send(shop, mode, **tables).error["message"]
    assert '"customer_id" refers to table "customers"' in message
    assert "404" not in message
    send(shop, mode, options=GOES_ON, **tables).ok()
    assert (customers_of(shop), len(reasons(shop))) == (LINKED, 1)


def test_no_state_passes_a_record_that_waits_for_its_parent(shop):
    messages = [*records("orders", ORDERS), state("orders", 1), *records("customers", CUSTOMERS)]
    shop.server.fail(shop.write_route, None, answer(400, {"code": "Nope"}))
    failed = sync(shop, KEYED, messages)
    assert (failed.code, failed.states, shop.rows("orders")) == (1, [], [])
    assert sync(shop, KEYED, messages).ok().state_ids == [1]
    assert customers_of(shop) == LINKED


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("boss", [optional(id_of("staff")), union(id_of("staff"), NULL), None])
def test_a_table_may_refer_to_itself(convex, mode, boss):
    if boss:
        declare(convex, staff=shape(id=NUMBER, boss=boss))
    bosses = {1: 2, 2: 3, 3: None, 4: 4, 5: 6, 6: 5}
    staff = [{"id": id, "boss": boss} for id, boss in bosses.items()]
    result = send(convex, mode, None if boss else referring("staff", boss="staff"), staff=staff)
    assert "received 6, stored 6, deleted 0, rejected 0" in result.ok().logs
    assert followed(convex, "staff", "boss") == bosses


def test_two_tables_may_refer_to_each_other_and_a_second_merge_sends_nothing(convex):
    teams = shape(id=NUMBER, lead=optional(id_of("people")), members=array(id_of("people")))
    declare(convex, people=shape(id=TEXT, team=id_of("teams")), teams=teams)
    tables = {
        "people": [{"id": "ann", "team": 1}, {"id": "bob", "team": 1}],
        "teams": [{"id": 1, "lead": "bob", "members": ["ann", "bob"]}],
    }
    send(convex, "overwrite", **tables).ok()
    before = [convex.deployment.rows(table) for table in tables]
    assert followed(convex, "teams", "members") == {1: ["ann", "bob"]}
    assert followed(convex, "teams", "lead") == {1: "bob"}
    convex.server.requests.clear()
    send(convex, "overwrite", **tables).ok()
    assert [convex.deployment.rows(table) for table in tables] == before
    assert sent_documents(convex, "people") + sent_documents(convex, "teams") == []


def test_a_chain_whose_first_parent_is_missing_stores_no_row_with_a_null(convex):
    staff = [{"id": 1, "boss": 2}, {"id": 2, "boss": 3}, {"id": 3, "boss": 404}, {"id": 4}]
    send(convex, target=referring("staff", boss="staff"), options=GOES_ON, staff=staff).ok()
    assert (convex.rows("staff"), len(reasons(convex))) == ([{"id": 4}], 3)


def test_a_required_cycle_is_refused_before_any_write(convex):
    declare(convex, a=shape(id=NUMBER, b=id_of("b")), b=shape(id=NUMBER, a=id_of("a")))
    refusal = send(convex, a=[{"id": 1, "b": 1}], b=[{"id": 1, "a": 1}]).config_error
    assert "form a cycle" in refusal
    assert "v.optional()" in refusal
    assert sent_documents(convex, "a") + sent_documents(convex, "b") == []


def test_a_reference_to_a_table_with_no_key_is_refused(convex):
    streams = [KEYED[0], stream("customers")]
    assert "which has no key" in sync(convex, streams, [], BY_CONFIG).config_error


def test_the_summary_counts_the_rows_that_point_at_a_deleted_parent(shop):
    orders = [*ORDERS, {"id": 12, "customer_id": 2}]
    send(shop, "overwrite", customers=CUSTOMERS, orders=orders).ok()
    result = send(shop, "overwrite", customers=CUSTOMERS[:1], orders=ORDERS).ok()
    assert "dangling 1," in result.logs
    assert '1 row(s) of table "orders" point' in result.warnings


def test_it_counts_them_in_a_run_of_the_parent_alone(shop):
    send(shop, customers=CUSTOMERS, orders=ORDERS).ok()
    assert "dangling 1," in sync(shop, KEYED[1:], [deletion("customers", id=2)]).ok().logs


def test_a_new_row_cannot_point_at_a_parent_that_the_run_deletes(shop):
    send(shop, customers=CUSTOMERS).ok()
    result = sync(shop, KEYED, [*records("orders", ORDERS), deletion("customers", id=2)], **GOES_ON)
    assert customers_of(shop) == {10: 1}
    assert "dangling" not in result.ok().logs


def test_a_parent_that_is_deleted_and_made_again_keeps_its_id(shop):
    send(shop, customers=CUSTOMERS, orders=ORDERS).ok()
    sync(shop, KEYED, [deletion("customers", id=2), record("customers", {"id": 2})]).ok()
    assert customers_of(shop) == LINKED


def test_a_link_table_is_matched_on_its_references(convex):
    declare(convex, links=shape(a=id_of("a"), b=id_of("b"), n=optional(NUMBER)))

    def run(mode, a, links, *more):
        streams = [stream(name, mode, "id") for name in "ab"]
        streams.append(stream("links", mode, [["a"], ["b"]]))
        messages = [*records("links", links), *records("a", a), *records("b", CUSTOMERS), *more]
        sync(convex, streams, messages, **GOES_ON).ok()
        keys = {id: key for table in "ab" for key, id in ids(convex, table).items()}
        return sorted((keys[r["a"]], keys[r["b"]], r.get("n")) for r in convex.rows("links"))

    links = [{"a": a, "b": b, "n": 0} for a in (1, 2) for b in (1, 2)]
    assert len(run("overwrite", CUSTOMERS, links)) == 4
    links = [links[0] | {"n": 1}, links[1] | {"n": "invalid"}, links[2]]
    assert run("overwrite", CUSTOMERS, links) == [(1, 1, 1), (1, 2, 0), (2, 1, 0)]
    deletes = [deletion("a", id=2), deletion("links", a=2, b=1)]
    assert run("append_dedup", [], [], *deletes) == [(1, 1, 1), (1, 2, 0)]


def test_a_parent_whose_own_key_is_a_reference_can_be_referred_to(convex):
    posts = shape(id=NUMBER, by=id_of("profiles"))
    declare(convex, profiles=shape(id=id_of("users"), name=TEXT), posts=posts)
    profiles = [{"id": 1, "name": "one"}, {"id": 2, "name": "two"}]
    send(convex, posts=[{"id": 5, "by": 2}], profiles=profiles, users=CUSTOMERS).ok()
    names = {row["_id"]: row["name"] for row in convex.deployment.rows("profiles")}
    assert names[convex.rows("posts")[0]["by"]] == "two"


def test_a_dry_run_foresees_the_parents_and_finds_the_missing_one(shop):
    dry = {"dry_run": True}
    assert "would be stored 2" in send(shop, options=dry, orders=ORDERS, customers=CUSTOMERS).logs
    result = send(shop, options=dry, orders=ORDERS, customers=CUSTOMERS[:1])
    assert (result.code, "would be rejected 1" in result.logs) == (1, True)
    assert shop.rows("customers") == []


def test_verify_follows_references(shop):
    send(shop, customers=CUSTOMERS, orders=ORDERS).ok()
    assert verified(shop, KEYED[:1], records("orders", ORDERS), None).matching == 2
    other = {"customer_id": ids(shop, "customers")[1]}
    shop.deployment.patch(ids(shop, "orders")[11], other)
    finding = verified(shop, KEYED[:1], records("orders", ORDERS), None)
    assert (finding.matching, finding.different) == (1, 1)


def test_a_few_children_do_not_read_a_large_parent(app):
    declare(
        app, customers=shape(id=NUMBER), orders=shape(id=NUMBER, customer_id=id_of("customers"))
    )
    send(app, customers=[{"id": n} for n in range(2001)]).ok()
    app.server.requests.clear()
    send(app, orders=[ORDERS[0], {"id": 11, "customer_id": "2"}]).ok()
    assert customers_of(app) == LINKED
    read = [r for r in app.server.requests if b"tableData" in r.body or "sync" in r.path]
    assert not [request for request in read if b'"customers"' in request.body]


def test_a_stream_that_the_source_did_not_finish_holds_back_its_children(shop):
    streams = [KEYED[0], stream("customers", "overwrite", "id")]
    messages = [*records("orders", ORDERS), state("orders", 1), *records("customers", CUSTOMERS)]
    result = sync(shop, streams, [*messages, status("customers", "INCOMPLETE")])
    assert (result.code, result.states, shop.rows("orders")) == (1, [], [])


def test_the_next_run_fills_in_a_cycle_that_a_failure_left_open(convex):
    def fail_the_second_pass(request, forward):
        is_second = any("boss" in message["data"] for message in request.json()["messages"])
        return answer(400, {"code": "Nope"})(request, forward) if is_second else forward()

    staff, target = [{"id": 1, "boss": 2}, {"id": 2, "boss": 1}], referring("staff", boss="staff")
    convex.server.fail(convex.write_route, *[fail_the_second_pass] * 9)
    assert (send(convex, "overwrite", target, staff=staff).code, len(convex.rows("staff"))) == (
        1,
        2,
    )
    convex.server.heal()
    send(convex, "overwrite", target, staff=staff).ok()
    assert followed(convex, "staff", "boss") == {1: 2, 2: 1}


def test_a_failure_between_the_passes_takes_no_reference_from_a_stored_row(convex):
    def fail_the_second_pass(request, forward):
        is_second = any(message["data"].get("id") == 2 for message in request.json()["messages"])
        return answer(400, {"code": "Nope"})(request, forward) if is_second else forward()

    staff, target = [{"id": 1}, {"id": 2, "boss": 1}], referring("staff", boss="staff")
    send(convex, "overwrite", target, staff=staff).ok()
    convex.server.fail(convex.write_route, *[fail_the_second_pass] * 9)
    staff = [{"id": 1}, {"id": 2, "boss": 3}, {"id": 3}]
    assert send(convex, "overwrite", target, staff=staff).code == 1
    assert followed(convex, "staff", "boss") == {1: None, 2: 1, 3: None}
    convex.server.heal()
    send(convex, "overwrite", target, staff=staff).ok()
    assert followed(convex, "staff", "boss") == {1: None, 2: 3, 3: None}


@pytest.mark.parametrize("mode", MODES)
def test_required_references_are_written_in_an_order_that_satisfies_them(convex, mode):
    declare(convex, staff=shape(id=NUMBER, boss=optional(id_of("staff"))))
    send(convex, mode, staff=[{"id": 1, "boss": 1}]).ok()
    declare(convex, staff=shape(id=NUMBER, boss=id_of("staff")))
    bosses = {1: 5, 5: 4, 4: 3, 3: 2, 2: 1}
    staff = [{"id": id, "boss": boss} for id, boss in (bosses | {8: 9, 9: 8}).items()]
    result = send(convex, mode, options=GOES_ON, staff=staff).ok()
    assert followed(convex, "staff", "boss") == bosses
    assert "received 7, stored 5, deleted 0, rejected 2" in result.logs


def test_a_table_in_a_cycle_is_never_swapped(convex):
    target = referring("staff", boss="staff") | {"take_over": ["staff"]}
    convex.deployment.insert("staff", {"id": 1.0})
    convex.deployment.insert("staff", {"name": "has no key"})
    staff = [{"id": 1}, {"id": 2, "boss": 1}]
    assert "break the cycle" in send(convex, "overwrite", target, staff=staff).config_error
    assert len(convex.rows("staff")) == 2


@pytest.mark.parametrize(
    ("streams", "rows"),
    [
        (KEYED, records("customers", CUSTOMERS)),
        (KEYED, records("orders", [{"id": 10}, {"id": 11, "customer_id": None}])),
        (KEYED[:1], records("orders", ORDERS)),
    ],
    ids=["parents", "children that name no parent", "children of an earlier run's parents"],
)
def test_what_need_not_wait_is_stored_and_acknowledged_before_the_end(convex, streams, rows):
    orders = shape(id=NUMBER, customer_id=optional(id_of("customers")))
    declare(convex, customers=shape(id=NUMBER), orders=orders)
    send(convex, customers=CUSTOMERS).ok()
    name = json.loads(rows[0])["record"]["stream"]
    result = sync(convex, streams, [*rows, state(name, 1), record(name, {"id": "no number"})])
    assert (result.code, result.state_ids, len(convex.rows(name))) == (1, [1], 2)


def test_a_parent_that_another_job_brings_in_mid_run_is_found_at_the_end(shop):
    def and_add_it(request, forward):
        reply = forward()
        if b"customers" in request.body and len(shop.rows("customers")) == 1:
            shop.deployment.insert("customers", {"id": 2.0})
        return reply

    send(shop, customers=CUSTOMERS[:1]).ok()
    shop.server.fail("data/sync", *[and_add_it] * 9)
    send(shop, orders=ORDERS).ok()
    assert customers_of(shop) == LINKED


@pytest.mark.parametrize(
    ("key_type", "key"),
    [
        (NUMBER, "2020-01-01T10:00:00Z"),
        (NUMBER, "7.50"),
        (NUMBER, "1e3"),
        ({"type": "bigint"}, "9007199254740993.0"),
        ({"type": "bytes"}, "1234"),
        ({"type": "boolean"}, "true"),
    ],
)
def test_a_key_matches_after_the_parents_schema_has_converted_it(app, key_type, key):
    declare(app, days=shape(id=key_type), sales=shape(id=NUMBER, day=id_of("days")))
    send(app, days=[{"id": key}], sales=[{"id": 1, "day": key}]).ok()
    assert app.rows("sales")[0]["day"] == app.deployment.rows("days")[0]["_id"]


@pytest.mark.parametrize("by", ["--ref", "schema.ts"])
def test_a_files_reference_is_read_as_it_was_typed(convex, tmp_path, by):
    keys = ["1.1", "1.10", "1000", "1e3", "2020-01-01 10:00:00", "x"]
    (tmp_path / "parts.csv").write_text("\n".join(["id", *keys]))
    (tmp_path / "uses.csv").write_text("id,part,when\n1,1.10,2020-01-01 10:00:00\n2,1e3,\n")
    flags = ["--ref", "part=parts", "--ref", "when=parts"] * (by == "--ref")
    if not flags:
        declare(convex, uses=shape(id=NUMBER, part=id_of("parts"), when=optional(id_of("parts"))))
    files = [tmp_path / "parts.csv", tmp_path / "uses.csv"]
    config = arguments(tmp_path, config=convex.config())
    result = run([*DESTINATION, "load", *files, "--key", "id", *flags, *config])
    assert result.code == 0, result.stderr
    assert followed(convex, "uses", "part") == {1: "1.10", 2: "1e3"}
    assert followed(convex, "uses", "when") == {1: keys[4], 2: None}


@pytest.mark.parametrize("mode", ["append", "overwrite"])
def test_a_dry_run_foresees_a_parent_that_is_appended_or_swapped(convex, mode):
    target = BY_CONFIG | {"overwrite_strategy": "atomic"}
    for options in ({"dry_run": True}, {}):
        send(convex, mode, target, options, customers=CUSTOMERS, orders=ORDERS).ok()
    assert customers_of(convex) == LINKED


def test_a_key_that_may_not_read_is_told_so_before_any_write(tmp_path):
    with Convex(tmp_path, can_view_data=False) as convex:
        orders = shape(id=NUMBER, customer_id=id_of("customers"))
        declare(convex, customers=shape(id=NUMBER), orders=orders)
        streams = [stream("orders", "append_dedup", "id", fields=["id", "customer_id"]), KEYED[1]]
        result = sync(convex, streams, records("customers", CUSTOMERS))
        assert ("deployment:data:view" in result.config_error, convex.rows("customers")) == (
            True,
            [],
        )


@pytest.mark.parametrize(
    ("conversion", "target"), [("hash", {"hash_key": HASH_KEY}), (None, {"timestamps": "epoch_ms"})]
)
def test_a_reference_follows_the_config_as_its_parents_key_does(convex, conversion, target):
    key, fields = "2020-01-01T10:00:00Z", {"id": TIMESTAMP, "day": TIMESTAMP}
    streams = [stream(name, "append_dedup", "id", fields=fields) for name in ("days", "sales")]
    rules = {
        "days": rule("id", conversion),
        "sales": rule("day", conversion) | {"references": "days"},
    }
    target = target | {"streams": [{"stream": n, "fields": [r]} for n, r in rules.items()]}
    messages = [record("days", {"id": key}), record("sales", {"id": key, "day": key})]
    sync(convex, streams, messages, target).ok()
    assert convex.rows("sales")[0]["day"] == convex.deployment.rows("days")[0]["_id"]


def test_a_stream_that_begins_to_wait_in_mid_run_holds_its_later_states(convex):
    orders = shape(id=NUMBER, customer_id=optional(id_of("customers")))
    declare(convex, customers=shape(id=NUMBER), orders=orders)
    messages = [record("orders", {"id": 9}), state("orders", 1), *records("orders", ORDERS)]
    messages += [state("orders", 2), *records("customers", CUSTOMERS[:1])]
    failed = sync(convex, KEYED, messages, in_blocks=True)
    assert (failed.code, failed.state_ids, customers_of(convex)) == (1, [1], {9: None})
    messages += records("customers", CUSTOMERS)
    assert sync(convex, KEYED, messages, in_blocks=True).ok().state_ids == [1, 2]
    assert customers_of(convex) == {9: None} | LINKED

"""Tables that are written through the app's function."""

import json
import threading

import pytest

from destination_ingress import load
from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, record, records, status, stream
from integration_tests.harness.server import CONFLICT, answer, lose_reply
from integration_tests.linking.apps import (
    BOOLEAN,
    NUMBER,
    TEXT,
    by_key,
    calls,
    declare,
    ids,
    optional,
    reasons,
    send,
    shape,
)
from integration_tests.overwrite.sources import sent_documents
from integration_tests.shaping.syncs import mapping, rule, sync, verified

ROWS = [{"id": n, "name": "old", "note": "x"} for n in (1, 2, 3)]
FIELDS = {"id": NUMBER, "name": optional(TEXT), "note": optional(TEXT)}
KEYED = [stream("t", "append_dedup", "id")]
PARTIAL = {"streams": [{"stream": "t", "partial_records": True}]}
GOES_ON = {"on_invalid_record": "continue"}
INIT = "Run `destination-ingress init` in the app's folder, and then `npx convex deploy`."
PLACEHOLDER = "__debezium_unavailable_value"


@pytest.fixture(params=["indexed", "declared", "undeclared"])
def shared(app, request):
    """The app has starred one of our rows."""
    if request.param != "undeclared":
        declare(
            app, indexed=request.param == "indexed", t=shape(**FIELDS, starred=optional(BOOLEAN))
        )
    send(app, "overwrite", t=ROWS).ok()
    app.deployment.patch(ids(app, "t")[1], {"starred": True})
    app.server.requests.clear()
    return app


def failed(message):
    return answer(200, {"status": "error", "errorMessage": message})


@pytest.mark.parametrize("mode", ["append_dedup", "overwrite"])
def test_a_patch_mirrors_our_fields_and_leaves_the_apps(shared, mode):
    before = ids(shared, "t")
    new = [{"id": 1, "name": "new"}, *ROWS[1:], {"id": 4}]
    result = send(shared, mode, t=new).ok()
    assert shared.rows("t", by="id") == [new[0] | {"starred": True}, *new[1:]]
    assert before.items() <= ids(shared, "t").items()
    assert (
        'Table "t" is written through convex/ingress.ts, as the app owns "starred"' in result.logs
    )
    assert shared.rows("airbyte_calls") == []


def test_the_apps_field_is_no_change_to_a_merge_or_to_verify(shared):
    assert "0 changed, 1 deleted, 2 unchanged" in send(shared, "overwrite", t=ROWS[:2]).ok().logs
    assert calls(shared, "t") == []
    finding = verified(shared, KEYED, records("t", ROWS[:2]), None)
    assert (finding.matching, finding.different) == (2, 0)


def test_a_patch_that_changes_nothing_writes_nothing(shared):
    def revisions():
        with shared.deployment.transaction(read_only=True) as tx:
            query = "SELECT revision FROM documents WHERE tablet = ?"
            return tx.db.execute(query, [tx.tablet("t").id]).fetchall()

    before = revisions()
    send(shared, t=ROWS).ok()
    assert (revisions(), len(calls(shared, "t")) > 0) == (before, True)


def test_a_lost_reply_adds_no_row_twice(shared):
    def lose_ours(request, forward):
        if request.json()["args"]["table"] != "t" or len(calls(shared, "t")) > 1:
            return forward()
        return lose_reply(request, forward)

    shared.server.fail("mutation", *[lose_ours] * 3)
    changes = [record("t", {"id": 4}), deletion("t", id=9), record("t", {"id": 4, "name": "b"})]
    assert "retries 1" in sync(shared, KEYED, changes, {"max_concurrent_requests": 1}).ok().logs
    assert [row for row in shared.rows("t") if row["id"] > 3] == [{"id": 4, "name": "b"}]


def test_an_app_that_writes_all_through_a_sync_loses_nothing(app):
    declare(app, t=shape(**FIELDS, stars=optional(NUMBER)))
    send(app, "overwrite", t=ROWS).ok()
    writes, lock = [], threading.Lock()

    def star(request, forward):
        with lock:
            writes.append(request)
            for row in app.deployment.rows("t"):
                app.deployment.patch(row["_id"], {"stars": row.get("stars", 0.0) + 1})
        return forward()

    for route in ("mutation", app.write_route):
        app.server.fail(route, *[star] * 99)
    send(app, t=[row | {"name": "new"} for row in ROWS]).ok()
    assert app.rows("t", by="id") == [r | {"name": "new", "stars": len(writes)} for r in ROWS]


def test_a_table_that_needs_no_function_keeps_streaming(app):
    for _ in range(2):
        send(app, t=ROWS).ok()
    assert app.server.received("mutation") == []


def test_on_the_free_plan_a_patch_saves_reading_the_table(tmp_path):
    with Convex(tmp_path, with_ingress=True, export_enabled=False) as app:
        index = {"indexDescriptor": "by_key", "fields": ["id"]}
        app.deployment.set_schema({"tables": [{"tableName": "t", "indexes": [index]}]})
        send(app, t=ROWS).ok()
        app.deployment.patch(ids(app, "t")[1], {"starred": True})
        app.server.requests.clear()
        send(app, t=[{"id": 1}]).ok()
        assert by_key(app, "t")[1] == {"id": 1, "starred": True}
        assert not [r for r in app.server.requests if b"tableData" in r.body and b'"t"' in r.body]


@pytest.mark.parametrize("mode", ["append_dedup", "overwrite"])
def test_without_the_function_the_refusal_names_init(convex, mode):
    send(convex, t=ROWS).ok()
    convex.deployment.patch(ids(convex, "t")[1], {"starred": True})
    assert INIT in send(convex, mode, t=ROWS).config_error
    assert INIT in send(convex, mode, PARTIAL, t=ROWS).config_error


def test_a_file_that_is_too_old_is_reported_before_the_first_write(app):
    def too_old(request, forward):
        is_asked = request.json()["path"] == "ingress:version"
        return (
            answer(200, {"status": "success", "value": 0})(request, forward)
            if is_asked
            else forward()
        )

    app.server.fail("query", *[too_old] * 20)
    assert f"is too old. {INIT}" in send(app, target=PARTIAL, t=ROWS).config_error
    assert app.rows("t") == []


def test_a_new_row_that_lacks_a_field_which_the_app_requires_is_invalid(app):
    declare(app, t=shape(**FIELDS, owner=TEXT))
    for id in (1.0, 3.0):
        app.deployment.insert("t", {"id": id, "owner": "app"})
    send(app, options=GOES_ON, t=ROWS).ok()
    assert app.rows("t", by="id") == [row | {"owner": "app"} for row in (ROWS[0], ROWS[2])]
    (reason,) = reasons(app)
    assert 'field "owner" is required' in reason


@pytest.mark.parametrize("mode", ["append_dedup", "overwrite"])
def test_a_partial_record_keeps_what_it_lacks_and_removes_what_it_nulls(shared, mode):
    partial = [{"id": 1, "name": "new"}, {"id": 2, "note": None}, {"id": 3}]
    target = PARTIAL | {"nulls": "drop"}
    result = send(shared, mode, target, t=partial).ok()
    expected = [ROWS[0] | {"name": "new", "starred": True}, {"id": 2, "name": "old"}, ROWS[2]]
    assert shared.rows("t", by="id") == expected
    assert ("2 changed, 0 deleted, 1 unchanged" in result.logs) is (mode == "overwrite")
    assert verified(shared, KEYED, records("t", partial), target).matching == 3


def test_rows_with_fewer_columns_patch(app):
    load(ROWS, table="t", key="id", config=app.config())
    load([{"id": 1, "note": "new"}], table="t", key="id", config=app.config())
    assert app.rows("t", by="id") == [ROWS[0] | {"note": "new"}, *ROWS[1:]]


@pytest.mark.parametrize("mode", ["append_dedup", "overwrite"])
def test_debeziums_placeholder_keeps_the_stored_value(app, mode):
    many = [{"id": n, "note": "x" * 200} for n in range(6000 if mode == "append_dedup" else 2)]
    changes = [{"id": 0, "name": "new", "note": PLACEHOLDER}, {"id": len(many) - 1, "note": "y"}]
    entry = stream("t", mode, "id")
    sync(app, [entry], records("t", many + changes), {"dedup_winner": "last"}).ok()
    assert app.rows("t", by="id") == [many[0] | {"name": "new"}, *many[1:-1], changes[1]]


@pytest.mark.parametrize(
    ("mode", "key"),
    [("append", None), ("append_dedup", "id"), ("overwrite", "id"), ("overwrite", None)],
)
@pytest.mark.parametrize("is_declared", [True, False])
def test_int64_and_bytes_are_stored_exactly_in_every_mode(app, mode, key, is_declared):
    target = None if is_declared else mapping(rule("id", "int64"), rule("data", "bytes"))
    if is_declared:
        declare(app, t=shape(id={"type": "bigint"}, data={"type": "bytes"}))
    first = [{"id": 2**63 - 1, "data": "AP8="}, {"id": 7, "data": ""}]
    for rows in (first, [first[0] | {"data": "AQ=="}]):
        sync(app, [stream("t", mode, key)], records("t", rows), target).ok()
    old, seven, new = (
        {"id": 2**63 - 1, "data": b"\0\xff"},
        {"id": 7, "data": b""},
        {"id": 2**63 - 1, "data": b"\1"},
    )
    expected = {"append": [seven, old, new], "append_dedup": [seven, new], "overwrite": [new]}
    assert app.rows("t", by="id") == expected[mode]
    assert {type(row["id"]) for row in app.rows("t")} == {int}


@pytest.mark.parametrize("key", [{}, {"can_view_data": False, "can_view_backups": False}])
def test_a_swap_holds_int64_and_bytes_with_no_function_and_never_empties_the_table(tmp_path, key):
    with Convex(tmp_path, **key) as convex:
        declare(convex, t=shape(id={"type": "bigint"}, data={"type": "bytes"}, n=NUMBER))
        rows = [{"id": -(2**63), "data": "AP8=", "n": 7}, {"id": 0, "data": "", "n": 1e20}]
        for _ in range(2):
            sync(convex, [stream("t", "overwrite")], records("t", rows)).ok()
        stored = convex.rows("t", by="id")
        assert stored == [rows[0] | {"data": b"\0\xff"}, rows[1] | {"data": b""}]
        assert {(type(row["id"]), type(row["n"])) for row in stored} == {(int, float)}
        assert convex.server.received("clear_tables") == []


def test_partial_records_are_not_swapped_in(app):
    send(app, t=ROWS).ok()
    streams = [stream("t", "append_dedup", "id", generation_id=2, minimum_generation_id=2)]
    target, messages = PARTIAL | {"overwrite_strategy": "atomic"}, records("t", [{"id": 1}])
    messages.append(status("t", "COMPLETE"))
    assert 'to "clear"' in sync(app, streams, messages, target).config_error
    assert app.rows("t", by="id") == ROWS
    sync(app, streams, messages, target | {"overwrite_strategy": "clear"}).ok()


def test_without_the_function_an_int64_is_refused_before_any_write(convex):
    assert INIT in send(convex, target=mapping(rule("id", "int64")), t=ROWS).config_error


def test_one_batch_can_hold_tables_of_both_channels(app):
    declare(app, t=shape(**FIELDS), plain=shape(**FIELDS))
    rows = [*ROWS, {"id": 4, "name": []}]
    messages = [record(name, row) for row in rows for name in ("t", "plain")]
    streams = [*KEYED, stream("plain", "append_dedup", "id")]
    sync(app, streams, messages, PARTIAL | {"max_concurrent_requests": 1}, **GOES_ON).ok()
    assert (app.rows("t"), app.rows("plain"), len(reasons(app))) == (ROWS, ROWS, 2)
    assert sent_documents(app, "t") == []


@pytest.mark.parametrize("fault", [failed("Too many bytes read in a single function"), CONFLICT])
def test_a_call_that_breaks_a_limit_or_keeps_conflicting_is_halved(app, fault):
    def unless_small(request, forward):
        return fault(request, forward) if len(request.json()["args"]["rows"]) > 2 else forward()

    app.server.fail("mutation", *[unless_small] * 99)
    rows = [{"id": n} for n in range(9)]
    send(app, target=PARTIAL | {"max_concurrent_requests": 1}, t=rows).ok()
    assert app.rows("t") == rows


def test_a_200_with_an_error_fails_the_run_and_quotes_no_value(shared):
    shared.server.fail("mutation", *[failed("Uncaught Error: s3cr3t-value")] * 99)
    result = send(shared, t=ROWS)
    assert "ingress:write failed" in result.error["message"]
    assert "s3cr3t-value" not in json.dumps(result.messages)


def test_a_row_that_grows_too_large_is_set_aside(shared):
    large = "x" * 600_000
    send(shared, t=[{"id": 1, "note": large}]).ok()
    send(shared, target=PARTIAL, options=GOES_ON, t=[{"id": 1, "name": large}, {"id": 4}]).ok()
    assert len(shared.rows("t")) == 4
    assert {row["reason"] for row in shared.rows("airbyte_rejected_records")} == {"too_large"}


def test_a_key_that_the_table_has_twice_is_refused(shared):
    shared.deployment.insert("t", {"id": 2.0})
    assert "several rows with the key" in send(shared, t=ROWS).config_error


def test_a_large_merge_remembers_a_field_that_only_reading_the_rows_showed(app):
    """Convex lists no columns of a table with a name that is no identifier."""
    rows = [{"id": n, "a note": "x" * 1000} for n in range(120)]
    send(app, "overwrite", t=rows).ok()
    app.deployment.patch(ids(app, "t")[0], {"starred": True})
    send(app, "overwrite", t=rows).ok()
    send(app, "overwrite", t=[{"id": 0, "a note": "new"}, *rows[1:]]).ok()
    assert by_key(app, "t")[0] == {"id": 0, "a note": "new", "starred": True}


def test_calls_keep_to_the_write_budget_and_wait_out_a_refusal(app):
    declare(app, t=shape(**FIELDS))
    app.server.fail("mutation", answer(429, {"code": "TooManyWrites"}))
    rows = [{"id": n, "note": "x" * 20_000} for n in range(24)]
    send(app, target=PARTIAL | {"max_write_mib_per_second": 1}, t=rows).ok()
    assert app.rows("t", by="id") == rows
    # Unpaced, one call would take them all. A quarter of a second's budget is the most for one.
    assert max(len(request.body) for request in app.server.received("mutation")) < 2**20 / 4

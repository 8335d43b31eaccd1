"""A record with no key lands once, whatever became of the request or the run before."""

import json

import pytest

from connector_kit.errors import ConfigError, ConnectorError, TransientError
from destination_ingress.runs.load import LoadRequest, load_files
from integration_tests.harness.server import GATEWAY_PAGE, lose_reply
from integration_tests.once.runs import CRASH, events, multiset
from local_convex.storage import limits

ROWS = [{"n": n % 5} for n in range(12)]
IN_ORDER = {"max_concurrent_requests": 1}
A, B, C = ({"n": n} for n in range(3))
ROUTE = "import_airbyte_records"


def holding(held):
    """The client gets a gateway's error, and the request is yet to arrive."""
    return lambda request, forward: held.append(forward) or GATEWAY_PAGE(request, forward)


def test_a_request_whose_answer_is_lost_is_not_sent_again(runs):
    runs.convex.server.fail(ROUTE, lose_reply)
    runs.load([A, A])
    assert runs.table == multiset([A, A]) and len(runs.convex.server.received(ROUTE)) == 1


@pytest.mark.parametrize("when", ["during the run", "after it"])
@pytest.mark.parametrize("keys", [(), ("n",)])
def test_a_request_that_timed_out_cannot_land(runs, when, keys):
    held, statuses = [], []

    def then_the_first(request, forward):
        reply = forward()
        statuses.append(held.pop()()[0])
        return reply

    runs.convex.server.fail(ROUTE, holding(held), *[then_the_first] * (when == "during the run"))
    runs.load([{"n": 1, "v": "old"}], keys=keys)
    runs.load([{"n": 1, "v": "new"}], keys=keys)
    statuses += [late()[0] for late in held]
    assert statuses == [500]
    assert [row["v"] for row in runs.convex.rows("events")] == ["old", "new"][len(keys) :]


def test_a_copy_that_a_proxy_sends_on_cannot_land(runs):
    runs.convex.server.fail(ROUTE, lambda request, forward: forward() and forward())
    runs.load([A, A])
    assert runs.table == multiset([A, A])


def test_a_request_that_the_server_split_is_not_taken_for_lost(runs, monkeypatch):
    def only_the_first_part(request, forward):
        commits = iter([True])
        runs.convex.deployment.before_commit = lambda: next(commits)
        with monkeypatch.context() as patch:
            patch.setattr(limits, "TRANSACTION_WRITES", 2)
            reply = forward()
        runs.convex.deployment.before_commit = None
        return reply

    runs.convex.server.fail(ROUTE, only_the_first_part)
    with pytest.raises(ConnectorError, match="only a part"):
        runs.load([A, B, C], **IN_ORDER)
    assert runs.table == multiset([A])


def test_the_rows_of_a_clear_land_once(runs):
    runs.convex.server.fail(ROUTE, lose_reply, None, lose_reply)
    runs.load(ROWS, mode="overwrite", overwrite_strategy="clear")
    assert runs.table == multiset(ROWS)


def test_without_receipts_nothing_is_resent_blindly(unreadable):
    convex = unreadable.convex
    convex.server.fail(convex.write_route, lose_reply, lose_reply)
    with pytest.raises(TransientError, match=r"deployment:data:view.*record_id_field"):
        unreadable.load([A])
    unreadable.load([B], record_id_field="rid")
    assert [row["n"] for row in convex.rows("events")] == [0, 1]


@pytest.mark.parametrize(
    "target",
    [
        {},
        {"record_id_field": "rid"},
        {"streams": [{"stream": "events", "fields": [{"source": "secret", "as": "omit"}]}]},
    ],
)
def test_a_killed_load_goes_on_after_the_rows_that_landed_even_if_moved(runs, target):
    rows = [row | {"secret": 1} for row in ROWS]
    runs.kill_after(2)
    runs.load(rows, **IN_ORDER, **target)
    landed = runs.table.total()
    runs.load(rows, name="moved.json", **target)
    assert 0 < landed < 12 and f"failed after {landed} rows had landed" in runs.logs
    assert sorted(row["n"] for row in runs.convex.rows("events")) == sorted(r["n"] for r in ROWS)
    assert not any(row.get("stretches") for row in runs.convex.rows("airbyte_receipts"))


def test_a_dead_runs_request_that_lands_just_before_its_fence_is_counted(runs):
    held = []
    runs.convex.server.fail(ROUTE, lambda _, forward: held.append(forward) or runs.kill())
    runs.load([A])

    def after_the_claim(request, forward):
        reply = forward()
        if held and b"claim of" in request.body:
            assert held.pop()()[0] == 200
        return reply

    runs.meet = after_the_claim
    runs.load([A])
    assert runs.table == multiset([A]) and not held


def test_a_load_that_is_killed_as_it_records_its_end_is_not_done_twice(runs):
    def meet(request, forward):
        reply = forward()
        return runs.kill() if b'"void"' in request.body else reply

    runs.meet = meet
    runs.load(ROWS)
    assert runs.is_dead
    runs.load(ROWS)
    assert runs.table == multiset(ROWS)


def test_a_finished_load_appends_again_and_says_so(runs):
    runs.load(ROWS)
    assert "already got" not in runs.logs
    runs.load(ROWS)
    assert "already got this input" in runs.logs and runs.table == multiset(ROWS * 2)


@pytest.mark.parametrize("how", ["load", "load_rows"])
@pytest.mark.parametrize(("choice", "again"), [("skip_landed", 1), ("append_all", 4)])
def test_other_input_after_a_failed_load_is_refused_until_told(runs, how, choice, again):
    load, changed = getattr(runs, how), [{"n": -1}, *ROWS[1:5]]
    runs.kill_after(1)
    load(ROWS, **IN_ORDER)
    with pytest.raises(ConfigError, match=r"after 4 rows had landed.*skip_landed"):
        load(changed)
    assert runs.table == multiset(ROWS[:4])
    load(changed, unsure_append=choice)
    assert runs.table == multiset(changed + ROWS[:again])


@pytest.mark.parametrize(("then", "rows"), [("abc", "abc"), ("c", "bc")])
def test_a_failed_load_of_a_folder_is_known_once_files_have_come_or_gone(runs, then, rows):
    def load(names, **target):
        for name in names:
            (runs.convex.folder / f"{name}.json").write_text(json.dumps([{"n": name}] * 3))
        paths = [str(runs.convex.folder / f"{name}.json") for name in names]
        with runs.run(**target) as run:
            load_files(run, LoadRequest(paths=paths, table="events"))

    runs.kill_after(1)
    load("bc", **IN_ORDER)
    with pytest.raises(ConfigError, match="skip_landed"):
        load(then)
    load(then, unsure_append="skip_landed")
    assert runs.table == multiset([{"n": name} for name in rows] * 3)


def test_a_failed_load_stands_in_the_way_of_no_other_file(runs):
    runs.kill_after(1)
    runs.load(ROWS, **IN_ORDER)
    runs.load([A], name="other.json")
    runs.load(ROWS)
    assert runs.table == multiset([A, *ROWS])


@pytest.mark.parametrize("how", ["emptied", "overwritten"])
def test_receipts_do_not_vouch_for_rows_that_have_gone(runs, how):
    runs.kill_after(1)
    runs.load(ROWS, **IN_ORDER)
    if how == "emptied":
        runs.convex.deployment.drop_table("events")
    runs.load([{"n": 9}], name="other.json", mode="overwrite" if how == "overwritten" else None)
    runs.load(ROWS)
    assert runs.table == multiset([{"n": 9}, *ROWS])


def test_a_dry_run_counts_what_has_landed_and_writes_nothing(runs):
    runs.kill_after(1)
    runs.load(ROWS, **IN_ORDER)
    before = len(runs.convex.server.requests)
    runs.load(ROWS, dry=True)
    assert "unchanged 4" in runs.logs
    paths = {request.path for request in runs.convex.server.requests[before:]}
    assert not any(word in path for path in paths for word in (ROUTE, "add_primary", "/import"))


def test_a_resumed_table_can_be_overwritten_until_the_app_adds_a_row(runs):
    for _ in range(2):
        runs.kill_after(1)
        runs.load(ROWS, **IN_ORDER)
        runs.load(ROWS)
        runs.load(ROWS, mode="overwrite")
    runs.load([A])
    runs.convex.deployment.insert("events", {"n": 7.0})
    with pytest.raises(ConfigError, match="take-over"):
        runs.load(ROWS, mode="overwrite")


def test_a_dead_sources_rows_are_skipped_in_any_order_and_their_equals_are_not(runs):
    with pytest.raises(ConnectorError, match="crashed"):
        runs.sync(events(), lambda _: [[A, 1, A, B, B], CRASH])
    runs.sync(events(), lambda _: [[C, B, A, B, B, A, 2]])
    runs.sync(events(), lambda _: [[A, 3]])
    assert runs.table == multiset([A, A, A, A, B, B, B, C])


def test_a_source_that_repeats_its_state_begins_where_it_first_sent_it(runs):
    with pytest.raises(ConnectorError, match="crashed"):
        runs.sync(events(), lambda _: [[A, 1, B, 1, C, 1], CRASH])
    runs.sync(events(), lambda _: [[B, 1, C, 2]])
    assert runs.table == multiset([A, B, C])


@pytest.mark.parametrize("by", ["sync", "the platform"])
def test_the_records_at_a_cursors_boundary_land_once(runs, by):
    old, edge, new = {"at": "01", "n": 0}, {"at": "02", "n": 0}, {"at": "03", "n": 0}
    reads = [[old] * 5 + [edge], [edge], [], [edge, edge], [edge, edge, new], [new]]
    for job, rows in enumerate(reads):
        steps = lambda _, rows=rows: [[*rows, rows[-1]["at"] if rows else "02"]]  # noqa: E731
        if by == "sync":
            runs.sync(events("at"), steps)
        else:
            runs.attempt(job, events("at"), steps)
    assert runs.table == multiset([old] * 5 + [edge, edge, new])


def test_a_record_that_lacks_its_cursor_is_no_boundary(runs):
    for position in (1, 2):
        runs.sync(events("at"), lambda _, at=position: [[A, {"at": at}, at]])
    assert runs.table[(("n", 0),)] == 2


@pytest.mark.parametrize(("retry", "rows"), [([A, B, 2], [A, A, B]), ([A, 1, A, B, 2], [A, A, B])])
def test_the_platforms_retry_lands_once_whichever_state_it_had_saved(runs, retry, rows):
    assert runs.attempt(7, events(), lambda _: [[A, 1, A]]) == [1]
    assert runs.attempt(7, events(), lambda _: [retry])[-1] == 2
    assert runs.table == multiset(rows)


def test_on_the_platform_an_equal_record_after_a_state_or_in_the_next_job_is_a_new_row(runs):
    runs.attempt(7, events(), lambda _: [[A, 1]])
    runs.attempt(7, events(), lambda _: [[A, 2, B]])
    runs.attempt(8, events(), lambda _: [[B, 3]])
    assert runs.table == multiset([A, A, B, B])


MANY = [{"n": n} for n in range(9)]


@pytest.mark.parametrize(
    ("retry", "added"),
    [
        ([MANY, [2]], MANY),
        ([[*MANY, 2]], MANY),
        ([MANY], MANY),
        ([[1], [A, 2]], [A]),
        ([MANY[:3], MANY[3:], [1, A, 2]], [A]),
    ],
)
def test_only_a_known_state_proves_that_the_platforms_retry_is_a_replay(runs, retry, added):
    runs.attempt(7, events(), lambda _: [[*MANY, 1]])
    runs.attempt(7, events(), lambda _: retry)
    assert runs.table == multiset(MANY + added)


def test_a_state_file_that_has_moved_finds_its_receipts(runs):
    with pytest.raises(ConnectorError, match="crashed"):
        runs.sync(events(), lambda _: [[A, 1, B], CRASH])
    runs.state_file = runs.state_file.rename(runs.state_file.with_name("moved.json"))
    runs.sync(events(), lambda _: [[B, C, 2]])
    assert runs.table == multiset([A, B, C])


def test_an_old_state_that_a_cache_restores_is_refused_until_told(runs):
    runs.sync(events(), lambda _: [[A, 1]])
    old = runs.state_file.read_bytes()
    for steps in ([1], [B, 2], [C, 3]):
        runs.sync(events(), lambda _, steps=steps: [steps])
    runs.state_file.write_bytes(old)
    with pytest.raises(ConfigError, match="an old one"):
        runs.sync(events(), lambda _: [[B, 2]])
    runs.sync(events(), lambda _: [[B, 2]], unsure_append="append_all")
    assert runs.table == multiset([A, B, B, C])


def test_a_first_sync_that_failed_under_another_state_is_not_doubled(runs):
    with pytest.raises(ConnectorError, match="crashed"):
        runs.sync(events(), lambda _: [[A], CRASH])
    runs.state_file = runs.state_file.with_name("other.json")
    with pytest.raises(ConfigError, match="would get them twice"):
        runs.sync(events(), lambda _: [[A, 1]])

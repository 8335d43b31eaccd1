"""One run at a time, and nothing of a dead run lands after the next has begun."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext, suppress

import pytest

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, ConnectorError, TransientError
from destination_ingress.targets.base import Job
from destination_ingress.targets.convex import session
from destination_ingress.targets.convex.channels import upload
from destination_ingress.targets.convex.own_tables import locks
from integration_tests.harness.server import lose_reply
from integration_tests.once.runs import CRASH, Script, events, multiset
from integration_tests.sync.nights import wait_until

A, B = {"n": 1}, {"n": 2}
SHOP = Job(command="sync", name="shop", lock="shop")
LOAD = Job(command="load")
OVERWRITE = Stream(name="events", mode="overwrite")


@pytest.fixture
def begin(runs):
    """Starts a run and leaves it under way."""
    with ExitStack() as stack:

        def begin(stream, job):
            run = stack.enter_context(runs.run())
            run.plan([stream], job)
            return lambda rows: run.write(Script(stream, lambda _: [rows]).read())

        yield begin


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ((events(), SHOP), (Stream(name="other"), SHOP), "doing the same job"),
        ((OVERWRITE, LOAD), (OVERWRITE, LOAD), 'replacing rows of table "events"'),
        ((OVERWRITE, LOAD), (events(), LOAD), 'replacing rows of table "events"'),
        ((events(), LOAD), (OVERWRITE, LOAD), 'writing to table "events"'),
    ],
)
def test_the_second_run_is_told_of_the_first_and_its_age(runs, begin, first, second, words):
    finish = begin(*first)
    runs.convex.deployment.pass_time(seconds=30)
    with pytest.raises(TransientError) as refusal, runs.run() as run:
        run.plan([second[0]], second[1])
    (holder,) = runs.history()
    assert f"Run {holder['name']}, which began 3" in refusal.value.message
    assert words in refusal.value.message
    finish([A])
    assert runs.table == multiset([A])


def test_exactly_one_of_the_runs_that_start_together_goes_on(runs):
    together = threading.Barrier(4)

    def goes_on(_):
        with runs.run() as run:
            together.wait()
            try:
                run.plan([events()], SHOP)
            except TransientError:
                return False
            finally:
                together.wait()
        return True

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(goes_on, range(4))) == 1


@pytest.mark.parametrize("keys", [(), ("n",)])
def test_loads_that_append_or_upsert_run_side_by_side(runs, begin, keys):
    runs.load([{"n": 0}], keys=keys)
    mode = {"mode": "append_dedup", "key": (("n",),)} if keys else {}
    finish = begin(Stream(name="events", **mode), LOAD)
    runs.load([B], keys=keys)
    finish([A])
    assert runs.table == multiset([{"n": 0}, A, B])


def test_the_same_file_is_not_appended_beside_a_run_that_may_have_died(runs, monkeypatch):
    monkeypatch.setattr(locks.Claim, "has_exited", False)
    runs.kill_after(1)
    runs.load([A])
    for row in runs.convex.deployment.rows("airbyte_locks"):
        runs.convex.deployment.replace(row["_id"], row | {"machine": "another"})
    with pytest.raises(TransientError, match="appending the same rows"):
        runs.load([A])
    runs.convex.deployment.pass_time(seconds=50)
    runs.load([A])
    assert runs.table == multiset([A])


@pytest.mark.parametrize("stream", [events(), OVERWRITE])
def test_a_silent_run_is_taken_over_and_writes_nothing_when_it_wakes(runs, begin, stream):
    wake = begin(stream, SHOP)
    runs.convex.deployment.pass_time(seconds=50)
    with runs.run() as run:
        run.plan([stream], SHOP)
    with pytest.raises(TransientError, match="another took its place"):
        wake([A])
    assert runs.table == multiset([])


def test_a_run_that_slept_until_its_fence_was_gone_writes_nothing(runs, begin, monkeypatch):
    wake = begin(events(), SHOP)
    for row in runs.convex.deployment.rows("airbyte_locks"):
        runs.convex.deployment.delete(row["_id"])
    monkeypatch.setattr(locks, "_SILENT_SECONDS", 0)
    with pytest.raises(TransientError, match="another took its place"):
        wake([A])


def test_a_heartbeat_keeps_the_lock(runs, begin, monkeypatch):
    monkeypatch.setattr(session, "HEARTBEAT_SECONDS", 0.05)
    begin(events(), SHOP)
    real = locks.time.time
    monkeypatch.setattr(locks.time, "time", lambda: real() + 50)
    runs.convex.deployment.pass_time(seconds=50)
    claims = lambda: runs.convex.rows("airbyte_locks")  # noqa: E731
    wait_until(lambda: any(row.get("alive_seconds", 0) >= 50 for row in claims()))
    with pytest.raises(TransientError, match="same job"), runs.run() as run:
        run.plan([events()], SHOP)


def test_the_platforms_next_attempt_need_not_wait(begin):
    wake = begin(events(), Job(command="write", lock="job 7", attempt=0))
    begin(events(), Job(command="write", lock="job 7", attempt=1))
    with pytest.raises(TransientError, match="another took its place"):
        wake([A])


def test_a_killed_runs_import_is_cancelled_by_the_next(runs):
    deployment, go_on = runs.convex.deployment, threading.Event()
    runs.load([{"n": 0}], mode="overwrite")

    def hold_the_swap():
        deployment.before_swap = None
        runs.kill()
        go_on.wait()

    deployment.before_swap = hold_the_swap
    runs.load([A], mode="overwrite")
    runs.load([B])
    go_on.set()
    with deployment.import_worker:
        assert runs.table == multiset([{"n": 0}, B])


@pytest.mark.parametrize("route", ["start_upload", "upload_part", "finish_upload", "perform"])
@pytest.mark.parametrize("fault", [lose_reply, lambda _, forward: forward() and forward()])
def test_a_swap_outlasts_a_lost_answer_and_a_repeated_request(runs, monkeypatch, route, fault):
    monkeypatch.setattr(upload, "_PART_BYTES", 8)
    runs.convex.server.fail(route, fault)
    runs.load([A, B, A], mode="overwrite")
    assert runs.table == multiset([A, B, A])
    assert len(runs.convex.server.received("upload_part")) >= 3


def test_an_overwrite_runs_with_a_key_that_cannot_follow_it(unreadable):
    for rows in ([A], [B]):
        unreadable.load(rows, mode="overwrite")
    assert unreadable.table == multiset([B])


def test_facts_are_asked_for_side_by_side(runs):
    runs.load([A])
    both = threading.Barrier(2, timeout=10)
    pair = b'{"tableName":"events"}', b'{"table":"airbyte_tables"'

    def meet(request, forward):
        if any(each in request.body.replace(b" ", b"") for each in pair):
            both.wait()
        return forward()

    runs.meet = meet
    runs.load([B])
    assert not both.broken


def test_what_a_run_stored_before_the_lock_was_taken_is_known(runs):
    runs.load([A], mode="overwrite")
    through = runs.meet

    def another_run_gets_in(request, forward):
        if b"claim of" in request.body:
            runs.meet = through
            runs.load([A | {"more": 1}])
        return forward()

    runs.meet = another_run_gets_in
    runs.load([A, B], mode="overwrite")
    assert runs.table == multiset([A, B])


def test_receipts_are_read_again_if_a_run_ended_as_they_were_read(runs):
    has_read, through = threading.Event(), runs.meet
    rival, stream = ExitStack(), events()
    run = rival.enter_context(runs.run())
    run.plan([stream], SHOP)

    def meet(request, forward):
        if b"tableData" in request.body and b"airbyte_locks" in request.body:
            has_read.wait(10)
            runs.meet = through
            with suppress(ConnectorError), rival:
                run.write(Script(stream, lambda _: [[A], CRASH]).read())
        reply = forward()
        if b"tableData" in request.body and b"airbyte_receipts" in request.body:
            has_read.set()
        return reply

    runs.meet = meet
    with runs.run() as rerun:
        rerun.plan([stream], SHOP)
        rerun.write(Script(stream, lambda _: [[A, B]]).read())
    assert runs.table == multiset([A, B])


@pytest.mark.skipif(sys.platform != "linux", reason="It takes /proc.")
def test_a_killed_run_is_dead_before_its_parent_has_asked():
    with subprocess.Popen(["sleep", "60"]) as process:
        claim = locks.Claim(run="load", pid=process.pid)
        assert not claim.has_exited
        process.kill()
        wait_until(lambda: claim.has_exited)


@pytest.mark.parametrize("apps_rows", [0, 1])
def test_the_rows_of_parallel_appends_do_not_pass_for_the_apps(runs, apps_rows):
    runs.load([A])
    stream = Stream(name="events", origin="file")

    def rows(_):
        yield [A]
        runs.load([B, B])
        runs.load([B])

    with runs.run() as run:
        run.plan([stream], LOAD)
        run.write(Script(stream, rows).read())
    for _ in range(apps_rows):
        runs.convex.deployment.insert("events", {"n": 7.0})
    with pytest.raises(ConfigError, match="take-over") if apps_rows else nullcontext():
        runs.load([A] * 5, mode="overwrite")

"""The benchmark's own instruments. No test here judges the connector's speed."""

import sys

import pytest

from benchmarks import __main__ as runner
from benchmarks.figures import Benchmark, Figure, Result
from benchmarks.measure import Run, WrongOutcome, measure
from benchmarks.server import BUSY_APPENDING, LINK, Model, WorkQueue

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The benchmark needs Linux.")


def finished(peak_megabytes=50):
    return Run(0, 1.0, 1.0, peak_megabytes, counted=0, last_output="")


def test_the_link_serves_four_requests_at_a_time():
    queue = WorkQueue(LINK, now=0)
    assert [queue.serve(1000, now=0) for _ in range(5)] == pytest.approx([0.05] * 4 + [0.1])


def test_a_stall_begins_with_the_first_write():
    assert WorkQueue(Model(stall=10), now=5).serve(1, now=5) == 15


@pytest.mark.parametrize(("rows", "at_once", "wait"), [(1000, 1, 0.075), (8000, 4, 2.4)])
def test_the_app_waits_behind_all_that_a_sync_has_queued(rows, at_once, wait):
    queue, replies = WorkQueue(BUSY_APPENDING, now=0), [0.0] * at_once
    for _ in range(200):
        replies.append(queue.serve(rows, now=replies.pop(0) + 0.001))
    assert queue.app_wait() == pytest.approx(wait, rel=0.05)


def test_a_peak_is_the_childs_own_and_a_word_is_counted_across_reads(tmp_path):
    ballast = b"x" * 200_000_000
    (feed := tmp_path / "feed").write_bytes(b'"STATE"' * 100_000)
    run = measure(["cat"], feed=feed, repeats=3)
    assert run.counted == 300_000
    assert run.peak_megabytes < 50 < len(ballast) / 1e6
    assert measure([sys.executable, "-c", "b'x' * 100_000_000"]).peak_megabytes > 100


def test_a_process_that_fails_without_reading_is_no_result(tmp_path):
    (feed := tmp_path / "feed").write_bytes(b"x" * 1_000_000)
    run = measure([sys.executable, "-c", "raise SystemExit('no luck')"], feed=feed)
    with pytest.raises(WrongOutcome, match=r"(?s)exit code: 1.*no luck"):
        run.expect()


@pytest.mark.parametrize(
    ("run", "verdict"),
    [
        (lambda _: Result(finished(), 1, [Figure("x", 2, at_least=2, at_most=2)]), "met"),
        (lambda _: Result(finished(), 1, [Figure("x", 1.9, at_least=2)]), "MISSED"),
        (lambda _: Result(finished(), 1, [Figure("x", 2.1, at_most=2)]), "MISSED"),
        (lambda _: Result(finished(peak_megabytes=250), 1), "MISSED"),
        (lambda _: finished().expect(rows=(9, 10)), "FAILED"),
    ],
)
def test_a_missed_goal_or_a_lost_row_fails_the_benchmark(monkeypatch, capsys, run, verdict):
    monkeypatch.setattr(runner, "TABLES", {"Loads": [Benchmark("one", "One", run)]})
    assert runner.main([]) == (verdict != "met")
    head, _, row = [line for line in capsys.readouterr().out.splitlines() if "|" in line]
    assert row.endswith(f"| {verdict} |")
    assert row.count("|") == head.count("|")


def test_a_load_is_picked_by_name_and_scaled_down(capsys):
    assert runner.main(["--only", "larg*", "append", "--skip", "app*", "--scale", "0.002"]) == 0
    [row] = [line for line in capsys.readouterr().out.splitlines() if "`" in line]
    assert "| `large` | 20 |" in row


def test_an_unknown_name_lists_the_loads(capsys):
    with pytest.raises(SystemExit):
        runner.main(["--only", "bussy"])
    assert "busy-dedup" in capsys.readouterr().err

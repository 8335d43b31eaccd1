import itertools

import pytest

from integration_tests.harness.messages import record, stream
from integration_tests.harness.process import Running, run
from integration_tests.harness.server import answer
from integration_tests.sync.nights import (
    CRASH,
    STREAMS,
    at,
    described,
    positions,
    rows,
    said,
    wait_until,
)

REFUSAL = answer(401, {"code": "BadAdminKey", "message": "No"})
BOTH = ["--refresh", "users", "--refresh", "events"]
AFRESH = [*rows("users", 2, 3), at("users", 3), *rows("events", 2, 3), at("events", 3)]


@pytest.fixture
def night(night):
    night.streams = STREAMS[:2]
    said(night([*rows("users", 1, 2), at("users", 2), *rows("events", 1, 2), at("events", 2)]))
    return night


@pytest.mark.parametrize("strategy", [None, "atomic", "clear"])
def test_a_refresh_replaces_the_rows_and_the_next_night_goes_on(night, strategy):
    said(night(AFRESH, *BOTH, target={"overwrite_strategy": strategy}))
    assert night.handed is None and night.ids("users") == night.ids("events") == [2, 3]
    said(night([*rows("users", 3, 4), *rows("events", 4)]))
    assert positions(night.handed) == {"users": 3, "events": 3}
    assert night.ids("users") == night.ids("events") == [2, 3, 4]


def test_a_refresh_keeps_the_ids_of_its_rows_and_the_position_of_other_streams(night):
    kept = next(row["_id"] for row in night.convex.deployment.rows("users") if row["id"] == 2)
    said(night(rows("users", 2), "--refresh", "users"))
    assert [row["_id"] for row in night.convex.deployment.rows("users")] == [kept]
    # The source gave no new position for it, and the old one is of rows that are gone.
    assert positions(night.handed) == night.saved == {"events": 2}
    assert 'has no stream "user"' in said(night([], "--refresh", "user"), 1)


@pytest.mark.parametrize("strategy", [None, "clear"])
def test_a_refresh_whose_source_fails_leaves_the_rows_and_the_position(night, strategy):
    said(night([*AFRESH, CRASH], *BOTH, target={"overwrite_strategy": strategy}), 1)
    assert night.ids("users") == night.ids("events") == [1, 2]
    assert night.saved == {"users": 2, "events": 2}


def test_that_holds_for_a_source_that_leaves_the_namespace_out_of_its_states(night):
    night.streams = [described("events", namespace="shop")]
    said(night([record("events", {"id": 9}, "shop"), at("events", 9), CRASH], *BOTH[2:]), 1)
    assert night.saved["events"] == 2


def test_a_refresh_that_a_guard_refuses_is_not_tried_again(night):
    guard = {"min_overwrite_percent": 90}
    words = said(night([*rows("users", 1), at("users", 1)], *BOTH, target=guard), 1)
    assert "min_overwrite_percent" in words and night.saved == {"users": 2, "events": 2}


def assert_the_next_night_refreshes_again(night):
    assert "did not finish, so it is done again" in said(night(AFRESH))
    assert "events" not in positions(night.handed)
    assert night.ids("events") == [2, 3] and night.saved == {"users": 3, "events": 3}


def test_a_refresh_that_fails_after_it_cleared_the_table_is_done_again(night):
    night.convex.server.fail_with(night.convex.write_route, itertools.repeat(REFUSAL))
    said(night(AFRESH[3:], *BOTH[2:], target={"overwrite_strategy": "clear"}), 1)
    assert night.ids("events") == []
    night.convex.server.heal()
    piped = [*night.convex.command([stream("events")]), "--save-state", str(night.state_file)]
    assert "Run `sync` with it first" in run(piped, rows("events", 3)).config_error
    said(night([CRASH]), 1)
    assert_the_next_night_refreshes_again(night)


def test_a_refresh_that_is_killed_between_the_swap_and_its_state_is_done_again(night):
    def swap_and_kill(request, forward):
        forward()
        wait_until(lambda: night.ids("events") == [2, 3])
        running.process.kill()

    night.convex.server.fail("/api/perform_import", swap_and_kill)
    with Running(night.command(AFRESH[3:], *BOTH[2:])) as running:
        assert running.wait().signal == 9
    assert night.ids("events") == [2, 3]
    assert_the_next_night_refreshes_again(night)

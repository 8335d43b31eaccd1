"""A source's overwrite that would shrink a full table goes through only with proof."""

import pytest

from integration_tests.harness.messages import records, status, stream
from integration_tests.sync.nights import described, said
from integration_tests.sync.test_running_a_source import log

PLATFORM = {"WORKER_JOB_ID": "7"}
FULL = records("prices", [{"id": n} for n in range(30)])
FEW, COMPLETE, COMPLAINT = FULL[:3], status("prices", "COMPLETE"), log("ERROR", "Token expired")
DONE = {
    "stream_descriptor": {"name": "prices"},
    "stream_state": {"__ab_full_refresh_sync_complete": True},
}
FINAL_STATE = {"type": "STATE", "state": {"type": "STREAM", "id": 1, "stream": DONE}}


@pytest.mark.parametrize("key", ["id", None])
def test_in_a_pipe_and_on_the_platform(convex, key):
    streams = [stream("prices", "overwrite", key)]
    convex.write(streams, FULL).ok()
    unproved = [([], {}), (FEW, {}), ([COMPLAINT, *FEW, COMPLETE], {}), (FEW, PLATFORM)]
    for messages, env in unproved:
        assert "nothing proves" in convex.write(streams, messages, env=env).error["message"]
        assert len(convex.rows("prices")) == 30
    convex.write(streams, [*FEW, FINAL_STATE], env=PLATFORM).ok()
    assert len(convex.rows("prices")) == 3
    convex.write(streams, [], env=PLATFORM).ok()
    assert convex.rows("prices") == []


def test_under_sync_an_exit_code_of_0_is_not_enough(night):
    night.streams = [described("prices", is_incremental=False)]
    said(night(FULL))
    for steps in (FEW, [COMPLAINT], [*FEW, COMPLAINT, COMPLETE]):
        assert "nothing proves" in said(night(steps), 1)
    said(night([*FEW, COMPLETE, ["exit", 1]]), 1)
    assert len(night.ids("prices")) == 30
    said(night([*FEW, COMPLETE]))
    assert night.ids("prices") == [0, 1, 2]

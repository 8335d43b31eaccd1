"""`sync --every`, and the Python call."""

import json
import signal

import pytest

from destination_ingress import ConnectorError, sync
from destination_ingress.runs.repeating import repeat
from integration_tests.harness.process import Running
from integration_tests.sync.nights import CRASH, at, positions, rows, said, wait_until


def test_rounds_start_an_interval_apart_and_back_off_while_they_fail():
    now, waits = [0], []
    rounds = [(10, True), (90, True), *[(1, False)] * 5, (1, True), (1, False)]

    def succeeds():
        seconds, result = rounds.pop(0)
        now[0] += seconds
        return result

    with pytest.raises(IndexError):
        repeat(succeeds, 60, waits.append, lambda: now[0])
    assert waits == [50, 0, 120, 240, 480, 900, 900, 59, 120]


def test_it_survives_a_failed_round_refreshes_once_and_stops_on_sigterm(night):
    def reads():
        return [call for call in night.calls if call["action"] == "read"]

    command = night.command([CRASH], "--every", "0.05s", "--json", "--refresh", "users")
    with Running([*command, "--stream", "users"]) as running:
        wait_until(lambda: len(reads()) >= 2)
        night.command([*rows("users", 1), at("users", 1)])
        wait_until(lambda: "state" in reads()[-1])
        running.process.send_signal(signal.SIGTERM)
        result = running.wait()
    assert result.signal == signal.SIGTERM
    assert positions(reads()[-1]["state"]) == {"users": 1} and night.ids("users") == [1]
    outcomes = [message["ok"] for message in result.messages]
    assert outcomes[0] is False and True in outcomes


def test_a_stop_between_rounds_is_no_error(night):
    with Running(night.command(rows("users", 1), "--every", "1h", "--stream", "users")) as running:
        while b"The next round" not in (line := running.process.stderr.readline()):
            assert line
        running.process.send_signal(signal.SIGTERM)
        assert b"Error" not in running.wait().stderr


def test_an_interval_or_a_file_that_cannot_work_is_refused(night):
    assert "such as 60s" in said(night([], "--every", "0s"), 2)
    night.source_config = "/dev/stdin"
    assert "cannot be a pipe" in said(night([], "--every", "1m"), 1)


def test_the_python_call_does_what_the_command_does(night, capfd):
    steps = [*rows("users", 1, 2), at("users", 2), *rows("prices", 1)]
    flags = ["--stream", "users", "--stream", "prices", "--key", "prices=id", "--verify"]
    printed = json.loads(night(steps, *flags, "--dry-run", "--json").stdout)
    given = {
        "source_config": {"api_token": "first-token"},
        "streams": ["users", "prices"],
        "key": "prices=id",
        "verify": True,
        "state": night.state_file,
        "config": night.convex.config(),
    }
    summary = json.loads(json.dumps(sync(night.source, **given, dry_run=True), default=vars))
    assert summary == {name: printed[name] for name in summary}

    assert sync(night.source, **given).stored == 3
    assert (night.ids("users"), night.saved) == ([1, 2], {"users": 2})
    night.command([CRASH])
    with pytest.raises(ConnectorError, match="exit code 1"):
        sync(night.source, **given)
    assert positions(night.handed) == {"users": 2}
    assert capfd.readouterr() == ("", "")

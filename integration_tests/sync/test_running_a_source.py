import json
import os
import shlex
import signal
from pathlib import Path

import pytest

from integration_tests.harness.convex import KEY, Convex
from integration_tests.harness.messages import status, stream
from integration_tests.harness.process import SOURCE, Running, arguments, run
from integration_tests.sync.nights import CRASH, at, positions, rows, said, wait_until

EVERYTHING = [*rows("users", 1, 2), at("users", 2), *rows("events", 1), at("events", 1)]
EVERYTHING += rows("prices", 1, 2)


def log(level, text):
    return {"type": "LOG", "log": {"level": level, "message": text}}


def error(text, **more):
    return {"type": "TRACE", "trace": {"type": "ERROR", "error": {"message": text, **more}}}


def new_config(**config):
    control = {"type": "CONNECTOR_CONFIG", "connectorConfig": {"config": config}}
    return {"type": "CONTROL", "control": control}


def is_running(pid):
    try:
        os.kill(pid, 0)
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    except (ProcessLookupError, FileNotFoundError):
        return False


def wait_for_the_source_to_end(night):
    pids = [int(pid) for pid in (night.folder / "pids").read_text().split()]
    wait_until(lambda: not any(map(is_running, pids)))


def test_one_command_discovers_reads_and_writes_in_plain_words(night):
    result = night(EVERYTHING)
    words = said(result)
    assert words.startswith(f"Writing to the dev deployment at {night.convex.server.url}.")
    assert result.stdout == b"" and "{" not in words and "s3cr3t" not in words
    assert [line.split()[:3] for line in words.strip().splitlines()[-3:]] == [
        ["users", "2", "2"],
        ["events", "1", "1"],
        ["prices", "2", "2"],
    ]
    said(night([*rows("users", 2, 3), *rows("events", 2), *rows("prices", 3)]))
    assert [night.ids(t) for t in ("users", "events", "prices")] == [[1, 2, 3], [1, 2], [3]]


def test_the_deployment_comes_from_the_environment_and_its_key_stays_from_the_source(night):
    variables = {"CONVEX_URL": night.convex.server.url, "CONVEX_DEPLOY_KEY": KEY}
    said(night(rows("users", 1), config=False, env=variables | {"SHOP_REGION": "eu"}))
    assert night.calls[-1]["env"]["SHOP_REGION"] == "eu" and KEY not in str(night.calls)
    env_file = night.folder / ".env"
    env_file.write_text("".join(f"{name}='{value}'\n" for name, value in variables.items()))
    said(night(rows("users", 2), "--env-file", str(env_file), config=False))
    assert night.ids("users") == [1, 2]


def test_json_gives_one_result_for_a_success_and_for_a_failure(night):
    done = json.loads(night(EVERYTHING, "--json").stdout)
    assert (done["ok"], done["stored"], done["streams"]["users"]["received"]) == (True, 5, 2)
    steps = [*rows("users", 3), error("The token expired", failure_type="config_error"), CRASH]
    failed = json.loads(night(steps, "--json").stdout)
    assert (failed["ok"], failed["stored"], failed["error"]["type"]) == (False, 1, "config_error")
    assert "The token expired" in failed["error"]["message"]


def test_a_dry_run_reads_from_the_state_and_changes_nothing(night):
    said(night(EVERYTHING, "--dry-run", "--verify"))
    assert night.ids("users") == [] and not list(night.folder.glob("state.json*"))
    said(night(EVERYTHING))
    before = night.state_file.read_bytes()
    said(night([*EVERYTHING, at("users", 3)], "--dry-run", "--refresh", "events"))
    assert positions(night.handed) == {"users": 2} and night.state_file.read_bytes() == before
    assert [night.ids(t) for t in ("users", "events", "prices")] == [[1, 2], [1], [1, 2]]


def test_a_catalog_takes_the_place_of_discovery_and_its_generations_are_ignored(night):
    ids = {"generation_id": 4, "minimum_generation_id": 4, "sync_id": 9}
    catalog = arguments(night.folder, catalog={"streams": [stream("events", **ids)]})
    for cursor in (1, 2):
        said(night([*rows("events", cursor), at("events", cursor)], *catalog))
    assert [call["action"] for call in night.calls] == ["read", "read"]
    assert positions(night.handed) == {"events": 1} and night.ids("events") == [1, 2]
    assert "Leave out either it" in said(night([], *catalog, "--stream", "events"), 1)


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("sorce-faker", "There is no such command"),
        (__file__, "name its interpreter first"),
        ("cat feed.jsonl | gzip", "no shell"),
        ("TOKEN=1 source-faker", "no shell"),
        ("python 'main.py", "never closed"),
        (" ", "is empty"),
        ("true", "printed no Airbyte message"),
        ("echo", "has no record, state or status"),
        ("false", "failed with exit code 1"),
    ],
)
def test_a_mistyped_source_overwrites_nothing(night, command, complaint):
    night.convex.deployment.insert("prices", {"id": 7.0})
    night.source = command
    catalog = arguments(night.folder, catalog={"streams": [stream("prices", "overwrite")]})
    assert complaint in said(night([], *catalog, target={"overwrite_strategy": "clear"}), 1)
    assert night.ids("prices") == [7]


@pytest.mark.parametrize(
    ("ending", "complaint"),
    [
        ([["stderr", "KeyError: 'page'"], ["exit", 3]], "exit code 3. It said: KeyError: 'page'."),
        ([["print", '{"type":"RECORD","rec'], ["signal", 9]], "was ended by signal 9"),
        ([error("Rate limit reached")], "though it exited with 0. It said: Rate limit reached."),
        ([status("prices", "INCOMPLETE")], '"prices", though it exited with 0'),
        ([["start a worker"], CRASH], "exit code 1"),
    ],
)
def test_a_source_that_fails_overwrites_nothing_and_keeps_what_it_finished(
    night, ending, complaint
):
    night.convex.deployment.insert("prices", {"id": 7.0})
    assert complaint in said(night([*EVERYTHING, *ending]), 1)
    assert (night.ids("prices"), night.ids("users")) == ([7], [1, 2])
    assert night.saved == {"users": 2, "events": 1}


def test_a_source_that_completes_is_not_failed_by_what_it_recovered_from(night):
    noise = [status("HttpClient", "RUNNING"), b"{'page': 2}", error("Again"), log("ERROR", "502")]
    ends = [status(name, "COMPLETE") for name in ("users", "events", "prices")]
    said(night([*noise, *EVERYTHING, *noise, *ends]))
    assert [night.ids(t) for t in ("users", "events", "prices")] == [[1, 2], [1], [1, 2]]


def test_a_stream_that_the_source_skips_is_not_emptied(night):
    night.convex.deployment.insert("prices", {"id": 7.0})
    words = said(night([*rows("users", 1), status("users", "COMPLETE")]), 1)
    assert 'did not finish stream "prices"' in words and night.ids("prices") == [7]


def test_a_failed_discovery_shows_the_sources_error(night):
    steps = [error("Something went wrong.", internal_message="401 Unauthorized"), CRASH]
    assert "401 Unauthorized" in said(night([], discover=steps), 1).splitlines()[-1]
    assert [call["action"] for call in night.calls] == ["discover"]


def test_the_sources_warnings_and_stderr_are_shown_as_text_without_its_secrets(night):
    steps = [log("INFO", "Page 1"), log("WARN", "Slow \x1b[2J down, first-token")]
    steps += [["stderr", "A [bold]library[/] spoke"], *EVERYTHING]
    words = said(night(steps))
    assert "Warning: source: Slow \\u001b[2J down, ****" in words and "Page 1" not in words
    assert "source: A [bold]library[/] spoke" in words
    assert "source: Page 1" in said(night(steps, "--verbose"))


def test_a_new_config_is_saved_even_if_the_source_then_fails(night):
    night.source_config.chmod(0o640)
    second = new_config(api_token="second-token", account=2**63 + 1)
    third = new_config(api_token="third-token", account=2**63 + 1)
    words = said(night([third, log("WARN", "Got third-token"), CRASH], discover=[second]), 1)
    assert json.loads(night.calls[-1]["config"])["api_token"] == "second-token"
    saved = json.loads(night.source_config.read_text())
    assert saved == {"api_token": "third-token", "account": 2**63 + 1}
    assert night.source_config.stat().st_mode & 0o777 == 0o640 and "-token" not in words


def test_a_config_on_a_pipe_reaches_the_source_and_a_new_one_gets_a_warning(night):
    night.source_config = "/dev/stdin"
    command = night.command(EVERYTHING, discover=[new_config(api_token="second-token")])
    assert "cannot be saved" in said(run(command, '{"a": "é"}'.encode("utf-16")))
    configs = [json.loads(call["config"]) for call in night.calls]
    assert configs == [{"a": "é"}, {"api_token": "second-token"}]


@pytest.mark.parametrize(
    ("number", "first"),
    [(signal.SIGINT, []), (signal.SIGTERM, []), (signal.SIGTERM, [["ignore", signal.SIGTERM]])],
)
def test_a_signal_ends_the_source_and_its_workers_and_keeps_the_state(night, number, first):
    night.convex.deployment.insert("prices", {"id": 7.0})
    steps = [*first, ["start a worker"], *EVERYTHING, ["wait for", "ever"]]
    with Running(night.command(steps)) as running:
        wait_until(lambda: night.state_file.exists() and len(night.saved) == 2)
        running.process.send_signal(number)
        result = running.wait()
    assert result.signal == number and b"Run the sync again" in result.stderr
    wait_for_the_source_to_end(night)
    assert night.saved == {"users": 2, "events": 1} and night.ids("prices") == [7]


def test_a_failure_of_ours_ends_the_source(night):
    steps = [["start a worker"], *rows("unknown", 1), ["wait for", "ever"]]
    assert "not in the catalog" in said(night(steps), 1)
    wait_for_the_source_to_end(night)


def test_verify_compares_what_this_run_read(night):
    assert "Verified" in said(night(EVERYTHING, "--verify"))
    result = night([*rows("users", 3), *rows("events", 2), *rows("prices", 1)], "--verify")
    assert "only an increment" in said(result)
    assert [call["action"] for call in night.calls] == ["discover", "read"] * 2


def test_verify_fails_on_a_row_that_a_source_read_in_full_does_not_have(night):
    night.convex.deployment.insert("users", {"id": 7.0})
    result = night(EVERYTHING, "--verify", "--json")
    assert 'does not hold what the source holds, in "users"' in said(result, 1)
    assert json.loads(result.stdout)["verify"]["users"]["extra"] == 1
    assert night.saved == {"users": 2, "events": 1}


def test_our_own_source_mirrors_a_deployment_night_after_night(night):
    with Convex(night.folder) as origin:
        night.source = shlex.join(SOURCE)
        night.source_config.write_text(json.dumps(origin.access))
        users = [stream("users", "append_dedup", "id")]
        origin.write(users, rows("users", 1, 2)).ok()
        origin.deployment.insert("airbyte_sync_state", {"name": "another sync"})
        assert '"airbyte_sync_state" is left out' in said(night([], "--verify"))
        gone = rows("users", 1, _ab_cdc_deleted_at="2026-01-01")
        origin.write(users, [*gone, *rows("users", 3)]).ok()
        result = night([], "--json", "--verify")
    said(result)
    assert json.loads(result.stdout)["received"] == 2 and night.ids("users") == [2, 3]

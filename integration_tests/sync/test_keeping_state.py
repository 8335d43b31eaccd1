import json

import pytest

from integration_tests.harness.messages import status, stream
from integration_tests.harness.process import Running, run
from integration_tests.harness.server import answer
from integration_tests.harness.targets import BackfillTarget
from integration_tests.sync.nights import (
    CRASH,
    STREAMS,
    Nights,
    at,
    described,
    entry,
    positions,
    rows,
    said,
    wait_until,
)

FIRST = [*rows("users", 1), at("users", 1), *rows("events", 1), at("events", 1)]
FIRST += [*rows("prices", 1), at("prices", 1)]
REFUSAL = answer(401, {"code": "BadAdminKey", "message": "No"})


def shared(lsn, **cursors):
    entries = [entry(name, cursor) for name, cursor in cursors.items()]
    body = {"shared_state": {"lsn": lsn}, "stream_states": entries}
    return {"type": "STATE", "state": {"type": "GLOBAL", "global": body}}


def legacy(**data):
    return {"type": "STATE", "state": {"data": data}}


def test_states_are_merged_by_stream_and_outlive_a_failed_night(night):
    said(night(FIRST))
    assert night.handed is None
    said(night([CRASH]), 1)
    said(night([*rows("users", 2), at("users", 2)], "--stream", "users"))
    said(night([*rows("events", 2), at("events", 2), *rows("prices", 1)]))
    assert positions(night.handed) == {"users": 2, "events": 1}
    assert night.saved == {"users": 2, "events": 2} and night.ids("events") == [1, 2]


def test_a_position_comes_back_to_the_digit(night):
    position = '{"cursor":1767225600123456789,"big":123456789012345678901234567890,"f":0.10}'
    line = json.dumps(at("users", 0)).replace('{"cursor": 0}', position).encode()
    said(night([line]))
    said(night([line]))
    assert position in night.handed


def test_no_state_is_saved_ahead_of_its_records(night):
    said(night(FIRST))
    night.convex.server.fail(night.convex.write_route, REFUSAL)
    said(night([*rows("users", 2), at("users", 2)]), 1)
    assert night.saved == {"users": 1, "events": 1}


def test_a_stream_that_is_overwritten_or_read_in_full_gets_no_position(night):
    night.streams = [*STREAMS, described("stock", key="id", is_incremental=False)]
    said(night([*FIRST, *rows("stock", 1), at("stock", 1)]))
    said(night(FIRST, "--mode", "users=overwrite"))
    assert positions(night.handed) == night.saved == {"events": 1}


def test_a_global_state_is_handed_back_without_the_overwritten_stream(night):
    said(night([*rows("prices", 1), shared(2**63 - 1, users=1, events=2, prices=3)]))
    said(night([*rows("prices", 1), shared(5, users=1)], "--stream", "users", "--stream", "prices"))
    assert json.loads(night.handed) == [shared(2**63 - 1, users=1)["state"]]


def test_a_legacy_state_by_stream_name_is_handed_back_without_the_overwritten_stream(night):
    for _ in range(2):
        state = legacy(users={"id": 2**63 - 1}, prices={"page": 9})
        assert "Do not hand it back" not in said(night([*rows("prices", 1), state]))
    assert json.loads(night.handed) == [{"type": "LEGACY", "data": {"users": {"id": 2**63 - 1}}}]


def test_one_position_for_all_streams_never_shortens_an_overwrite(night):
    steps = [*rows("prices", 1), legacy(since="monday")]
    said(night(steps))
    assert 'append the rows of stream "events" twice' in said(night(steps), 1)
    words = said(night(steps, "--stream", "users", "--stream", "prices"))
    assert "every stream is read from the start" in words and night.handed is None
    said(night([legacy(since="tuesday")], "--stream", "users", "--stream", "events"))
    assert json.loads(night.handed)[0]["data"] == {"since": "monday"}


def test_a_second_run_cannot_share_the_file_and_a_killed_run_blocks_no_other(night):
    with Running(night.command([*FIRST, ["wait for", "the end"]])) as first:
        wait_until(lambda: night.state_file.exists() and len(night.saved) == 2)
        (link := night.folder / "link.json").symlink_to(night.state_file)
        assert "Another run is using the state" in said(night([], "--state", str(link)), 1)
        assert len(night.calls) == 2
        first.process.kill()
        first.process.wait()
        said(night(rows("prices", 2)))
        (night.folder / "the end").touch()
    assert positions(night.handed) == {"users": 1, "events": 1}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_state_file_as_an_editor_or_jq_saves_it_is_read(night, encoding):
    states = [{**at("users", 4)["state"], "id": 3, "destinationStats": {"recordCount": 1}}]
    night.convex.deployment.insert("users", {"id": 4.0})
    night.state_file.write_text(f"\n{json.dumps(states, indent=2)}\n\n", encoding, newline="\r\n")
    said(night(rows("prices", 1)))
    assert positions(night.handed) == {"users": 4}


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('{"api_token": "x"}', "not a JSON array of Airbyte states"),
        ('[{"type": "STREAM", "str', "not a JSON array of Airbyte states"),
        ("[1]", "not a JSON array of Airbyte states"),
        ('[{"type": "UNFINISHED_REFRESH", "version": 2}]', "a newer destination-ingress"),
        (
            '[{"type": "LEGACY", "data": {}, "destination_ingress": {"version": 3}}]',
            "a newer destination-ingress",
        ),
    ],
)
def test_a_file_that_is_no_state_is_left_as_it_is(night, content, complaint):
    night.state_file.write_text(content)
    assert complaint in said(night(FIRST), 1)
    assert night.state_file.read_text() == content and night.calls == []


def test_another_target_keeps_its_state_in_a_file(tmp_path):
    with BackfillTarget(tmp_path) as backfill:
        night = Nights(backfill)
        night.streams = [described("customers", key="id")]
        steps = [*rows("customers", "c1", name="Ada"), at("customers", 1)]
        said(night(steps))
        said(night([*steps, at("customers", 2)], "--refresh", "customers"), 1)
        assert backfill.ids("customers") == ["c1"] and night.saved == {"customers": 1}
        assert "Only a Convex target can be verified" in said(night(steps, "--verify"), 1)
        night.state_flags = ["--state-in-convex", "shop"]
        assert "Use --state FILE" in said(night(steps), 1)


PIPED = [stream("users", "append_dedup", "id"), stream("events"), stream("prices", "overwrite")]


def write(night, messages, **options):
    command = night.convex.command(PIPED, **options)
    return run([*command, "--save-state", str(night.state_file)], messages)


def test_write_merges_the_states_that_it_echoes(night):
    write(night, FIRST, dry_run=True).ok()
    assert not night.state_file.exists()
    assert len(write(night, FIRST).ok().states) == 3
    failed = write(night, [*rows("users", 2), at("users", 2**63 - 1), b'{"type":"RECORD","rec'])
    assert failed.code == 1 and night.saved == {"users": 2**63 - 1, "events": 1}


def test_write_does_not_overwrite_from_a_source_that_was_given_a_position(night):
    write(night, FIRST).ok()
    night.state_file.write_text(json.dumps([at(name, 1)["state"] for name in ("users", "prices")]))
    assert "Run the sync again" in write(night, rows("prices", 2)).config_error
    assert night.ids("prices") == [1] and night.saved == {"users": 1}


@pytest.mark.parametrize(
    "state", [at("events", 1), shared(5, events=1), legacy(events=1), legacy(since=1)]
)
def test_write_does_not_refresh_from_a_source_that_was_given_a_position(night, state):
    night.convex.deployment.insert("events", {"id": 1.0})
    night.state_file.write_text(json.dumps([state["state"]]))
    events = stream("events", generation_id=2, minimum_generation_id=2, sync_id=9)
    command = [*night.convex.command([events]), "--save-state", str(night.state_file)]
    result = run(command, [*rows("events", 2), status("events", "COMPLETE")])
    assert "minimum_generation_id to 0" in result.config_error and night.ids("events") == [1]

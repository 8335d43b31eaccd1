"""Each way in which an overwrite could end with exit code 0 and a short table."""

import json
import resource
import subprocess

import pytest
from airbyte_cdk.models import AirbyteMessageSerializer, ConfiguredAirbyteCatalogSerializer

from destination_ingress import DestinationIngress
from integration_tests.harness.messages import feed, record, records, state, status, stream
from integration_tests.harness.server import GATEWAY_PAGE, answer, drop_connection
from integration_tests.overwrite.sources import STRATEGIES, bare_state, declared, fill, rows, store

PRICES = [stream("prices", "overwrite", "id")]
CLEAR = {"overwrite_strategy": "clear"}
PLATFORM = {"WORKER_JOB_ID": "7"}
every_strategy = pytest.mark.parametrize("strategy", STRATEGIES)


def read(count, saved, dies_at=None):
    """A source that resumes from the last state that it is given."""
    start = saved[-1]["stream"]["stream_state"].get("next", 0) if saved else 0
    messages = [status("prices", "STARTED")]
    for n in range(start, dies_at or count):
        messages += [record("prices", {"id": n, "v": 0})]
        messages += [bare_state("prices", {"next": n + 1})] * (n % 10 == 9)
    return messages + [status("prices", "COMPLETE")] * (not dies_at)


@every_strategy
@pytest.mark.parametrize("dies_at", [None, 30])
def test_a_sync_from_the_echoed_state_still_ends_with_the_whole_table(convex, strategy, dies_at):
    options = {"overwrite_strategy": strategy}
    first = convex.write(PRICES, read(50, [], dies_at), options)
    assert first.code == bool(dies_at)
    assert len(first.states) == (0 if dies_at else 5)
    convex.write(PRICES, read(50, first.states), options).ok()
    assert convex.rows("prices", by="id") == rows(range(50))


def test_a_state_of_the_platform_or_of_another_stream_comes_back_whole(convex):
    messages = [state("prices", 1), bare_state("users", {"next": 5})]
    result = convex.write([*PRICES, stream("users")], messages).ok()
    assert [s["stream"]["stream_state"] for s in result.states] == [{"cursor": 1}, {"next": 5}]


def test_semilayers_overwrite_empties_the_position_too(semilayer):
    messages = [record("users", {"id": 1}), bare_state("users", {"next": 2})]
    result = semilayer.write([stream("users", "overwrite")], messages).ok()
    assert [s["stream"]["stream_state"] for s in result.states] == [{}]


@pytest.mark.parametrize("fault", [GATEWAY_PAGE, answer(504), drop_connection])
def test_a_clear_that_may_land_late_is_not_sent_again(convex, fault):
    convex.server.fail("clear_tables", fault)
    result = convex.write(PRICES, [*records("prices", rows([1])), state("prices", 1)], CLEAR)
    assert "could still arrive" in result.error["message"]
    assert (result.states, convex.rows("prices")) == ([], [])
    assert len(convex.server.received("clear_tables")) == 1


def test_a_clear_that_convex_itself_failed_is_sent_again(convex):
    convex.server.fail("clear_tables", answer(500, {"code": "InternalServerError"}))
    convex.write(PRICES, records("prices", rows([1])), CLEAR).ok()
    assert convex.rows("prices") == rows([1])
    assert len(convex.server.received("clear_tables")) == 2


@every_strategy
def test_an_overwrite_holds_back_no_earlier_state_and_waits_for_the_end(convex, strategy):
    fill(convex, "prices", rows([9]))
    with convex.start([stream("users"), *PRICES], {"overwrite_strategy": strategy}) as sync:
        sync.send([record("users", {"n": 1}), state("users", 1)])
        sync.send([*records("prices", rows([1])), state("prices", 2)])
        assert sync.next_state()["id"] == 1
        assert convex.rows("prices") == rows([9])
        assert sync.finish().ok().state_ids == [1, 2]
    assert convex.rows("prices") == rows([1])


@every_strategy
@pytest.mark.parametrize(
    ("states", "env"), [([state("a", 1)], {}), ([], {"WORKER_JOB_ID": "7"})], ids=["id", "job"]
)
def test_a_stream_that_the_platforms_source_never_reached_is_untouched(
    convex, strategy, states, env
):
    fill(convex, "prices", rows([9]))
    messages = [record("a", {"n": 1}), *states]
    result = convex.write([stream("a"), *PRICES], messages, {"overwrite_strategy": strategy}, env)
    assert "old data is untouched" in result.ok().warnings
    assert (len(result.states), convex.rows("prices")) == (len(states), rows([9]))


@every_strategy
def test_a_source_that_dies_between_two_streams_leaves_the_second_alone(convex, strategy):
    fill(convex, "prices", rows([9]))
    messages = [status("a", "STARTED"), status("a", "COMPLETE")]
    result = convex.write([stream("a"), *PRICES], messages, {"overwrite_strategy": strategy})
    assert "untouched" in result.error["message"]
    assert convex.rows("prices") == rows([9])


@every_strategy
def test_the_platforms_clear_job_empties_every_listed_table(convex, strategy):
    for table in ("a", "prices"):
        store(convex, table, rows([9]))
    streams = [stream("a", "overwrite", "id"), *PRICES]
    convex.write(streams, [bare_state("a", None)], {"overwrite_strategy": strategy}, PLATFORM).ok()
    assert convex.rows("a") == convex.rows("prices") == []


@every_strategy
def test_empty_input_clears_only_on_the_platform(convex, strategy):
    store(convex, "prices", rows([9]))
    options = {"overwrite_strategy": strategy}
    assert "nothing proves" in convex.write(PRICES, b"", options).config_error
    assert convex.rows("prices") == rows([9])
    convex.write(PRICES, b"", options, PLATFORM).ok()
    assert convex.rows("prices") == []


@every_strategy
@pytest.mark.parametrize("error", [EOFError, StopAsyncIteration, SystemExit])
def test_an_error_in_the_callers_iterable_is_raised_and_the_old_table_stays(
    convex, strategy, error
):
    def messages():
        yield AirbyteMessageSerializer.load(json.loads(record("prices", {"id": 1})))
        raise error

    fill(convex, "prices", rows([9]))
    catalog = ConfiguredAirbyteCatalogSerializer.load({"streams": PRICES})
    config = convex.config({"overwrite_strategy": strategy})
    with pytest.raises(error):
        list(DestinationIngress().write(config, catalog, messages()))
    assert convex.rows("prices") == rows([9])


def test_many_atomic_streams_need_few_file_handles(convex):
    names = [f"t{n}" for n in range(60)]
    command = convex.command(
        [stream(n, "overwrite") for n in names], {"overwrite_strategy": "atomic"}
    )
    done = subprocess.run(
        command,
        input=feed([record(name, {"n": 1}) for name in names]),
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40)),
    )
    assert done.returncode == 0, done.stderr
    assert all(convex.rows(name) == [{"n": 1}] for name in names)


@every_strategy
def test_an_overwrite_that_would_drop_a_staged_index_is_refused(convex, strategy):
    staged = [{"indexDescriptor": "by_v", "fields": ["v"]}]
    convex.deployment.set_schema(declared("prices", stagedDbIndexes=staged))
    result = convex.write(PRICES, records("prices", rows([1])), {"overwrite_strategy": strategy})
    assert result.ok() if strategy == "merge" else 'staged index "by_v"' in result.config_error
    assert convex.rows("prices") == rows([1] * (strategy == "merge"))


def test_an_atomic_overwrite_names_the_record_whose_id_is_of_another_table(convex):
    (user,), (other,) = fill(convex, "users", [{}]), fill(convex, "others", [{}])
    convex.deployment.set_schema(declared("prices", {"by": {"type": "id", "tableName": "users"}}))
    messages = records("prices", [{"by": user}, {"by": other}])
    result = convex.write(PRICES, messages, {"overwrite_strategy": "atomic"})
    assert "on line 2 holds an id" in result.config_error
    assert other not in result.stdout.decode()

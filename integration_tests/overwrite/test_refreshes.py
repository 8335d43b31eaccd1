"""Airbyte's generations, in the scenarios that its own destinations are held to.

A cut attempt gets none of its states acknowledged, so the platform's retry sends all again.
"""

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, record, records, state, status, stream
from integration_tests.overwrite.sources import STRATEGIES, fill, generation, rows, store, whole


@pytest.fixture(params=STRATEGIES)
def sync(convex, request):
    def run(entry, messages, **more):
        return convex.write([entry], messages, {"overwrite_strategy": request.param}, **more)

    return run


def cut(sync, entry, data):
    result = sync(entry, [*records("t", data), state("t", 1)])
    assert "untouched" in result.error["message"]
    assert result.states == []


@pytest.mark.parametrize("old", [[], rows([1, 2])], ids=["no prior data", "prior data"])
def test_old_rows_go_only_when_an_interrupted_truncation_is_finished(convex, sync, old):
    sync(generation("t", 41, 0), whole("t", old)).ok()
    cut(sync, generation("t", 42), rows([1], 1))
    assert convex.rows("t") == old
    new = [*rows([1], 1), *rows([1], 2)]
    assert sync(generation("t", 42), [state("t", 1), *whole("t", new)]).ok().state_ids == [1]
    assert convex.rows("t") == new


def test_the_mode_may_change_after_a_cut(convex, sync):
    cut(sync, generation("t", 12, mode="append_dedup", key="id"), rows([42]))
    sync(generation("t", 13), whole("t", rows([43]))).ok()
    assert convex.rows("t") == rows([43])


def test_an_ordinary_sync_after_an_abandoned_refresh_loses_nothing(convex, sync):
    sync(generation("t", 41, 0), whole("t", rows([1, 2]))).ok()
    cut(sync, generation("t", 42), rows([1], 1))
    sync(generation("t", 43, 0), whole("t", rows([1, 2], 1))).ok()
    assert convex.rows("t") == [*rows([1, 2]), *rows([1, 2], 1)]


def test_a_clear_is_a_truncation_with_no_records(convex, sync):
    store(convex, "t", rows([1]))
    empty = {
        "type": "STATE",
        "state": {"type": "GLOBAL", "id": 1, "global": {"shared_state": None}},
    }
    assert sync(generation("t", 13), [empty, status("t", "COMPLETE")]).ok().state_ids == [1]
    assert convex.rows("t") == []


def test_no_data_and_no_truncation_changes_nothing(convex, sync):
    sync(generation("t", 0), whole("t", [])).ok()
    assert convex.tables() == []


def test_an_overwrite_may_change_the_columns_and_be_appended_to(convex, sync):
    sync(generation("t", 1, 0), whole("t", [{"a": 1, "b": 2}])).ok()
    sync(generation("t", 2), whole("t", [{"b": "2", "c": 3}])).ok()
    sync(generation("t", 2, 0, job=7), whole("t", [{"c": 4}])).ok()
    assert convex.rows("t") == [{"b": "2", "c": 3}, {"c": 4}]


def test_an_overwrite_with_deduplication_keeps_the_last_of_each_key(convex, sync):
    fill(convex, "t", rows([7, 7]))
    entry = generation("t", 5, mode="append_dedup", key="id")
    messages = [*records("t", rows([1, 2, 3])), deletion("t", id=2), *whole("t", rows([1], 1))]
    sync(entry, messages).ok()
    assert convex.rows("t", by="id") == [*rows([1], 1), *rows([3])]
    sync({**entry, "minimum_generation_id": 0}, whole("t", rows([3], 1))).ok()
    assert convex.rows("t", by="id") == rows([1, 3], 1)


@pytest.mark.parametrize("mode", ["append", "append_dedup"])
@pytest.mark.parametrize(
    ("again", "total"),
    [([], [1, 2]), ([2, 1], [1, 2]), ([2, 3], [1, 2, 3])],
    ids=["nothing", "everything", "a part and more"],
)
def test_a_retry_after_a_finished_refresh_keeps_the_table(convex, sync, mode, again, total):
    entry = generation("t", 13, mode=mode, key="id")
    sync(entry, [state("t", 1), *whole("t", rows([1, 2]))]).ok()
    sync(entry, whole("t", rows(again))).ok()
    assert convex.rows("t", by="id") == rows(total)


def test_retries_add_only_the_copies_of_a_record_that_the_table_lacks(convex):
    options = {"record_id_field": "rid"}
    for numbers, warns in (([1, 1, 2], False), ([1, 1, 1, 2], True), ([1, 1, 1, 2], False)):
        result = convex.write([generation("t", 13)], whole("t", rows(numbers)), options).ok()
        assert [row["id"] for row in convex.rows("t", by="id")] == numbers
        assert ("brought 1 record(s)" in result.warnings) is warns
        assert f"stored {len(numbers)}," in result.logs


def test_the_same_generation_of_another_job_truncates(convex, sync):
    sync(generation("t", 2, job=10), whole("t", rows([1]))).ok()
    sync(generation("t", 2, job=11), whole("t", rows([2]))).ok()
    assert convex.rows("t") == rows([2])
    (note,) = convex.rows("airbyte_generations")
    assert note == {"version": 1, "table": "t", "generation_id": 2, "sync_id": 11}


def test_no_refresh_counts_as_finished_until_all_of_the_job_is(convex):
    streams = [generation("a", 3), generation("b", 3)]
    first = convex.write(streams, [state("a", 1), *whole("a", rows([1])), record("b", {})])
    assert (first.code, first.states) == (1, [])
    convex.write(streams, [*whole("a", rows([1, 2])), *whole("b", [])]).ok()
    assert convex.rows("a") == rows([1, 2])


def test_many_streams_complete_together(convex):
    names = [f"t{n}" for n in range(21)]
    messages = [record(n, {"id": 1}) for n in names] + [status(n, "COMPLETE") for n in names]
    convex.write([generation(name, 42) for name in names], messages).ok()
    assert all(convex.rows(name) == [{"id": 1}] for name in names)


@pytest.mark.parametrize("options", [{"dialect": "ingress"}, {"export_enabled": False}])
def test_a_refresh_works_on_the_2023_api_and_on_the_free_plan(tmp_path, options):
    with Convex(tmp_path, **options) as convex:
        fill(convex, "t", rows([9]))
        for data in (rows([1]), []):
            convex.write([generation("t", 3)], whole("t", data)).ok()
            assert convex.rows("t") == rows([1])


@pytest.mark.parametrize(("env", "kept"), [({}, [1, 2]), ({"WORKER_JOB_ID": "1"}, [2])])
def test_ids_that_are_all_1_are_pyairbytes_except_on_the_platform(convex, env, kept):
    fill(convex, "t", rows([1]))
    convex.write([generation("t", 1, job=1)], whole("t", rows([2])), env=env).ok()
    assert convex.rows("t") == rows(kept)


def test_overwrite_is_honoured_whatever_the_ids_say(convex):
    for n in (1, 2):
        convex.write([generation("t", 5, mode="overwrite")], records("t", rows([n]))).ok()
        assert convex.rows("t") == rows([n])


def test_keeping_only_some_generations_is_refused(convex):
    assert "minimum_generation_id" in convex.write([generation("t", 5, 3)], []).config_error


def test_semilayer_rebuilds_only_after_complete(semilayer):
    streams = [generation("users", 4)]
    assert semilayer.write(streams, [record("users", {"id": 1})]).error
    assert semilayer.bodies() == []
    semilayer.write(streams, whole("users", [{"id": 1}])).ok()
    assert semilayer.bodies() == [{"mode": "full"}]


@pytest.mark.parametrize("entry", [generation("customers", 4), stream("customers", "overwrite")])
def test_on_backfill_a_clear_succeeds_and_an_overwrite_does_not(backfill, entry):
    result = backfill.write([entry], [state("customers", 1), status("customers", "COMPLETE")])
    assert "nothing was cleared" in result.ok().warnings
    assert result.state_ids == [1]
    result = backfill.write([entry], whole("customers", [{"id": 1, "name": "x"}]))
    assert "cannot be removed" in result.config_error
    assert backfill.ids("customers") == []

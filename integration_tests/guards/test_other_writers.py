"""Tables that something else has written too: the app, an older connector, or another job."""

import sys

import pytest

from destination_ingress import load
from destination_ingress.targets.convex.modes.replace import Swap
from destination_ingress.targets.convex.target import ConvexTarget
from integration_tests.guards.runs import (
    TAKE_OVER,
    append,
    merge,
    people,
    refusal,
    swap,
    upsert,
)
from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import records, stream
from integration_tests.harness.process import run
from integration_tests.overwrite.sources import fill
from integration_tests.shaping.syncs import sync


def job(convex, name, rows, namespace=None, **entry):
    """An upsert of the stream `name` into table "t"."""
    catalog = [stream(name, "append_dedup", "id", fields=list(rows[0]), namespace=namespace)]
    options = {"streams": [{"stream": name, "table": "t", **entry}]}
    return sync(convex, catalog, records(name, rows, namespace), options)


@pytest.mark.parametrize("appends_first", [False, True])
def test_a_key_of_the_same_name_does_not_make_the_apps_rows_ours(any_plan, appends_first):
    fill(any_plan, "t", people(*range(20)))
    append(any_plan, people(50) * appends_first).ok()
    rows = people(0, *range(30, 50), plan="free")
    assert "no record of writing" in refusal(any_plan, lambda: merge(any_plan, rows))
    merge(any_plan, rows, TAKE_OVER).ok()
    assert any_plan.rows("t", by="id") == rows


@pytest.mark.parametrize("rows", [people(*range(1, 21), new=1), people(7)], ids=["wider", "shrunk"])
def test_an_older_table_is_adopted_on_the_night_that_its_source_changes(convex, rows):
    fill(convex, "t", people(*range(20)))
    merge(convex, rows).ok()
    assert convex.rows("t", by="id") == rows


@pytest.mark.parametrize("is_recorded", [False, True])
def test_an_upsert_names_a_key_that_appends_have_repeated(any_plan, is_recorded):
    if is_recorded:
        upsert(any_plan, people(1, 2)).ok()
        append(any_plan, people(2)).ok()
    else:
        fill(any_plan, "t", people(1, 2, 2))
    assert "the key [2] twice" in refusal(any_plan, lambda: upsert(any_plan, people(2, 3)))
    merge(any_plan, people(1, 2), TAKE_OVER).ok()
    upsert(any_plan, people(2, 3)).ok()
    assert any_plan.rows("t", by="id") == people(1, 2, 3)


@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_source_erases_no_column_that_another_job_stored(tmp_path, is_loaded):
    with Convex(tmp_path, with_ingress=True) as convex:
        if is_loaded:
            load(people(1), "t", key="id", config=convex.config())
        else:
            job(convex, "names", people(1)).ok()
        name, prices = "t" if is_loaded else "prices", [{"id": 1, "price": 2}]
        message = refusal(convex, lambda: job(convex, name, prices))
        assert '"name"' in message and "partial_records" in message
        job(convex, name, prices, partial_records=True).ok()
        assert convex.rows("t") == people(1, price=2)


def test_two_jobs_share_a_table_while_neither_erases_a_column(any_plan):
    job(any_plan, "eu", people(1, vat=1)).ok()
    job(any_plan, "us", people(2, state="NY")).ok()
    job(any_plan, "eu", people(1, vat=2)).ok()
    load(people(3), "t", key="id", config=any_plan.config())
    assert any_plan.rows("t") == [*people(1, vat=2), *people(2, state="NY"), *people(3)]


@pytest.mark.parametrize("key", ["id", [["id"], ["name"]]])
@pytest.mark.parametrize("write", [merge, upsert])
def test_a_row_whose_key_is_null_is_the_apps(any_plan, write, key):
    own = [{"id": None, "name": None}, {"id": None, "name": None, "owner": "Ada"}]
    write(any_plan, people(1), key=key).ok()
    fill(any_plan, "t", own)
    write(any_plan, people(1, new=1), key=key).ok()
    assert any_plan.rows("t") == [*people(1, new=1), *own]


def test_a_merge_deletes_a_key_with_a_null_part_only_if_the_source_sends_such_keys(convex):
    key, half = [["id"], ["name"]], {"id": 2, "name": None}
    merge(convex, people(1), key=key).ok()
    fill(convex, "t", [half])
    assert "[2, null]" in refusal(convex, lambda: merge(convex, people(1), key=key))
    merge(convex, [*people(1), half], key=key).ok()
    merge(convex, people(1), key=key).ok()
    assert convex.rows("t") == people(1)
    assert "missing_key" in refusal(convex, lambda: merge(convex, [{"v": 1}], key=key))


def test_a_correction_from_a_file_does_not_stop_the_nightly_sync(convex):
    def nightly():
        entry = stream("t", "append_dedup", "id", namespace="shop")
        sync(convex, [entry], records("t", people(1), "shop")).ok()

    nightly()
    load(people(2), "shop_t", key="id", config=convex.config())
    nightly()
    assert convex.rows("shop_t") == people(1, 2)


@pytest.mark.parametrize("is_the_streams", [True, False])
def test_a_first_sync_does_not_double_a_table_that_has_no_record(convex, is_the_streams):
    fill(convex, "t", people(1, 2) if is_the_streams else people(8, 9))

    def write(target=None):
        command = convex.command([stream("t")], target)
        state = ["--save-state", str(convex.folder / "state.json")]
        return run([*command, *state], records("t", people(1, 2, 3)))

    if is_the_streams:
        assert "would get them twice" in refusal(convex, write)
    write({"unsure_append": "append_all"} if is_the_streams else None).ok()
    assert len(convex.rows("t")) == 5


def test_a_row_that_the_app_adds_during_an_append_stays_the_apps(any_plan, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ConvexTarget, "finish", lambda *_: fill(any_plan, "t", people(9)))
        append(any_plan, people(1)).ok()
    assert "no record of writing" in refusal(any_plan, lambda: swap(any_plan, people(1)))


@pytest.mark.parametrize("has_landed", [False, True])
def test_after_a_killed_swap_a_rerun_works_and_the_apps_row_stays(
    any_plan, monkeypatch, has_landed
):
    replace = Swap.replace

    def killed():
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(Swap, "replace", lambda *a: sys.exit(has_landed and replace(*a)))
            swap(any_plan, people(*range(5)))

    swap(any_plan, people(1)).ok()
    killed()
    swap(any_plan, people(1)).ok()
    killed()
    fill(any_plan, "t", people(9))
    assert "no record of writing" in refusal(any_plan, lambda: swap(any_plan, people(1)))


def test_a_merge_on_the_2023_api_mirrors_the_source(tmp_path):
    with Convex(tmp_path, dialect="ingress") as convex:
        for rows in (people(1, gone=1), people(1), []):
            merge(convex, rows).ok()
            assert convex.rows("t") == rows
        assert "repeats" in merge(convex, people(1) + people(1, n=2), dry_run=True).config_error

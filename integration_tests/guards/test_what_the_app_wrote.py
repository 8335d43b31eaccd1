"""The app's rows, fields and references outlive every run that has not taken the table over."""

import pytest

from destination_ingress import ConfigError, load
from integration_tests.guards.runs import (
    TAKE_OVER,
    append,
    clear,
    ids,
    load_file,
    merge,
    people,
    refer_to_t,
    refusal,
    schema,
    swap,
    upsert,
)
from integration_tests.harness.convex import Convex
from integration_tests.harness.server import answer
from integration_tests.overwrite.sources import fill

NUMBER, TEXT, BOOLEAN = ({"type": kind} for kind in ("number", "string", "boolean"))
STARRED = schema(t={"id": NUMBER, "name": TEXT, "starred": BOOLEAN})


def test_a_merge_leaves_the_apps_row_and_every_id(any_plan):
    for count in (1, 2):  # Rows of one run arrive in any order.
        merge(any_plan, people(1, 2)[:count]).ok()
    fill(any_plan, "t", [{"note": "the app's"}])
    staying = [row["_id"] for row in any_plan.deployment.rows("t") if row.get("id") != 2]
    merge(any_plan, people(1, 3)).ok()
    assert any_plan.rows("t") == [*people(1), {"note": "the app's"}, *people(3)]
    assert ids(any_plan)[:2] == staying


def test_a_key_that_is_there_twice_is_named(convex):
    merge(convex, people(1, 2)).ok()
    fill(convex, "t", people(2))
    assert "the key [2] twice" in refusal(convex, lambda: merge(convex, people(1, 2)))


@pytest.mark.parametrize("replace", [swap, clear])
def test_a_table_that_others_refer_to_is_replaced_only_while_nothing_can_dangle(convex, replace):
    refer_to_t(convex)
    for _ in range(2):
        replace(convex, people(1)).ok()
    fill(convex, "notes", [{"of": ids(convex)[0]}])
    message = refusal(convex, lambda: replace(convex, people(2)))
    assert '"notes"' in message and "--take-over" in message
    replace(convex, people(2), TAKE_OVER).ok()
    assert convex.rows("t") == people(2)


@pytest.mark.parametrize("overwrite", [merge, swap, clear])
@pytest.mark.parametrize("own", [{"name": "Ada"}, {"id": 1, "name": "Ada", "token": "x"}])
def test_a_table_of_the_apps_is_overwritten_only_when_taken_over(convex, overwrite, own):
    fill(convex, "t", [own])
    assert "--take-over" in refusal(convex, lambda: overwrite(convex, people(1)))
    overwrite(convex, people(1), TAKE_OVER).ok()
    overwrite(convex, people(2)).ok()
    assert convex.rows("t") == people(2)


def test_the_flag_takes_over_the_tables_of_its_run(convex):
    fill(convex, "users", [{"email": "ada@example.com"}])
    flags = ["id,name\n1,Bo\n", "--mode", "overwrite"]
    code, words, result = load_file(convex, *flags, name="users.csv")
    assert (code, result["ok"], "--take-over" in words) == (1, False, True)
    assert load_file(convex, *flags, "--take-over", name="users.csv")[0] == 0
    assert convex.rows("users") == [{"id": 1, "name": "Bo"}]


@pytest.mark.parametrize("first", [swap, append])
@pytest.mark.parametrize("deletes_one", [False, True])
def test_a_row_that_looks_like_ours_is_still_the_apps(any_plan, first, deletes_one):
    first(any_plan, people(1, 2)).ok()
    if deletes_one:
        any_plan.deployment.delete(ids(any_plan)[0])
    fill(any_plan, "t", people(3))
    assert "no record of writing" in refusal(any_plan, lambda: swap(any_plan, people(1)))


@pytest.mark.parametrize("is_before", [True, False])
def test_appending_to_a_table_of_the_apps_works_and_does_not_make_it_ours(convex, is_before):
    append(convex, people(1) * (not is_before)).ok()
    fill(convex, "t", [{"name": "the app's"}])
    append(convex, people(2)).ok()
    assert convex.rows("t")[-2:] == [{"name": "the app's"}, *people(2)]
    assert "no record of writing" in refusal(convex, lambda: swap(convex, people(1)))


@pytest.mark.parametrize("write", [upsert, merge, swap])
@pytest.mark.parametrize("declared", [None, STARRED], ids=["no schema", "schema"])
def test_one_field_of_the_app_on_one_row_is_never_erased(any_plan, write, declared):
    any_plan.deployment.set_schema(declared)
    rows = people(*range(300))
    for _ in range(2):
        write(any_plan, rows).ok()
    any_plan.deployment.patch(ids(any_plan)[170], {"starred": True})
    message = refusal(any_plan, lambda: write(any_plan, people(*range(300), name="new")))
    assert '"starred"' in message and "--take-over" in message
    write(any_plan, rows, TAKE_OVER).ok()
    assert any_plan.rows("t", by="id") == rows


def test_a_field_on_the_apps_own_row_stops_no_upsert(any_plan):
    upsert(any_plan, people(1)).ok()
    fill(any_plan, "t", [{"starred": True}])
    upsert(any_plan, people(1, 2)).ok()
    assert len(any_plan.rows("t")) == 3


def test_a_name_that_no_shape_can_describe_hides_no_field_of_the_apps(convex):
    upsert(convex, [{"id": 1, "unit price": 2}]).ok()
    convex.deployment.patch(*ids(convex), {"starred": True})
    assert '"starred"' in refusal(convex, lambda: upsert(convex, [{"id": 1, "unit price": 3}]))


def test_an_upsert_of_fewer_columns_erases_none(any_plan):
    config = any_plan.config()
    load(people(1, price=2), "t", key="id", config=config)
    with pytest.raises(ConfigError, match='"name", which the input lacks'):
        load([{"id": 1, "price": 3}], "t", key="id", config=config)
    code, words, _ = load_file(any_plan, "id,price\n1,3\n", "--key", "id")
    assert (code, '"name"' in words, any_plan.rows("t")) == (1, True, people(1, price=2))
    load([{"id": 1, "price": 3}], "t", key="id", mode="overwrite", config=config)
    load([{"id": 1, "price": 4}], "t", key="id", config=config)
    assert any_plan.rows("t") == [{"id": 1, "price": 4}]


def test_two_streams_do_not_share_a_table_by_accident(convex):
    assert load_file(convex, "n\n1\n", "--mode", "overwrite", name="C++.csv")[0] == 0
    code, words, _ = load_file(convex, "n\n2\n", "--mode", "overwrite", name="C#.csv")
    assert (code, '"C++"' in words, convex.rows("source_c")) == (1, True, [{"n": 1}])


@pytest.mark.parametrize("write", [upsert, merge, swap, clear])
def test_columns_come_and_go_at_the_source(any_plan, write):
    for extra in ({}, {"a": 1}, {"b": 2}, {}, {"a": None}):
        write(any_plan, people(1, **extra)).ok()
        assert any_plan.rows("t") == people(1, **extra)


@pytest.mark.parametrize("write", [upsert, merge, swap, clear])
def test_a_table_of_the_published_connector_is_adopted(any_plan, write):
    fill(any_plan, "t", [{"id": 1, "source_id": "a", "listed": 1}, {"id": 2, "source_id": "b"}])
    rows = [{"id": n, "_id": "c"} for n in (1, 2)]
    write(any_plan, rows[:1], fields=["id", "_id", "listed"]).ok()
    write(any_plan, rows, fields=["id", "_id"]).ok()
    assert any_plan.rows("t", by="id") == [{"id": n, "source_id": "c"} for n in (1, 2)]


def test_the_fields_of_a_failed_run_are_known_to_be_ours(convex):
    upsert(convex, people(1)).ok()
    convex.server.fail(convex.write_route, lambda request, forward: forward() and answer(401)(0, 0))
    assert upsert(convex, people(1, new=1)).error
    assert convex.rows("t") == people(1, new=1)
    upsert(convex, people(1)).ok()
    assert convex.rows("t") == people(1)


@pytest.mark.parametrize("overwrite", [swap, lambda c, rows: merge(c, rows * 2 + people(1, n=1))])
def test_a_merged_table_is_never_swapped_unasked(convex, overwrite):
    merge(convex, people(1)).ok()
    assert "kept its _ids" in refusal(convex, lambda: overwrite(convex, people(1)))
    swap(convex, people(2), {"overwrite_strategy": "atomic"}).ok()
    assert convex.rows("t") == people(2)


@pytest.mark.parametrize(
    ("kind", "cure"),
    [({"can_view_data": False}, "deployment:data:view"), ({"dialect": "ingress"}, "Upgrading")],
)
def test_where_nothing_can_be_remembered_a_sync_runs_and_says_what_is_off(tmp_path, kind, cure):
    with Convex(tmp_path, **kind) as convex:
        for result in (convex.check(), *(run(convex, people(1)) for run in (upsert, merge, swap))):
            assert "guards are off" in result.ok().warnings and cure in result.warnings
        assert "nothing proves" in refusal(convex, lambda: swap(convex, [], is_proved=False))
        assert (convex.tables(), convex.rows("t")) == (["t"], people(1))


@pytest.mark.parametrize("write", [append, upsert, merge, swap])
def test_no_guard_pages_through_a_table_and_the_columns_are_asked_for_once(convex, write):
    write(convex, people(1, 2)).ok()
    convex.server.requests.clear()
    write(convex, people(1, 2)).ok()
    queries = [request.json() for request in convex.server.received("api/query")]
    assert not [query for query in queries if query["args"].get("table") == "t"]
    assert len(convex.server.received("get_table_column_names")) <= 1
    assert len(convex.server.received("get_schema")) == 1
    assert bool(convex.server.received("data/sync")) is (write in (merge, swap))

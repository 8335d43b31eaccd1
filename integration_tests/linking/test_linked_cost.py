"""A night of linked tables reads little, and its references stay right."""

import re

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion
from integration_tests.harness.messages import stream as entry
from integration_tests.linking.apps import (
    NUMBER,
    TEXT,
    array,
    declare,
    followed,
    id_of,
    ids,
    optional,
    send,
    shape,
)
from integration_tests.overwrite.test_cost import table
from integration_tests.shaping.syncs import sync

GOES_ON = {"on_invalid_record": "continue"}
PARENT = shape(id=NUMBER, text=TEXT)
CHILD = shape(id=NUMBER, text=TEXT, p=id_of("p"))


def parents(keys):
    return [
        {"id": key, "text": row["text"]} for key, row in zip(keys, table(len(keys)), strict=True)
    ]


def children(rows):
    return [row | {"p": row["id"]} for row in rows]


def metered(result):
    return int(re.search(r"about ([\d,]+) metered", result.ok().logs)[1].replace(",", ""))


def size(convex, *tables):
    return sum(len(str(row)) for name in tables for row in convex.deployment.rows(name))


@pytest.mark.parametrize("has_deltas", [True, False])
def test_a_night_with_a_hundredth_changed_reads_neither_table_but_a_free_plans_parent(
    tmp_path, has_deltas
):
    with Convex(tmp_path, export_enabled=has_deltas) as convex:
        declare(convex, p=PARENT, c=CHILD)
        rows = parents(range(1500))
        send(convex, "overwrite", p=rows, c=children(rows)).ok()
        for night in (1, 2):
            edited = [row | {"text": row["text"][::-1]} for row in rows[5:10]]
            rows = [*rows[10:], *edited, *parents(range(2000 * night, 2000 * night + 5))]
            used = metered(send(convex, "overwrite", p=rows, c=children(rows)))
            assert used < size(convex, "p", "c") * 0.05 + size(convex, "p") * (not has_deltas)
            assert followed(convex, "c", "p") == {row["id"]: row["id"] for row in rows}


def swap_two_keys(convex, id_of_key):
    convex.deployment.patch(id_of_key[1], {"id": 2.0})
    convex.deployment.patch(id_of_key[2], {"id": 1.0})


def make_again(convex, id_of_key):
    convex.deployment.delete(id_of_key[1])
    convex.deployment.insert("p", {"id": 1.0, "text": ""})


def edit_most(convex, id_of_key):
    for key in range(3, 100):
        convex.deployment.patch(id_of_key[key], {"text": ""})
    make_again(convex, id_of_key)


def replace_the_table(convex, _):
    running = convex.deployment.begin_import("p")
    running.add(convex.rows("p"))
    running.finish()


def lose_a_part(convex, id_of_key):
    (part,) = [row for row in convex.deployment.rows("airbyte_ids") if row["part"]]
    convex.deployment.delete(part["_id"])


def forget_the_history(convex, id_of_key):
    make_again(convex, id_of_key)
    convex.deployment.pass_time(days=30)
    convex.deployment.expire_history()


@pytest.mark.parametrize(
    "touch",
    [swap_two_keys, make_again, edit_most, replace_the_table, lose_a_part, forget_the_history],
)
def test_saved_ids_follow_whatever_touched_the_parent(convex, touch):
    declare(convex, p=PARENT, c=CHILD)
    rows = parents(range(200))
    send(convex, p=rows, c=children(rows[:3])).ok()
    touch(convex, ids(convex, "p"))
    for _ in range(2):
        used = metered(send(convex, c=children(rows[:3])))
        assert followed(convex, "c", "p") == {0: 0, 1: 1, 2: 2}
    assert used < size(convex, "p") * 0.2
    assert len(convex.rows("airbyte_ids")) == 2


def test_saved_ids_know_a_row_that_is_gone_or_repeated_and_a_dry_run_saves_none(convex):
    declare(convex, p=PARENT, c=CHILD)
    rows = parents(range(201))
    send(convex, p=rows).ok()
    send(convex, options={"dry_run": True}, c=children(rows[:1])).ok()
    assert convex.rows("airbyte_ids") == []
    send(convex, c=children(rows[:1])).ok()
    convex.deployment.delete(ids(convex, "p")[1])
    convex.deployment.insert("p", {"id": 2.0, "text": ""})
    for _ in range(2):
        send(convex, options=GOES_ON, c=children(rows[:4])).ok()
        assert followed(convex, "c", "p") == {0: 0, 3: 3}


@pytest.mark.parametrize("stars", [0, 1, 3])
@pytest.mark.parametrize("by", ["a merge", "a delete"])
def test_an_index_spares_reading_the_table_that_refers_to_a_deleted_row(app, stars, by):
    declare(app, p=PARENT, likes=shape(id=id_of("p"), text=TEXT))
    rows = parents(range(4))
    send(app, "overwrite", p=rows).ok()
    for key in [0] * stars + [1] * 99:
        app.deployment.insert("likes", {"id": ids(app, "p")[key], "text": rows[0]["text"]})
    if by == "a merge":
        result = send(app, "overwrite", p=rows[1:])
    else:
        result = sync(app, [entry("p", "append_dedup", "id")], [deletion("p", id=0)])
    assert (f"dangling {stars}," in result.logs) is bool(stars)
    assert (metered(result) < size(app, "likes") / 2) is (stars < 2)


def test_an_index_on_an_array_is_not_asked(app):
    declare(app, p=PARENT, lists=shape(id=array(id_of("p"))))
    send(app, "overwrite", p=parents(range(3))).ok()
    app.deployment.insert("lists", {"id": list(ids(app, "p").values())})
    assert "dangling 1," in send(app, "overwrite", p=parents(range(2))).ok().logs


@pytest.fixture
def free_plan_with_a_stray_row(tmp_path):
    """The count is as the digest has it, so the merge finds the row only at its end."""
    with Convex(tmp_path, export_enabled=False) as convex:
        declare(convex, p=shape(id=NUMBER, text=TEXT, boss=optional(id_of("p"))), c=CHILD)
        convex.parents = [row | {"boss": 0} for row in parents(range(120))]
        for _ in range(2):
            send(convex, "overwrite", p=convex.parents).ok()
        convex.deployment.delete(ids(convex, "p")[50])
        convex.deployment.insert("p", {"id": 999.0, "text": ""})
        yield convex


def test_a_merge_that_has_to_look_again_keeps_its_cycle(free_plan_with_a_stray_row):
    convex, new = free_plan_with_a_stray_row, {300: 301, 301: 300}
    rows = [{"id": key, "text": "", "boss": boss} for key, boss in new.items()]
    send(convex, "overwrite", p=convex.parents + rows).ok()
    assert followed(convex, "p", "boss") == dict.fromkeys(range(120), 0) | new


def test_no_child_points_at_a_row_that_such_a_merge_deletes(free_plan_with_a_stray_row):
    convex, rows = free_plan_with_a_stray_row, children(parents([1, 999]))
    send(convex, "overwrite", options=GOES_ON, p=convex.parents, c=rows).ok()
    assert followed(convex, "c", "p") == {1: 1}


def test_a_night_after_a_second_pass_is_as_cheap(convex):
    declare(convex, p=shape(id=NUMBER, text=TEXT, boss=optional(id_of("p"))))
    rows = [row | {"boss": 0} for row in parents(range(300))]
    for key in (1000, 2000, 3000):
        rows[key // 1000] |= {"boss": key}
        rows.append({"id": key, "text": "", "boss": key})
        used = metered(send(convex, "overwrite", p=rows))
        assert followed(convex, "p", "boss") == {row["id"]: row["boss"] for row in rows}
    assert used < size(convex, "p") * 0.2


def test_no_digest_vouches_for_a_record_that_a_second_pass_refused(convex):
    boss = optional(id_of("p"))
    declare(convex, p=shape(id=NUMBER, text=TEXT, boss=boss, other=optional(id_of("q"))))
    rows = [row | {"boss": 0} for row in parents(range(120))]
    send(convex, "overwrite", p=rows).ok()
    refused = {"id": 500, "text": "", "other": ids(convex, "p")[0]}  # Only Convex can tell.
    night = [*rows[:-1], rows[-1] | {"boss": 500}, refused]
    send(convex, "overwrite", options=GOES_ON, p=night).ok()
    assert followed(convex, "p", "boss")[119] == 0
    send(convex, "overwrite", p=[*rows[:-1], rows[-1] | {"boss": None}]).ok()
    assert followed(convex, "p", "boss")[119] is None

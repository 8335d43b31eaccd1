"""A nightly merge reads and sends little, and still puts right whatever else touched the table."""

import random
import uuid

import pytest

from destination_ingress import load
from integration_tests.guards.runs import ids, merge, refusal, schema, upsert
from integration_tests.harness.convex import Convex
from integration_tests.harness.server import answer
from integration_tests.overwrite.sources import fill

TEXT = {"type": "string"}
STRICT = schema(t={"id": TEXT, "text": TEXT})
READS = ("/api/query", "data/sync", "list_snapshot", "document_deltas")


def table(count, seed=0):
    rng = random.Random(seed)
    return [
        {"id": str(uuid.UUID(int=rng.getrandbits(128))), "text": rng.randbytes(500).hex()}
        for _ in range(count)
    ]


def changed(rows, share, seed=1):
    """That share of the rows is edited, added or gone."""
    third = max(1, int(len(rows) * share / 3))
    news = table(2 * third, seed)
    edited = [{**row, "text": new["text"]} for row, new in zip(rows[:third], news, strict=False)]
    return [*rows[2 * third :], *edited, *news[third:]]


class Traffic:
    """The bytes of every request and reply, as the server sees them."""

    def __init__(self, convex):
        self.total = self.read = 0
        convex.server.heal()
        convex.server.fail_with("/api/", iter(lambda: self._count, None))

    def _count(self, request, forward):
        reply = forward()
        self.total += len(request.body) + len(reply[2])
        self.read += len(reply[2]) * request.path.endswith(READS)
        return reply


@pytest.fixture(params=[True, False], ids=["deltas", "free plan"])
def plan(tmp_path, request):
    with Convex(tmp_path, export_enabled=request.param) as convex:
        convex.has_deltas = request.param
        if not request.param:
            convex.deployment.set_schema(STRICT)
        yield convex


def holds(convex, rows):
    return convex.rows("t", by="id") == sorted(rows, key=lambda row: row["id"])


def test_a_night_with_a_hundredth_changed_costs_a_twentieth_of_the_table(plan):
    rows, config = table(3000), plan.config()
    load(rows, "t", key="id", mode="overwrite", config=config)
    size = sum(len(str(row)) for row in plan.deployment.rows("t"))
    for night in (1, 2):
        rows, before = changed(rows, 0.01, night), set(ids(plan))
        foreseen = load(rows, "t", key="id", mode="overwrite", config=config, dry_run=True)
        traffic = Traffic(plan)
        summary = load(rows, "t", key="id", mode="overwrite", config=config)
        assert (traffic.total if plan.has_deltas else traffic.read) < size * 0.05
        assert (summary.stored, summary.unchanged, summary.deleted) == (3000, 2980, 10)
        assert (foreseen.stored, foreseen.unchanged, foreseen.deleted) == (3000, 2980, 10)
        assert summary.metered_bytes == traffic.read == pytest.approx(foreseen.metered_bytes, 0.2)
        assert holds(plan, rows) and len(before - set(ids(plan))) == 10


def edit(convex):
    convex.deployment.patch(ids(convex)[50], {"text": "edited"})


def delete(convex):
    convex.deployment.delete(ids(convex)[50])


def add(convex):
    fill(convex, "t", [{"id": "the app's", "text": ""}])


def rekey(convex):
    convex.deployment.patch(ids(convex)[50], {"id": "another"})


def delete_and_add(convex):
    delete(convex)
    add(convex)


def replace_the_table(convex):
    running = convex.deployment.begin_import("t")
    running.add([{**row, "text": "imported"} for row in convex.rows("t")])
    running.finish()


def lose_the_digest(convex):
    convex.deployment.delete(convex.deployment.rows("airbyte_digests")[0]["_id"])
    edit(convex)


def another_run(convex):
    upsert(convex, [{**convex.rows("t")[50], "text": "newer"}, *table(1, seed=9)]).ok()


@pytest.mark.parametrize(
    "touch",
    [edit, delete, add, rekey, delete_and_add, replace_the_table, lose_the_digest, another_run],
)
def test_whatever_touched_the_table_between_two_merges_is_put_right(plan, touch):
    rows = table(120)
    merge(plan, rows).ok()
    assert plan.rows("airbyte_digests")
    touch(plan)
    for _ in range(2):
        merge(plan, rows := changed(rows, 0.05)[: len(rows) - 1]).ok()
        assert holds(plan, rows)


@pytest.mark.parametrize("touch", [edit, delete, delete_and_add])
def test_so_is_what_touched_it_during_a_merge(plan, touch):
    def and_touch(_request, forward):
        reply = forward()
        touch(plan)
        return reply

    rows = table(120)
    merge(plan, rows).ok()
    plan.server.fail(plan.write_route, and_touch)
    for _ in range(2):
        merge(plan, changed(rows, 0.05)).ok()
    assert holds(plan, changed(rows, 0.05))


def test_a_failed_night_and_an_old_cursor_cost_only_a_full_read(plan):
    rows = table(120)
    merge(plan, rows).ok()
    plan.server.fail(plan.write_route, None, answer(401))
    assert merge(plan, changed(rows, 0.3)).error
    merge(plan, rows).ok()
    assert holds(plan, rows)
    plan.deployment.pass_time(days=30)
    plan.deployment.expire_history()
    merge(plan, changed(rows, 0.1)).ok()
    assert holds(plan, changed(rows, 0.1))


def test_a_digest_hides_no_field_of_the_apps_and_no_short_input(convex):
    merge(convex, rows := table(300)).ok()
    assert "from 300 rows to 110" in refusal(
        convex, lambda: merge(convex, rows[:110], is_proved=False)
    )
    convex.deployment.patch(ids(convex)[0], {"starred": True})
    assert '"starred"' in refusal(convex, lambda: merge(convex, changed(rows, 0.1)))


def test_the_digest_stays_the_size_of_its_table_and_holds_no_value(convex):
    rows = table(120)
    for night in range(8):
        merge(convex, rows := changed(rows, 0.08, night + 1)).ok()
        assert holds(convex, rows)
        assert len(str(convex.rows("airbyte_digests"))) < 8000


def test_where_no_list_of_columns_can_tell_an_upsert_reads_only_what_changed(convex):
    rows = [{**row, "unit price": 1} for row in table(200)]
    for some in (rows, rows[:1]):
        upsert(convex, some).ok()
    traffic = Traffic(convex)
    upsert(convex, [{**rows[0], "text": ""}]).ok()
    assert traffic.read < 10_000
    convex.deployment.patch(ids(convex)[7], {"starred": True})
    assert '"starred"' in refusal(convex, lambda: upsert(convex, rows[:1]))

"""Random graphs of tables, with cycles, late parents, deletes, and an app that writes meanwhile."""

import random
import re
import threading
from itertools import count

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import deletion, record, status, stream
from integration_tests.harness.server import lose_reply
from integration_tests.linking.apps import (
    NULL,
    NUMBER,
    array,
    declare,
    id_of,
    optional,
    shape,
    union,
)
from integration_tests.shaping.syncs import sync

KEYS = range(1, 7)  # Every table also always has the key 0, so no run rejects all its records.
VALIDATORS = {
    "required": lambda id: id,
    "optional": optional,
    "nullable": lambda id: union(id, NULL),
    "array": array,
}


def as_list(value):
    return value if isinstance(value, list) else [] if value is None else [value]


class World:
    def __init__(self, convex, rng):
        self.convex, self.rng = convex, rng
        self.tables = [f"t{n}" for n in range(rng.randint(1, 4))]
        self.fields = {table: self._draw_fields(n) for n, table in enumerate(self.tables)}
        self.rows = {table: {} for table in self.tables}  # The record that each row should mirror.
        self.owners = {}  # The table and key of every id that has been given out.
        self.stars = {}
        self.target = {}
        self._lock = threading.Lock()
        self._versions = count()
        self.is_declared = rng.random() < 0.7
        self._link()

    def _draw_fields(self, number):
        """A required reference leads to an earlier table, so that some order can satisfy all."""
        fields = {}
        for n in range(self.rng.randint(0, 3)):
            parent = self.rng.randrange(len(self.tables))
            kinds = [kind for kind in VALIDATORS if kind != "required" or parent < number]
            fields[f"to{n}"] = (self.tables[parent], self.rng.choice(kinds))
        return fields

    def _link(self):
        if self.is_declared:
            documents = {
                table: shape(
                    id=NUMBER,
                    version=NUMBER,
                    stars=optional(NUMBER),
                    **{name: VALIDATORS[kind](id_of(to)) for name, (to, kind) in fields.items()},
                )
                for table, fields in self.fields.items()
            }
            declare(self.convex, indexed=self.rng.random() < 0.5, **documents)
        else:
            self.target["streams"] = [
                {
                    "stream": table,
                    "fields": [{"source": n, "references": to} for n, (to, _) in fields.items()],
                }
                for table, fields in self.fields.items()
            ]

    def stored(self, table):
        return {int(row["id"]): row for row in self.convex.deployment.rows(table)}

    def star(self):
        with self._lock:
            table = self.rng.choice(self.tables)
            if rows := [row for row in self.stored(table).values() if row["_id"] in self.owners]:
                id = self.rng.choice(rows)["_id"]
                self.stars[id] = self.stars.get(id, 0.0) + 1
                self.convex.deployment.patch(id, {"stars": self.stars[id]})

    def meanwhile(self, request, forward):
        """Without a schema, nothing could tell of a field that first appears in mid-run."""
        if self.is_declared:
            self.star()
        with self._lock:
            return lose_reply(request, forward) if self.rng.random() < 0.05 else forward()

    def _draw_record(self, table, key):
        def value():
            drawn = self.rng.choice([0, 0, 0, *KEYS]) if key else 0
            return str(drawn) if self.rng.random() < 0.2 else drawn

        data = {"id": key, "version": next(self._versions)}
        for name, (_, kind) in self.fields[table].items():
            is_null = kind != "required" and self.rng.random() < 0.3
            many = [value() for _ in range(self.rng.randint(0, 2))]
            data[name] = many if kind == "array" else None if is_null else value()
        return data

    def _parents(self, table, data):
        fields = self.fields[table].items()
        return {(to, int(key)) for name, (to, _) in fields for key in as_list(data[name])}

    def run(self, *, is_first):
        rng, before = self.rng, {table: self.stored(table) for table in self.tables}
        chosen = [t for t in self.tables if is_first or rng.random() < 0.7] or self.tables
        streams, messages, sent, going = [], [], {}, set()
        for table in rng.sample(chosen, len(chosen)):
            mode = rng.choice(["append_dedup", "overwrite"])
            fields = ["id", "version", *self.fields[table]]
            streams.append(stream(table, mode, "id", fields=fields))
            for key in [0, *KEYS]:
                if not key or rng.random() < 0.7:
                    is_same = key in self.rows[table] and rng.random() < 0.4
                    data = self.rows[table][key] if is_same else self._draw_record(table, key)
                    sent[table, key] = data
                    messages += [record(table, data)] * rng.choice([1, 1, 2])
                elif mode == "overwrite":
                    going.add((table, key))
                elif rng.random() < 0.5:
                    going.add((table, key))
                    messages.append(deletion(table, id=key))
        rng.shuffle(messages)
        messages += [status(table, "COMPLETE") for table in chosen]
        options = {"on_invalid_record": "continue", "in_blocks": rng.random() < 0.5}
        result = sync(self.convex, streams, messages, self.target, **options)
        result.ok()
        self._expect(sent, going, before)
        self._check(before, result, going)

    def _expect(self, sent, going, before):
        """A record is valid if its parents stay or come, or its row already points at them."""
        held = {(table, key) for table in self.tables for key in before[table]}

        def points_at(child, parent):
            row, target = before[child[0]].get(child[1], {}), before[parent[0]].get(parent[1])
            values = [each for name in self.fields[child[0]] for each in as_list(row.get(name))]
            return target and target["_id"] in values

        valid, count_before = set(sent), None
        while len(valid) != count_before:
            alive, count_before = (held - going) | valid, len(valid)
            valid = {
                child
                for child in valid
                if all(
                    p in alive or points_at(child, p) for p in self._parents(child[0], sent[child])
                )
            }
        for table, key in valid:
            self.rows[table][key] = sent[table, key]
        for table, key in going:
            self.rows[table].pop(key, None)

    def _check(self, before, result, going):
        after = {table: self.stored(table) for table in self.tables}
        live = {row["_id"]: (table, key) for table in after for key, row in after[table].items()}
        assert len(live) == sum(len(self.convex.deployment.rows(table)) for table in after)
        self.owners |= live
        for table, rows in after.items():
            versions = {key: data["version"] for key, data in self.rows[table].items()}
            assert {key: row["version"] for key, row in rows.items()} == versions
            for key, row in rows.items():
                assert row["_id"] == before[table].get(key, row)["_id"]
                assert row.get("stars") == self.stars.get(row["_id"])
                for name, (to, _) in self.fields[table].items():
                    named = [(to, int(each)) for each in as_list(self.rows[table][key][name])]
                    assert [self.owners[id] for id in as_list(row.get(name))] == named
        for parent in {table for table, key in going if key in before[table]}:
            deleted = {row["_id"] for row in before[parent].values()} - live.keys()
            dangling = sum(
                any(
                    id in deleted
                    for name, (to, _) in self.fields[table].items()
                    for id in as_list(row.get(name))
                    if to == parent
                )
                for table, rows in after.items()
                for row in rows.values()
            )
            told = re.search(
                f'Summary of stream "{parent}".*?(?:dangling (\\d+)|$)', result.logs, re.M
            )
            assert int(told[1] or 0) == dangling


@pytest.mark.parametrize("seed", range(14))
def test_following_each_stored_id_gives_the_row_that_the_key_named(tmp_path, seed):
    rng = random.Random(seed)
    with Convex(tmp_path, with_ingress=True, export_enabled=rng.random() < 0.5) as convex:
        world = World(convex, rng)
        for route in ("mutation", convex.write_route):
            convex.server.fail_with(route, iter(lambda: world.meanwhile, None))
        for night in range(4):
            world.run(is_first=not night)
            world.star()

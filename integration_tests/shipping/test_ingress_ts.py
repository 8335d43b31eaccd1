"""One set of cases for ingress.ts under convex-test, and for `local-convex --with-ingress`."""

import json
import re
import shutil
from contextlib import closing
from importlib.resources import files
from pathlib import Path

import pytest

from integration_tests.harness.convex import user_fields
from integration_tests.harness.process import run
from integration_tests.shipping.convex_app import compile_app
from local_convex.app import create_app
from local_convex.deployment import Deployment
from local_convex.storage.formats import Format, encode

SCHEMA_TS = """
import { defineSchema, defineTable } from "convex/server";
import { v } from "convex/values";
export default defineSchema({
  strict: defineTable({ id: v.number(), n: v.optional(v.number()), owner: v.string() })
    .index("by_key", ["id", "n"]),
  open: defineTable(v.any()).index("by_key", ["id"]).index("by_pair", ["a", "b.c"]),
});
"""
STRICT = {
    name: {"fieldType": {"type": kind}, "optional": name == "n"}
    for name, kind in {"id": "number", "n": "number", "owner": "string"}.items()
}
SCHEMA = {
    "tables": [
        {
            "tableName": "strict",
            "documentType": {"type": "object", "value": STRICT},
            "indexes": [{"indexDescriptor": "by_key", "fields": ["id", "n"]}],
        },
        {
            "tableName": "open",
            "indexes": [
                {"indexDescriptor": "by_key", "fields": ["id"]},
                {"indexDescriptor": "by_pair", "fields": ["a", "b.c"]},
            ],
        },
    ]
}
TABLES = ["strict", "open", "undeclared"]
INT_7, BYTES = {"$integer": "BwAAAAAAAAA="}, {"$bytes": "AP8="}
RUNNER = """
import { readFileSync } from "node:fs";
import { play } from "./call_ingress.js";
const { scripts, tables } = JSON.parse(readFileSync(0, "utf8"));
const results = {};
for (const name in scripts) results[name] = await play(scripts[name], tables);
console.log(JSON.stringify(results));
"""


def write(table, *rows, key=("id",), **more):
    arguments = {"table": table, "key": key, "rows": rows, **more}
    return {"kind": "mutation", "path": "ingress:write", "args": arguments}


def by_key(table, *rows):
    return write(table, *rows, index="by_key")


def find(*keys):
    arguments = {"table": "open", "key": ["id"], "index": "by_key", "keys": keys}
    return {"kind": "query", "path": "ingress:find", "args": arguments}


def row(**fields):
    return {"fields": fields}


def receipt(call):
    return {"id": "#0", "call": call}


def ids(*numbers):
    return [{"id": f"#{number}"} for number in numbers]


REFUSED = {"refused": "..."}
# Each has the calls, their replies, and the rows that are left. "#0" is the first id given out.
CASES = {
    "version": ([{"kind": "query", "path": "ingress:version", "args": {}}], [1], {}),
    "a patch sets, unsets and leaves fields": (
        [
            by_key("open", row(id=1, a=1, b=2, starred=True)),
            by_key("open", row(id=1, a=None) | {"unset": ["b", "never"]}, row(id=2)),
        ],
        [ids(0), ids(0, 1)],
        {"open": [{"id": 1, "a": None, "starred": True}, {"id": 2}]},
    ),
    "rows go in order, and a delete of nothing inserts nothing": (
        [
            by_key(
                "open",
                row(id=1, a=1),
                row(id=1, b=2),
                row(id=1) | {"delete": True},
                row(id=1, c=3),
                row(id=2) | {"delete": True},
            )
        ],
        [[*ids(0, 0), {}, *ids(1), {}]],
        {"open": [{"id": 1, "c": 3}]},
    ),
    "keys differ by type, and int64 and bytes are exact": (
        [
            by_key("open", row(id=7), row(id="7"), row(id=INT_7, data=[BYTES])),
            find([INT_7], ["7"], [7], [8]),
        ],
        [ids(0, 1, 2), [["#2"], ["#1"], ["#0"], []]],
        {"open": [{"id": 7}, {"id": "7"}, {"id": INT_7, "data": [BYTES]}]},
    ),
    "a key may be composite, nested and partly null": (
        [
            write(
                "open",
                row(a=None, b={"c": 1}),
                row(a=None, b={"c": 2}),
                row(a=None, b={"c": 1}, n=1),
                key=["a", "b.c"],
                index="by_pair",
            )
        ],
        [ids(0, 1, 0)],
        {"open": [{"a": None, "b": {"c": 1}, "n": 1}, {"a": None, "b": {"c": 2}}]},
    ),
    "a row that the schema refuses leaves the others": (
        [
            by_key("strict", row(id=1, owner="app"), row(id=2, n=2), row(id=3, owner="app")),
            by_key("strict", row(id=1, n="x"), row(id=3, n=3)),
        ],
        [[*ids(0), REFUSED, *ids(1)], [REFUSED | {"id": "#0"}, *ids(1)]],
        {"strict": [{"id": 1, "owner": "app"}, {"id": 3, "n": 3, "owner": "app"}]},
    ),
    "a key that two rows have changes neither": (
        [write("open", row(id=1), row(id=1), key=[]), by_key("open", row(id=1, a=1)), find([1])],
        [ids(0, 1), [{"repeated": True}], [["#0", "#1"]]],
        {"open": [{"id": 1}, {"id": 1}]},
    ),
    "without an index a row is found by its id": (
        [
            write("undeclared", row(id=1, a=1), row(id=2), row(id=1, b=2)),
            write("undeclared", row(id=2) | {"id": "#1", "delete": True}),
            write("undeclared", row(id=1, a=3) | {"id": "#0"}, row(id=2, c=4) | {"id": "#1"}),
        ],
        [ids(0, 1, 0), [{}], ids(0, 2)],
        {"undeclared": [{"id": 1, "a": 3, "b": 2}, {"id": 2, "c": 4}]},
    ),
    "an id of another table is not followed": (
        [by_key("open", row(id=1)), write("undeclared", row(id=1, a=1) | {"id": "#0"})],
        [ids(0), ids(1)],
        {"open": [{"id": 1}], "undeclared": [{"id": 1, "a": 1}]},
    ),
    "a call with a receipt is stored once, however late it comes again": (
        [
            write("receipts", row(call=0), key=[]),
            *[write("undeclared", row(n=n), key=[], receipt=receipt(n)) for n in (1, 1, 2, 1)],
        ],
        [ids(0), ids(1), ids(1), ids(2), ids(2)],
        {"undeclared": [{"n": 1}, {"n": 2}]},
    ),
    "any other error undoes the call": (
        [
            by_key("open", row(id=1), row(id=2, text="x" * 2**20)),
            write("open", row(id=1), index="missing"),
            write("open", row(id=1) | {"unknown": 1}),
            write("open", row(id=1), receipt={"id": "gone", "call": 1}),
        ],
        ["error"] * 4,
        {},
    ),
}


@pytest.fixture(scope="module")
def under_convex_test(tmp_path_factory):
    folder = tmp_path_factory.mktemp("app")
    (folder / "schema.ts").write_text(SCHEMA_TS)
    shutil.copy(files("destination_ingress.targets.convex.schema") / "ingress.ts", folder)
    shutil.copy(Path(__file__).with_name("call_ingress.ts"), folder)
    compile_app(folder, "call_ingress.ts")
    given = {"scripts": {name: case[0] for name, case in CASES.items()}, "tables": TABLES}
    command = ["node", "--input-type=module", "--eval", RUNNER]
    result = run(command, json.dumps(given).encode(), cwd=folder)
    assert result.code == 0, result.stderr.decode()
    return json.loads(result.stdout)


def play_locally(calls, path):
    with closing(Deployment(path)) as deployment:
        deployment.set_schema(SCHEMA)
        http = create_app(deployment, key="k", with_ingress=True).test_client()
        given, replies = [], []
        for call in calls:
            text = re.sub(r'"#(\d+)"', lambda n: f'"{given[int(n[1])]}"', json.dumps(call))
            headers = {"Authorization": "Convex k"}
            reply = http.post(f"/api/{call['kind']}", json=json.loads(text), headers=headers).json
            replies.append(reply.get("value", "error"))
            for outcome in reply.get("value") or [] if call["kind"] == "mutation" else []:
                if "id" in outcome and outcome["id"] not in given:
                    given.append(outcome["id"])
        rows = {table: encode(deployment.rows(table), Format.ENCODED) for table in TABLES}
    return {"ids": given, "replies": replies, "rows": rows}


def judge(name, result):
    text = json.dumps(result["replies"])
    for number, id in enumerate(result["ids"]):
        text = text.replace(f'"{id}"', f'"#{number}"')
    replies = json.loads(text, object_hook=lambda o: o | REFUSED if "refused" in o else o)
    rows = {
        table: [user_fields(each) for each in stored]
        for table, stored in result["rows"].items()
        if stored
    }
    assert (replies, rows) == CASES[name][1:]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_file(name, under_convex_test):
    judge(name, under_convex_test[name])


@pytest.mark.parametrize("name", CASES)
def test_the_local_deployment(name, tmp_path):
    judge(name, play_locally(CASES[name][0], tmp_path / "db.sqlite"))
